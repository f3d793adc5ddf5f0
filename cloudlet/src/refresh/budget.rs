//! What a node may spend on renewals that no client has asked for.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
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

/// Holds a minute's budget, and fills at that rate.
pub(super) struct TokenBucket {
    budget: RefreshBudget,
    tokens: Mutex<Tokens>,
    renewals: AtomicU64,
}

struct Tokens {
    requests: f64,
    bytes: f64,
    counted: Instant,
}

impl Tokens {
    fn full(RefreshBudget { requests, bytes }: RefreshBudget) -> Self {
        Self { requests: requests.into(), bytes: bytes.bytes() as f64, counted: Instant::now() }
    }
}

impl TokenBucket {
    pub(super) fn new(budget: RefreshBudget) -> Self {
        Self { budget, tokens: Tokens::full(budget).into(), renewals: 0.into() }
    }

    /// Whether the operator allows no request at all.
    pub(super) fn is_off(&self) -> bool {
        self.budget.requests == 0
    }

    /// Takes one request and `bytes`, if both are there.
    pub(super) fn spend(&self, bytes: u64) -> bool {
        let mut tokens = self.tokens.lock();
        let full = Tokens::full(self.budget);
        let minutes = (full.counted - tokens.counted).as_secs_f64() / 60.0;
        tokens.requests = full.requests.min(tokens.requests + full.requests * minutes);
        tokens.bytes = full.bytes.min(tokens.bytes + full.bytes * minutes);
        tokens.counted = full.counted;
        let can_pay = tokens.requests >= 1.0 && tokens.bytes >= bytes as f64;
        if can_pay {
            tokens.requests -= 1.0;
            tokens.bytes -= bytes as f64;
        }
        can_pay
    }

    /// Puts back the bytes of a body that did not have to cross the link.
    pub(super) fn refund(&self, bytes: u64) {
        self.tokens.lock().bytes += bytes as f64;
    }

    /// Counts the copies that a request is about. A batch is one request for many.
    pub(super) fn count_renewals(&self, copies: usize) {
        self.renewals.fetch_add(copies as u64, Relaxed);
    }

    pub(super) fn renewals(&self) -> u64 {
        self.renewals.load(Relaxed)
    }
}
