//! Keeps the packs that a push or a copy relies on, from when it finds them until they are durable.

use std::{
    fs::{self, File},
    sync::Arc,
};

use foldhash::HashSet;
use parking_lot::Mutex;

use super::{Pack, PackNumber, Shelf, no_room};
use crate::{
    store::Terms,
    vm_state::{
        StateError,
        error::Result,
        format::{ChunkId, Frame, files},
    },
};

/// Packs that are neither evicted nor collected while this lasts.
pub(in crate::vm_state::node) struct Hold {
    shelf: Arc<Shelf>,
    packs: Mutex<HashSet<PackNumber>>,
}

impl Hold {
    pub(in crate::vm_state::node) fn new(shelf: Arc<Shelf>) -> Self {
        Self { shelf, packs: Mutex::default() }
    }

    /// Holds the pack that has a chunk. False if there is none, or it proves damaged.
    pub(in crate::vm_state::node) fn cover(&self, id: &ChunkId) -> Result<bool> {
        // Locked throughout, so that nobody relies on a pack that is still being checked.
        let (mut held, mut table) = (self.packs.lock(), self.shelf.table.lock());
        let Some((place, shelved)) = table.find(id) else { return Ok(false) };
        if held.contains(&place.pack) {
            return Ok(true);
        }
        if !shelved.is_pinned() && !self.shelf.room.claim(shelved.pack.file, Terms::Pinned) {
            return Err(no_room());
        }
        table.packs.entry(place.pack).and_modify(|shelved| shelved.holds += 1);
        held.insert(place.pack);
        drop(table);
        // A crash may have torn it, or time spoilt it.
        self.shelf.check(place.pack);
        Ok(self.shelf.table.lock().find(id).is_some_and(|(now, _)| now.pack == place.pack))
    }

    /// Stores `frames`, and holds their pack.
    pub(in crate::vm_state::node) fn add(&self, frames: &[Frame]) -> Result<()> {
        if frames.is_empty() {
            return Ok(());
        }
        let pack = self.shelf.write(frames, Terms::Pinned)?;
        let (mut held, mut table) = (self.packs.lock(), self.shelf.table.lock());
        let number = table.insert(pack, false);
        table.packs.entry(number).and_modify(|shelved| shelved.holds += 1);
        held.insert(number);
        Ok(())
    }

    /// Makes `chunks` durable. False if one of them is not here after all.
    pub(in crate::vm_state::node) fn keep(
        &self,
        chunks: impl Iterator<Item = ChunkId>,
    ) -> Result<bool> {
        // The index may have a chunk in a pack that came from elsewhere while this one was written.
        for id in chunks {
            if !self.cover(&id)? {
                return Ok(false);
            }
        }
        let held: Vec<_> = self.packs.lock().iter().copied().collect();
        self.shelf.keep(&held).map(|()| true)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut table = self.shelf.table.lock();
        let collection = table.collection;
        for number in self.packs.get_mut().drain() {
            let Some(shelved) = table.packs.get_mut(&number) else { continue };
            (shelved.holds, shelved.used_in) = (shelved.holds - 1, collection);
            if !shelved.is_pinned() && !self.shelf.room.claim(shelved.pack.file, Terms::Proven) {
                self.shelf.delete(&mut table, number);
            }
        }
    }
}

impl Shelf {
    /// Syncs packs, which must be pinned, and names them as kept.
    pub(super) fn keep(&self, numbers: &[PackNumber]) -> Result<()> {
        for number in numbers {
            let pack =
                self.table.lock().packs.get(number).filter(|s| !s.is_kept).map(|s| s.pack.clone());
            if let Some(pack) = pack {
                self.sync_as_kept(&pack)?;
                self.table.lock().packs.entry(*number).and_modify(|shelved| shelved.is_kept = true);
            }
        }
        files::sync_folder(&self.folder).map_err(StateError::io(&self.folder))
    }

    pub(super) fn sync_as_kept(&self, pack: &Pack) -> Result<()> {
        let [from, to] = [false, true].map(|is_kept| self.path(pack.file.id, is_kept));
        let renamed = File::open(&from)
            .and_then(|file| file.sync_data())
            .and_then(|()| fs::rename(&from, &to));
        // Another push may have got there first.
        renamed
            .or_else(|error| if to.exists() { Ok(()) } else { Err(StateError::io(&from)(error)) })
    }
}
