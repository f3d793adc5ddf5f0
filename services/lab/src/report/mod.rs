//! The figures of a run, as a table, as JSON or as a page.

mod charts;
mod page;
mod tally;
mod threshold;

use std::fmt;

use cloudlet_core::ByteSize;
use serde::Serialize;

pub(crate) use self::tally::Tally;
pub use self::threshold::Threshold;

/// What a run measured. Times are of the correct replies, to the last byte of the body.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pace: String,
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
    /// Milliseconds at percentiles, which are counted in nines: 2 is p99.
    #[serde(skip)]
    distribution: Vec<(f64, f64)>,
    /// The replies a second and the p99 of each part of the run.
    #[serde(skip)]
    parts: Vec<(f64, f64)>,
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
        let Self { pace, requests, seconds, requests_per_second, correct, failed, .. } = self;
        writeln!(f, "pace            {pace}")?;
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
