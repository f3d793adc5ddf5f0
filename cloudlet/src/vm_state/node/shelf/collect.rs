//! Deletes what no state needs, beside running pushes and pulls.
//!
//! A collection marks the chunks of every manifest on the node, and then sweeps. It passes over any
//! pack that has been added or held since it began, which a manifest that it missed may need.

use std::{fs, sync::Arc};

use foldhash::HashMap;

use super::{
    Hold, Pack, PackNumber, Shelf, Wanted,
    table::{Place, Shelved, Table},
};
use crate::{
    store::Terms,
    vm_state::format::{Batch, Chunk, ChunkId, files},
};

/// The state of one collection.
pub(in crate::vm_state::node) struct Marks {
    shelf: Arc<Shelf>,
    collection: u64,
    packs: HashMap<PackNumber, Marked>,
    /// A pushed state's manifest cannot be read, so any kept pack may be its own.
    pub(in crate::vm_state::node) spares_kept: bool,
    /// A pushed state lacks a chunk, which a frame that failed to be read once may yet yield.
    spares_damaged: bool,
}

#[derive(Default)]
struct Marked {
    /// By frame, and then by chunk.
    is_needed: Vec<Vec<bool>>,
    /// One chunk that a pushed state needs, if there is any.
    pushed: Option<ChunkId>,
}

impl Marks {
    pub(in crate::vm_state::node) fn begin(shelf: Arc<Shelf>) -> Self {
        let collection = {
            let mut table = shelf.table.lock();
            table.collection += 1;
            table.collection
        };
        Self {
            shelf,
            collection,
            packs: HashMap::default(),
            spares_kept: false,
            spares_damaged: false,
        }
    }

    /// Marks a state's chunks. False if one is missing.
    pub(in crate::vm_state::node) fn mark(&mut self, chunks: &[Chunk], is_pushed: bool) -> bool {
        let mut is_whole = true;
        for some in chunks.chunks(4096) {
            let table = self.shelf.table.lock();
            for Chunk { id, .. } in some {
                let Some((place, Shelved { pack, .. })) = table.find(id) else {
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
                .filter(|_| self.shelf.table.lock().packs.get(number).is_some_and(|s| !s.is_kept))
        };
        // That may need the room which this sweep frees.
        if let Err(error) = Hold::new(self.shelf.clone()).keep(self.packs.iter().filter_map(unkept))
        {
            tracing::warn!(%error, "cannot keep the mended part of a VM state");
            self.spares_damaged = true;
        }

        let numbers: Vec<_> = self.shelf.table.lock().packs.keys().copied().collect();
        let mut passed_over = false;
        for number in numbers {
            let (mut table, marked) = (self.shelf.table.lock(), self.packs.get(&number));
            let Some(shelved) = self.untouched(&mut table, number) else {
                passed_over |= marked.is_none();
                continue;
            };
            let is_damaged = !shelved.damaged_frames.is_empty();
            if shelved.is_kept && (self.spares_kept || (self.spares_damaged && is_damaged)) {
                continue;
            }
            let Some(marked) = marked else {
                self.shelf.delete(&mut table, number);
                continue;
            };
            if shelved.is_kept && marked.pushed.is_none() {
                let [to, from] =
                    [false, true].map(|is_kept| self.shelf.path(shelved.pack.file.id, is_kept));
                shelved.is_kept = fs::rename(from, to).is_err();
                if !shelved.is_kept && !self.shelf.room.claim(shelved.pack.file, Terms::Proven) {
                    self.shelf.delete(&mut table, number);
                    continue;
                }
            }
            let (pack, is_kept) = (shelved.pack.clone(), shelved.is_kept);
            drop(table);
            if 3 * marked.is_needed.iter().flatten().filter(|&&is| is).count() < 2 * pack.chunks() {
                // Without room for the new pack, the old one stays.
                _ = self.compact(number, pack, marked, is_kept);
            }
        }
        passed_over
    }

    fn untouched<'a>(&self, table: &'a mut Table, number: PackNumber) -> Option<&'a mut Shelved> {
        let is_untouched = |s: &&mut Shelved| s.holds == 0 && s.used_in < self.collection;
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
        let (shelf, mut chunks) = (&self.shelf, Vec::new());
        for (is_needed, frame) in
            marked.is_needed.iter().zip(0..).filter(|(is, _)| is.contains(&true))
        {
            let needed = is_needed.iter().zip(0..).filter(|(is, _)| **is);
            let places =
                needed.map(|(_, chunk)| (Place { pack: number, frame, chunk }, ChunkId([0; 16])));
            let (wanted, before) =
                (Wanted { pack: old.clone(), places: places.collect() }, chunks.len());
            chunks.extend(shelf.chunks(&wanted).map(|(_, bytes)| (ChunkId::of(&bytes), bytes)));
            (chunks.len() - before == wanted.places.len()).then_some(())?;
        }
        let terms = if is_kept { Terms::Pinned } else { Terms::Proven };
        let pack = shelf.write(&Batch::frames(chunks), terms).ok()?;
        let is_safe = !is_kept
            || (shelf.sync_as_kept(&pack).is_ok() && files::sync_folder(&shelf.folder).is_ok());
        let mut table = shelf.table.lock();
        if is_safe && self.untouched(&mut table, number).is_some() {
            shelf.delete(&mut table, number);
            table.insert(pack, is_kept);
        } else {
            shelf.unlink(&pack);
        }
        Some(())
    }
}
