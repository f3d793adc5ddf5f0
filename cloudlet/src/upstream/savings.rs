//! Counts the bytes that did not cross the link, although the origin was asked.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use crate::Reply;

#[derive(Default)]
pub(crate) struct Savings {
    by_checked_access: Arc<AtomicU64>,
    by_differences: AtomicU64,
}

impl Savings {
    /// Counts the body of `reply`, which the site had, and the origin has only let a client have.
    pub(crate) fn count_checked(&self, reply: Reply) -> Reply {
        reply.counted_in(self.by_checked_access.clone())
    }

    /// Counts a body that was so much shorter on the link.
    pub(crate) fn count_difference(&self, bytes: u64) {
        self.by_differences.fetch_add(bytes, Relaxed);
    }

    pub(crate) fn by_checked_access(&self) -> u64 {
        self.by_checked_access.load(Relaxed)
    }

    pub(crate) fn by_differences(&self) -> u64 {
        self.by_differences.load(Relaxed)
    }
}
