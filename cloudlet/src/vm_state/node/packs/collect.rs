//! Deletes what no state needs, beside running pushes and pulls.
//!
//! A collection marks the chunks of every manifest on the node, and then sweeps. It passes over any
//! pack that has been added or pinned since it began, since a state that is newer than the
//! marking may need it.

use std::{fs, sync::Arc};

use foldhash::HashMap;

use super::{
    Pack, PackNumber, PackStore, PinnedPacks, WantedInFrame,
    table::{Place, StoredPack, Table},
};
use crate::{
    store::Retention,
    vm_state::format::{Batch, Chunk, ChunkId, files},
};

/// Asks for a collection when a push or a copy ends, whether it succeeds, fails or is dropped.
pub(in crate::vm_state::node) struct CollectOnDrop(pub(in crate::vm_state::node) Arc<PackStore>);

impl Drop for CollectOnDrop {
    fn drop(&mut self) {
        self.0.collect_soon();
    }
}

/// One run of mark and sweep.
pub(in crate::vm_state::node) struct Collection {
    store: Arc<PackStore>,
    /// How many collections had begun with this one.
    number: u64,
    packs: HashMap<PackNumber, Marked>,
    /// No kept pack is deleted.
    spares_kept: bool,
    /// No kept pack with a damaged frame is deleted. A pushed state lacks a chunk, and a later read
    /// of that frame may yet succeed.
    spares_damaged: bool,
}

#[derive(Default)]
struct Marked {
    /// By frame, and then by chunk.
    is_needed: Vec<Vec<bool>>,
    /// One chunk that a pushed state needs, if there is any.
    pushed: Option<ChunkId>,
}

impl Collection {
    pub(in crate::vm_state::node) fn begin(store: Arc<PackStore>) -> Self {
        let number = {
            let mut table = store.table.lock();
            table.collection += 1;
            table.collection
        };
        Self { store, number, packs: HashMap::default(), spares_kept: false, spares_damaged: false }
    }

    /// For when a pushed state's record or manifest cannot be read: it may need any kept pack.
    pub(in crate::vm_state::node) fn spare_kept_packs(&mut self) {
        self.spares_kept = true;
    }

    /// Marks a state's chunks. False if one is missing.
    pub(in crate::vm_state::node) fn mark(&mut self, chunks: &[Chunk], is_pushed: bool) -> bool {
        let mut is_whole = true;
        for some in chunks.chunks(4096) {
            let table = self.store.table.lock();
            for Chunk { id, .. } in some {
                let Some((place, StoredPack { pack, .. })) = table.find(id) else {
                    is_whole = false;
                    continue;
                };
                let marked = self.packs.entry(place.pack).or_insert_with(|| Marked {
                    is_needed: pack.frames.iter().map(|&(_, count)| vec![false; count]).collect(),
                    pushed: None,
                });
                marked.is_needed[usize::from(place.frame)][usize::from(place.chunk)] = true;
                marked.pushed = marked.pushed.or(is_pushed.then_some(*id));
            }
        }
        self.spares_damaged |= is_pushed && !is_whole;
        is_whole
    }

    /// True if it had to pass over a pack that may be garbage, so that another should follow.
    pub(in crate::vm_state::node) fn sweep(mut self) -> bool {
        // What pushed states need is made durable before any other copy of it goes.
        let unkept = |(number, marked): (&PackNumber, &Marked)| {
            marked
                .pushed
                .filter(|_| self.store.table.lock().packs.get(number).is_some_and(|s| !s.is_kept))
        };
        // The sweep goes on if that fails, since it may free the space that was lacking.
        if let Err(error) =
            PinnedPacks::new(self.store.clone()).keep(self.packs.iter().filter_map(unkept))
        {
            tracing::warn!(%error, "cannot keep the mended part of a VM state");
            self.spares_damaged = true;
        }

        let numbers: Vec<_> = self.store.table.lock().packs.keys().copied().collect();
        let mut passed_over = false;
        for number in numbers {
            let mut table = self.store.table.lock();
            let marked = self.packs.get(&number);
            let Some(stored) = self.untouched(&mut table, number) else {
                passed_over |= marked.is_none();
                continue;
            };
            let is_damaged = !stored.damaged_frames.is_empty();
            if stored.is_kept && (self.spares_kept || (self.spares_damaged && is_damaged)) {
                continue;
            }
            let Some(marked) = marked else {
                self.store.delete(&mut table, number);
                continue;
            };
            if stored.is_kept && marked.pushed.is_none() {
                let [to, from] =
                    [false, true].map(|is_kept| self.store.path(stored.pack.file.id, is_kept));
                stored.is_kept = fs::rename(from, to).is_err();
                if !stored.is_kept
                    && !self.store.space.claim(stored.pack.file, Retention::Recovered)
                {
                    self.store.delete(&mut table, number);
                    continue;
                }
            }
            let pack = stored.pack.clone();
            let is_kept = stored.is_kept;
            drop(table);
            if 3 * marked.is_needed.iter().flatten().filter(|&&is| is).count() < 2 * pack.chunks() {
                // Without room for the new pack, the old one stays.
                _ = self.compact(number, pack, marked, is_kept);
            }
        }
        passed_over
    }

    fn untouched<'a>(
        &self,
        table: &'a mut Table,
        number: PackNumber,
    ) -> Option<&'a mut StoredPack> {
        let is_untouched = |s: &&mut StoredPack| s.pins == 0 && s.used_in < self.number;
        table.packs.get_mut(&number).filter(is_untouched)
    }

    /// Replaces a pack with one of only its marked chunks.
    fn compact(
        &self,
        number: PackNumber,
        old: Arc<Pack>,
        marked: &Marked,
        is_kept: bool,
    ) -> Option<()> {
        let store = &self.store;
        let mut chunks = Vec::new();
        for (is_needed, frame) in
            marked.is_needed.iter().zip(0..).filter(|(is, _)| is.contains(&true))
        {
            let needed = is_needed.iter().zip(0..).filter(|(is, _)| **is);
            let places =
                needed.map(|(_, chunk)| (Place { pack: number, frame, chunk }, ChunkId([0; 16])));
            let wanted = WantedInFrame { pack: old.clone(), places: places.collect() };
            let before = chunks.len();
            chunks.extend(store.chunks(&wanted).map(|(_, bytes)| (ChunkId::of(&bytes), bytes)));
            (chunks.len() - before == wanted.places.len()).then_some(())?;
        }
        let retention = if is_kept { Retention::Pinned } else { Retention::Recovered };
        let pack = store.write(&Batch::frames(chunks), retention).ok()?;
        let is_safe = !is_kept
            || (store.sync_as_kept(&pack).is_ok() && files::sync_folder(&store.folder).is_ok());
        let mut table = store.table.lock();
        if is_safe && self.untouched(&mut table, number).is_some() {
            store.delete(&mut table, number);
            table.insert(pack, is_kept);
        } else {
            store.unlink(&pack);
        }
        Some(())
    }
}
