//! What a node may spend on renewals that no client has asked for.

use tokio::time::Instant;

use crate::ByteSize;

/// The requests and bytes that a node may spend each minute on prefetching and piggybacking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RefreshBudget {
    /// Requests. A batch is one.
    pub requests: u32,
    /// The bytes of the bodies that turn out to have changed.
    pub bytes: ByteSize,
}

impl Default for RefreshBudget {
    fn default() -> Self {
        Self { requests: 600, bytes: ByteSize::mib(16) }
    }
}

/// A bucket that holds a minute's budget, and fills at that rate.
pub(super) struct Purse {
    budget: RefreshBudget,
    requests: f64,
    bytes: f64,
    filled: Instant,
}

impl Purse {
    pub(super) fn new(budget: RefreshBudget) -> Self {
        let (requests, bytes) = (budget.requests.into(), budget.bytes.bytes() as f64);
        Self { budget, requests, bytes, filled: Instant::now() }
    }

    pub(super) fn is_closed(&self) -> bool {
        self.budget.requests == 0
    }

    /// Takes one request and `bytes`, if both are there.
    pub(super) fn spend(&mut self, bytes: u64) -> bool {
        let full = Self::new(self.budget);
        let minutes = (full.filled - self.filled).as_secs_f64() / 60.0;
        self.requests = full.requests.min(self.requests + full.requests * minutes);
        self.bytes = full.bytes.min(self.bytes + full.bytes * minutes);
        self.filled = full.filled;
        let can_pay = self.requests >= 1.0 && self.bytes >= bytes as f64;
        if can_pay {
            self.requests -= 1.0;
            self.bytes -= bytes as f64;
        }
        can_pay
    }

    /// Puts back the bytes of a body that did not have to cross the link.
    pub(super) fn refund(&mut self, bytes: u64) {
        self.bytes += bytes as f64;
    }
}
