//! Collects the results of a run's requests.

use std::{collections::HashMap, time::Duration};

use cloudlet_sdk::Source;
use hdrhistogram::Histogram;

use super::Report;
use crate::Pace;

/// A run is also measured in so many parts, unless they would be too short to have a p99.
const PARTS: usize = 20;
const SHORTEST_PART: usize = 500;

pub(crate) struct Tally {
    micros: Histogram<u64>,
    sources: HashMap<Source, u64>,
    failed: u64,
    first_failure: Option<String>,
    part: Histogram<u64>,
    part_began: Duration,
    part_length: u64,
    parts: Vec<(f64, f64)>,
}

impl Tally {
    pub(crate) fn new(requests: usize) -> Self {
        let micros = Histogram::new(3).expect("three significant figures are within the limit");
        Self {
            part: micros.clone(),
            micros,
            sources: HashMap::new(),
            failed: 0,
            first_failure: None,
            part_began: Duration::ZERO,
            part_length: (requests / PARTS).max(SHORTEST_PART) as u64,
            parts: Vec::new(),
        }
    }

    /// Counts a request that took `time`, and ended when the run had lasted `elapsed`.
    pub(crate) fn add(
        &mut self,
        result: Result<Option<Source>, String>,
        time: Duration,
        elapsed: Duration,
    ) {
        let source = match result {
            Ok(source) => source,
            Err(cause) => {
                self.failed += 1;
                self.first_failure.get_or_insert(cause);
                return;
            }
        };
        source.into_iter().for_each(|source| *self.sources.entry(source).or_default() += 1);
        self.micros += time.as_micros() as u64;
        self.part += time.as_micros() as u64;
        if self.part.len() == self.part_length {
            let seconds = elapsed.saturating_sub(self.part_began).as_secs_f64();
            self.parts.push((self.part_length as f64 / seconds, millis_at(&self.part, 0.99)));
            self.part.reset();
            self.part_began = elapsed;
        }
    }

    pub(crate) fn report(&self, pace: Pace, elapsed: Duration) -> Report {
        let correct = self.micros.len();
        let seconds = elapsed.as_secs_f64();
        let quantile = |quantile| millis_at(&self.micros, quantile);
        let share = |source| {
            let count = self.sources.get(&source).copied().unwrap_or(0);
            (!self.sources.is_empty()).then(|| count as f64 / correct as f64)
        };
        let nines = (0..).map(|step| f64::from(step) / 50.0);
        let nines = nines.take_while(|&nines| nines <= (correct as f64).log10());
        Report {
            pace: pace.to_string(),
            requests: correct + self.failed,
            correct,
            failed: self.failed,
            first_failure: self.first_failure.clone(),
            seconds,
            requests_per_second: correct as f64 / seconds,
            mean_ms: self.micros.mean() / 1e3,
            p50_ms: quantile(0.5),
            p99_ms: quantile(0.99),
            p999_ms: quantile(0.999),
            max_ms: quantile(1.0),
            local_hit: share(Source::Local),
            peer_hit: share(Source::Peer),
            miss: share(Source::Origin),
            hit: None,
            origin_fetches: None,
            origin_bytes: None,
            distribution: nines.map(|nines| (nines, quantile(1.0 - 0.1f64.powf(nines)))).collect(),
            parts: self.parts.clone(),
        }
    }
}

fn millis_at(micros: &Histogram<u64>, quantile: f64) -> f64 {
    micros.value_at_quantile(quantile) as f64 / 1e3
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_shows_in_its_own_part_and_in_the_tail() {
        let mut tally = Tally::new(1500);
        let mut now = Duration::ZERO;
        for number in 0..1500 {
            let time = Duration::from_millis(if (500..1000).contains(&number) { 2 } else { 1 });
            now += time;
            tally.add(Ok(None), time, now);
        }
        let report = tally.report(Pace::Closed(1), now);
        assert_eq!(report.parts, [(1000.0, 1.0), (500.0, 2.0), (1000.0, 1.0)]);
        // A third of the times are long, which is 0.48 nines.
        assert!(report.distribution.iter().all(|&(nines, ms)| (nines > 0.477) == (ms == 2.0)));
    }
}
