//! This node's packs, as one transfer reads them and adds to them.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use super::chunk_set::{ChunkSet, ChunkSource};
use crate::vm_state::{
    format::{ChunkId, Frame},
    node::packs::{PackNumber, PackStore, PinnedPacks},
};

pub(super) struct LocalSource {
    packs: Arc<PackStore>,
    /// The packs that this transfer has used, and where their chunks came from. One that the
    /// transfer has stored itself counts neither as local in its tally, nor as a hit for the policy.
    used: Mutex<HashMap<PackNumber, ChunkSource>>,
    pins: Mutex<Option<Arc<PinnedPacks>>>,
}

impl LocalSource {
    pub(super) fn new(packs: Arc<PackStore>) -> Self {
        Self { packs, used: Mutex::default(), pins: Mutex::default() }
    }

    pub(super) fn pin_with(&self, pins: Option<Arc<PinnedPacks>>) {
        *self.pins.lock() = pins;
    }

    /// What the packs have of `wanted`. Blocks.
    pub(super) fn read(&self, wanted: HashSet<ChunkId>) -> ChunkSet {
        let found = self.packs.read(wanted.iter().copied());
        let mut set = ChunkSet::wanting(wanted);
        let mut used = self.used.lock();
        for (id, bytes, pack) in found {
            let source = *used.entry(pack).or_insert_with(|| {
                self.packs.visit(pack);
                ChunkSource::Local
            });
            set.wanted.remove(&id);
            set.chunks.insert(id, (bytes, source));
        }
        set
    }

    /// Stores frames that have been fetched as cache, if the policy takes them. Blocks.
    pub(super) fn cache(&self, mut fetched: Vec<(Frame, ChunkSource)>) {
        let pins = self.pins.lock().clone();
        let all = || self.packs.only_new(fetched.iter().map(|(frame, _)| frame));
        if pins.is_some_and(|pins| pins.add(&all()).is_ok()) {
            return;
        }
        for source in [ChunkSource::Peer, ChunkSource::Origin] {
            let frames = fetched.extract_if(.., |(_, from)| *from == source);
            let frames: Vec<_> = frames.map(|(frame, _)| frame).collect();
            // Locked first, or another window could find the new pack and count it as local. Nor can
            // two windows that need the same frame then both store it.
            let mut used = self.used.lock();
            used.extend(self.packs.offer(&frames).map(|pack| (pack, source)));
        }
    }
}
