//! Pins the packs that a push or a copy relies on until they are durable, and those of an open state.

use std::sync::Arc;

use foldhash::HashSet;
use parking_lot::Mutex;

use super::{PackNumber, PackStore, no_room};
use crate::{
    store::Retention,
    vm_state::{
        error::Result,
        format::{ChunkId, Frame},
    },
};

/// Packs that are neither evicted nor collected while this lasts.
pub(in crate::vm_state::node) struct PinnedPacks {
    store: Arc<PackStore>,
    packs: Mutex<HashSet<PackNumber>>,
}

impl PinnedPacks {
    pub(in crate::vm_state::node) fn new(store: Arc<PackStore>) -> Self {
        Self { store, packs: Mutex::default() }
    }

    /// Pins the pack that has a chunk. False if there is none, or it proves damaged.
    pub(in crate::vm_state::node) fn pin(&self, id: &ChunkId) -> Result<bool> {
        // Locked throughout, so that nobody relies on a pack that is still being checked.
        let mut pinned = self.packs.lock();
        let mut table = self.store.table.lock();
        let Some((place, stored)) = table.find(id) else { return Ok(false) };
        if pinned.contains(&place.pack) {
            return Ok(true);
        }
        if !stored.is_pinned() && !self.store.space.claim(stored.pack.file, Retention::Pinned) {
            return Err(no_room());
        }
        table.packs.entry(place.pack).and_modify(|stored| stored.pins += 1);
        pinned.insert(place.pack);
        drop(table);
        // It was never synced if it is cache, so a crash may have torn it. Any pack may have decayed.
        self.store.check(place.pack);
        Ok(self.store.table.lock().find(id).is_some_and(|(now, _)| now.pack == place.pack))
    }

    /// Pins the packs that have these chunks, and returns the chunks that none has.
    pub(in crate::vm_state::node) fn pin_all(
        &self,
        ids: impl Iterator<Item = ChunkId>,
    ) -> Result<HashSet<ChunkId>> {
        ids.filter_map(|id| self.pin(&id).map(|has| (!has).then_some(id)).transpose()).collect()
    }

    /// Stores `frames`, and pins their pack.
    pub(in crate::vm_state::node) fn add(&self, frames: &[Frame]) -> Result<()> {
        if frames.is_empty() {
            return Ok(());
        }
        let pack = self.store.write(frames, Retention::Pinned)?;
        let mut pinned = self.packs.lock();
        let mut table = self.store.table.lock();
        let number = table.insert(pack, false);
        table.packs.entry(number).and_modify(|stored| stored.pins += 1);
        pinned.insert(number);
        Ok(())
    }

    /// Makes `chunks` durable. False if one of them is not here after all.
    pub(in crate::vm_state::node) fn keep(
        &self,
        chunks: impl Iterator<Item = ChunkId>,
    ) -> Result<bool> {
        // Another transfer may have stored a chunk first. The index then points to that transfer's
        // pack, which has to be pinned too.
        for id in chunks {
            if !self.pin(&id)? {
                return Ok(false);
            }
        }
        let pinned: Vec<_> = self.packs.lock().iter().copied().collect();
        self.store.keep(&pinned).map(|()| true)
    }
}

impl Drop for PinnedPacks {
    fn drop(&mut self) {
        let mut table = self.store.table.lock();
        let collection = table.collection;
        for number in self.packs.get_mut().drain() {
            let Some(stored) = table.packs.get_mut(&number) else { continue };
            stored.pins -= 1;
            stored.used_in = collection;
            if !stored.is_pinned()
                && !self.store.space.claim(stored.pack.file, Retention::Recovered)
            {
                self.store.delete(&mut table, number);
            }
        }
    }
}
