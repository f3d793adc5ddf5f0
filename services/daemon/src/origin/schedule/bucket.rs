//! A token bucket that may run into debt, since a read's size is known only afterwards.

use std::time::Duration;

use tokio::time::Instant;

/// A debt that would take longer to repay is forgiven.
const LONGEST_DEBT: f64 = 10.0;

pub(super) struct Bucket {
    /// In bytes a second.
    rate: f64,
    /// For how long unused rate is saved up.
    depth: Duration,
    bytes: f64,
    filled_at: Instant,
}

impl Bucket {
    pub(super) fn new(rate: f64, depth: Duration, now: Instant) -> Self {
        Self { rate, depth, bytes: 0.0, filled_at: now }
    }

    pub(super) fn rate(&self) -> f64 {
        self.rate
    }

    /// Keeps what `bucket` has saved or owes, if there is a `rate` both before and after.
    pub(super) fn set_rate(bucket: &mut Option<Self>, rate: Option<f64>, depth: Duration) {
        let now = Instant::now();
        *bucket = rate.map(|rate| match bucket.take() {
            Some(mut bucket) => {
                bucket.take(0, now);
                Self { rate, ..bucket }
            }
            None => Self::new(rate, depth, now),
        });
    }

    pub(super) fn take(&mut self, bytes: u64, now: Instant) {
        let earned = self.rate * (now - self.filled_at).as_secs_f64();
        let saved = (self.bytes + earned).min(self.rate * self.depth.as_secs_f64());
        self.bytes = (saved - bytes as f64).max(-self.rate * LONGEST_DEBT);
        self.filled_at = self.filled_at.max(now);
    }

    /// How long it will take to be out of debt.
    pub(super) fn debt(&mut self, now: Instant) -> Duration {
        self.take(0, now);
        Duration::try_from_secs_f64(-self.bytes / self.rate).unwrap_or_default()
    }
}
