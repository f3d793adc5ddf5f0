//! Compares the consistency modes on objects that change, with the daemon's own decisions.

mod report;
mod run;
#[cfg(test)]
mod tests;
mod updates;

use std::time::Duration;

use cloudlet_core::{ByteSize, Estimator, Mode, Rules, Share};

pub use self::{report::ModeComparison, updates::Updates};
use self::{
    report::Row,
    run::{Counts, Site},
};
use crate::{Bandwidth, Error, Zipf};

/// The headers of a request and its reply, and the JSON for one validation in a batch.
const MESSAGE_BYTES: f64 = 500.0;
const BATCHED_BYTES: f64 = 150.0;

/// The risks at which the plot shows `adaptive`.
const RISKS: [f64; 7] = [0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0];

/// A comparison of the modes, for an origin that sends validators and no lifetimes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ModeStudy {
    updates: Updates,
    demand: Zipf,
    /// The settings that the modes share. Their mode and estimator are not used.
    pub rules: Rules,
    /// The share of the requests, at the start, to leave out of the figures.
    pub warmup: Share,
    /// The round trip to the origin.
    pub round_trip: Duration,
    /// The bandwidth to it. Without one, bodies take no time.
    pub bandwidth: Option<Bandwidth>,
    /// The size of every body.
    pub size: ByteSize,
    /// Decides the requests.
    pub seed: u64,
}

impl ModeStudy {
    /// A study of `demand` for the objects that `updates` change.
    pub fn new(updates: Updates, demand: Zipf) -> Self {
        Self {
            updates,
            demand,
            rules: Rules::default(),
            warmup: Share::default(),
            round_trip: Duration::from_millis(50),
            bandwidth: None,
            size: ByteSize::new(10 * 1024),
            seed: 1,
        }
    }

    /// Runs every mode. The `curves`, which a plot needs, take a third longer.
    pub fn compare(&self, curves: bool) -> Result<ModeComparison, Error> {
        let reads = self.updates.reads(&self.demand, self.seed);
        let warmup = (self.warmup.get() * reads.len() as f64) as usize;
        if warmup >= reads.len() {
            return Err(Error::new("--requests", "none is left after the warm-up"));
        }
        let run = |name, has_batch, change: &dyn Fn(&mut Rules)| {
            let mut rules = self.rules;
            rules.mode = Mode::Adaptive;
            rules.estimator = Estimator::Risk;
            change(&mut rules);
            self.row(name, rules, Site::new(&self.updates, rules, has_batch).run(&reads, warmup))
        };
        let mode = |mode: Mode| run(mode.as_str(), false, &|rules| rules.mode = mode);
        let fixed = |seconds: f64| {
            let ttl = Duration::from_secs_f64(seconds);
            run("fixed", false, &|rules| {
                rules.mode = Mode::Fixed;
                rules.ttl = ttl;
            })
        };

        // The longest TTL that sends no fewer messages, found by halving on a logarithmic scale.
        let matching_ttl = |row: &Row| {
            let mut short = 1e-3;
            let mut long = self.updates.span.max(1.0);
            while long / short > 1.002 {
                let middle = f64::sqrt(short * long);
                let sends_enough = fixed(middle).messages >= row.messages;
                *(if sends_enough { &mut short } else { &mut long }) = middle;
            }
            short
        };
        let mut adaptive = mode(Mode::Adaptive);
        let mut batched = run("adaptive-batched", true, &|_| ());
        let [ttl, _] = [&mut adaptive, &mut batched].map(|row| {
            let ttl = matching_ttl(row);
            let stale = fixed(ttl).stale;
            row.against_fixed = (stale > 0.0).then(|| row.stale / stale);
            ttl
        });
        let modes = vec![
            adaptive,
            Row { mode: "fixed-matched", ..fixed(ttl) },
            batched,
            run("adaptive-average", false, &|rules| rules.estimator = Estimator::Average),
            mode(Mode::Http),
            mode(Mode::Fixed),
            mode(Mode::Poll),
            mode(Mode::Push),
        ];
        let risks = RISKS.into_iter().filter_map(Share::new);
        let by_risk = risks.map(|risk| run("adaptive", false, &|rules| rules.stale_risk = risk));
        let by_ttl = (-3..=3).map(|step| fixed(ttl * 4_f64.powi(step)));
        let curves = if curves { by_risk.chain(by_ttl).collect() } else { Vec::new() };
        Ok(ModeComparison { requests: reads.len() - warmup, modes, curves })
    }

    fn row(&self, mode: &'static str, rules: Rules, counts: Counts) -> Row {
        let per_read = |count: u64| count as f64 / counts.reads as f64;
        let size = self.size.bytes() as f64;
        let transfer = self.bandwidth.map_or(0.0, |Bandwidth(rate)| size * 8.0 / rate);
        let delay = per_read(counts.waits) * self.round_trip.as_secs_f64()
            + per_read(counts.body_waits) * transfer;
        let has_risk = (rules.mode, rules.estimator) == (Mode::Adaptive, Estimator::Risk);
        Row {
            mode,
            ttl_seconds: (rules.mode == Mode::Fixed).then_some(rules.ttl.as_secs_f64()),
            risk: has_risk.then_some(rules.stale_risk.get()),
            against_fixed: None,
            stale: per_read(counts.stale),
            delay_ms: delay * 1e3,
            messages: per_read(counts.messages),
            bytes: per_read(counts.messages) * MESSAGE_BYTES
                + per_read(counts.batched) * BATCHED_BYTES
                + per_read(counts.bodies) * size,
        }
    }
}
