//! What a cache has done, and what it holds.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{ByteSize, Error, Reply, Source, types::Forward};

/// A cache's counts since it started, and its present size.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// Clients' requests that this node answered from its store.
    pub local: u64,
    /// Those that a peer's copy answered.
    pub peer: u64,
    /// Those that needed the origin.
    pub origin: u64,
    /// Those that a stale copy answered.
    pub stale: u64,
    /// Those that got no reply.
    pub failed: u64,
    /// Stored bodies that the origin has let clients have, on routes with `check_access`.
    pub saved_by_checked_access: ByteSize,
    /// What bodies that came as differences, or compressed by a parent, were shorter by.
    pub saved_by_differences: ByteSize,
    /// The URLs that are stored, wholly or in part.
    pub objects: u64,
    /// What they take of the capacity.
    pub used: ByteSize,
    /// What the RAM tier holds.
    pub memory_used: ByteSize,
    /// The fills and changes that a crash now would lose.
    pub uncommitted: u64,
    /// The purges that this node has applied, its own and its peers'.
    pub purges: u64,
    /// The copies that it has asked to have renewed, without a client waiting.
    pub refreshes: u64,
    /// What is wrong with the disk, and how the node makes do.
    pub disk_problem: Option<&'static str>,
}

/// Clients' requests, by where their replies came from.
#[derive(Default)]
pub(super) struct ReplyCounts {
    pub(super) local: Counter,
    pub(super) peer: Counter,
    pub(super) origin: Counter,
    pub(super) stale: Counter,
    pub(super) failed: Counter,
}

#[derive(Default)]
pub(super) struct Counter(AtomicU64);

impl ReplyCounts {
    pub(super) fn count(&self, reply: &Result<Reply, Error>) {
        let counter = match reply.as_ref().map(|reply| (reply.source, reply.forward)) {
            Ok((_, Forward::Withheld)) | Err(_) => &self.failed,
            Ok((Source::Local, _)) => &self.local,
            Ok((Source::Peer, _)) => &self.peer,
            Ok((Source::Origin, _)) => &self.origin,
            Ok((Source::Stale, _)) => &self.stale,
        };
        counter.0.fetch_add(1, Relaxed);
    }
}

impl Counter {
    pub(super) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}
