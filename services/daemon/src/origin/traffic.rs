//! Counts what has crossed the link.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub(crate) struct OriginTraffic {
    requests: AtomicU64,
    body_bytes: AtomicU64,
    resumptions: AtomicU64,
}

impl OriginTraffic {
    /// The requests that have been sent. A second attempt counts too.
    pub(crate) fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    /// The bytes of reply bodies that have been received.
    pub(crate) fn body_bytes(&self) -> u64 {
        self.body_bytes.load(Relaxed)
    }

    /// How often a download has gone on from where it had broken off.
    pub(crate) fn resumptions(&self) -> u64 {
        self.resumptions.load(Relaxed)
    }

    pub(super) fn count_resumption(&self) {
        self.resumptions.fetch_add(1, Relaxed);
    }

    pub(super) fn count_request(&self) {
        self.requests.fetch_add(1, Relaxed);
    }

    pub(super) fn count_received(&self, bytes: usize) {
        self.body_bytes.fetch_add(bytes as u64, Relaxed);
    }
}
