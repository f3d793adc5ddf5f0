//! The figures of a run, as a table or as JSON.

use std::{collections::HashMap, fmt, time::Duration};

use cloudlet_core::ByteSize;
use cloudlet_sdk::Source;
use hdrhistogram::Histogram;
use serde::Serialize;

/// What a run measured. Times are of the correct replies, to the last byte of the body.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    requests: u64,
    correct: u64,
    failed: u64,
    first_failure: Option<String>,
    seconds: f64,
    requests_per_second: f64,
    pub(crate) mean_ms: f64,
    pub(crate) p50_ms: f64,
    pub(crate) p99_ms: f64,
    p999_ms: f64,
    max_ms: f64,
    /// Shares of the correct replies, by their `Cloudlet-Source`. Absent for other caches.
    local_hit: Option<f64>,
    peer_hit: Option<f64>,
    miss: Option<f64>,
    /// The share of requests that caused no origin fetch. This and the next two are the origin's
    /// own counts, and absent unless the run had its own origin.
    hit: Option<f64>,
    pub(crate) origin_fetches: Option<u64>,
    pub(crate) origin_bytes: Option<u64>,
}

impl Report {
    /// Says how many requests failed and why the first did, unless none has.
    pub fn failure(&self) -> Option<String> {
        let first = self.first_failure.as_ref()?;
        Some(format!("{} of {} requests failed; the first: {first}", self.failed, self.requests))
    }

    pub(crate) fn with_origin(self, fetches: u64, bytes: u64) -> Self {
        let hit = self.correct.saturating_sub(fetches) as f64 / self.requests.max(1) as f64;
        Self { hit: Some(hit), origin_fetches: Some(fetches), origin_bytes: Some(bytes), ..self }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { requests, seconds, requests_per_second, correct, failed, .. } = self;
        writeln!(
            f,
            "requests        {requests} in {seconds:.1} s, {requests_per_second:.0} a second"
        )?;
        writeln!(f, "bodies          {correct} correct, {failed} failed")?;
        let Self { mean_ms, p50_ms, p99_ms, p999_ms, max_ms, .. } = self;
        write!(f, "response time   mean {mean_ms:.2} ms, p50 {p50_ms:.2}, p99 {p99_ms:.2}, ")?;
        write!(f, "p99.9 {p999_ms:.2}, max {max_ms:.2}")?;
        if let [Some(local), Some(peer), Some(miss)] =
            [self.local_hit, self.peer_hit, self.miss].map(percent)
        {
            write!(f, "\nserved from     local {local}, peer {peer}, origin {miss}")?;
        }
        if let (Some(hit), Some(fetches), Some(bytes)) =
            (percent(self.hit), self.origin_fetches, self.origin_bytes)
        {
            write!(
                f,
                "\norigin          {fetches} fetches, {}; spared {hit} of requests",
                ByteSize::new(bytes)
            )?;
        }
        Ok(())
    }
}

fn percent(share: Option<f64>) -> Option<String> {
    share.map(|share| format!("{:.1}%", share * 100.0))
}

/// Collects the results of a run's requests.
pub(crate) struct Tally {
    micros: Histogram<u64>,
    sources: HashMap<Source, u64>,
    failed: u64,
    first_failure: Option<String>,
}

impl Tally {
    pub(crate) fn new() -> Self {
        let micros = Histogram::new(3).expect("three significant figures are within the limit");
        Self { micros, sources: HashMap::new(), failed: 0, first_failure: None }
    }

    pub(crate) fn add(&mut self, result: Result<Option<Source>, String>, time: Duration) {
        match result {
            Ok(source) => {
                self.micros += time.as_micros() as u64;
                source.into_iter().for_each(|source| *self.sources.entry(source).or_default() += 1);
            }
            Err(cause) => {
                self.failed += 1;
                self.first_failure.get_or_insert(cause);
            }
        }
    }

    pub(crate) fn report(&self, elapsed: Duration) -> Report {
        let (correct, seconds) = (self.micros.len(), elapsed.as_secs_f64());
        let quantile = |quantile| self.micros.value_at_quantile(quantile) as f64 / 1e3;
        let share = |source| {
            let count = self.sources.get(&source).copied().unwrap_or(0);
            (!self.sources.is_empty()).then(|| count as f64 / correct as f64)
        };
        Report {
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
        }
    }
}
