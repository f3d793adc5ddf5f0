//! Shares a node's room for misses among origins and clients.

use std::pin::pin;

use tokio::sync::Notify;

use crate::{
    Error, Key, Request,
    limits::{FetchPlace, FetchQuota},
};

const MAX_FILLS: usize = 4096;

/// The clients' requests that may wait for the head of a reply. Many can wait for one fill.
const MAX_MISSES: usize = 12 * 1024;

pub(crate) struct Admission {
    fills: FetchQuota,
    misses: FetchQuota,
    /// A client has wanted a fill from an origin that is crowded.
    crowded: Notify,
}

impl Admission {
    pub(super) fn new() -> Self {
        Self {
            fills: FetchQuota::new(MAX_FILLS),
            misses: FetchQuota::new(MAX_MISSES),
            crowded: Notify::new(),
        }
    }

    pub(crate) fn admit_miss(&self, request: &Request) -> Result<FetchPlace, Error> {
        self.misses.take(request.key.root(), request.client, false)
    }

    pub(super) fn admit_fill(&self, request: &Request) -> Result<FetchPlace, Error> {
        let is_background = request.purpose.is_background();
        let place = self.fills.take(request.key.root(), request.client, is_background);
        if !is_background && self.is_crowded(&request.key) {
            self.crowded.notify_waiters();
        }
        place
    }

    pub(crate) fn fills(&self) -> usize {
        self.fills.taken()
    }

    /// Whether the origin of `key` has more fills than the node has room left.
    pub(crate) fn is_crowded(&self, key: &Key) -> bool {
        self.fills.is_crowded(key.root())
    }

    /// Returns once a fill of `key` that nobody waits for has to make room for clients.
    pub(super) async fn crowds_out(&self, key: &Key) {
        loop {
            let mut crowded = pin!(self.crowded.notified());
            crowded.as_mut().enable();
            if self.is_crowded(key) {
                return;
            }
            crowded.await;
        }
    }
}
