//! Which packs a node has, and which chunk is where.

use std::{hash::BuildHasher, sync::Arc};

use foldhash::{HashMap, fast::RandomState};
use hashbrown::HashTable;

use crate::{
    store::ExternalFile,
    vm_state::format::{ChunkId, pack::FrameInfo},
};

/// A chunk counts as this much disk at least, which bounds the memory that the index takes.
const LEAST_PER_CHUNK: u64 = 512;

/// Stands for a pack within one run.
pub(in crate::vm_state::node) type PackNumber = u32;

/// What never changes about a pack.
pub(super) struct Pack {
    /// Its id is the file's name. A newer pack has a higher one.
    pub(super) file: ExternalFile,
    /// Each with how many chunks it has.
    pub(super) frames: Vec<(FrameInfo, usize)>,
}

/// A pack, with what changes about it.
pub(super) struct StoredPack {
    pub(super) pack: Arc<Pack>,
    /// It is durable and pinned, since a pushed state needs it.
    pub(super) is_kept: bool,
    /// How many pushes and copies rely on it now. It is pinned for them too.
    pub(super) pins: u32,
    /// The last collection that had begun when it was added or relied on.
    pub(super) used_in: u64,
    pub(super) damaged_frames: Vec<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) pack: PackNumber,
    pub(super) frame: u16,
    pub(super) chunk: u16,
}

#[derive(Default)]
pub(super) struct Table {
    pub(super) packs: HashMap<PackNumber, StoredPack>,
    /// Finds a chunk's place by its id. It stores only places, and looks the ids up in the packs'
    /// own tables: a map that stored them again would be three times the size.
    index: HashTable<Place>,
    hasher: RandomState,
    last_number: PackNumber,
    pub(super) last_id: u64,
    /// How many collections have begun.
    pub(super) collection: u64,
}

impl Pack {
    pub(super) fn new(id: u64, bytes: u64, table: &[FrameInfo]) -> Self {
        let counted = |frame: &FrameInfo| (frame.clone(), ChunkId::split(&frame.ids).count());
        let mut pack = Self {
            file: ExternalFile { id, size: 0 },
            frames: table.iter().map(counted).collect(),
        };
        pack.file.size = bytes.next_multiple_of(4096).max(pack.chunks() as u64 * LEAST_PER_CHUNK);
        pack
    }

    fn places(&self, pack: PackNumber) -> impl Iterator<Item = (ChunkId, Place)> {
        self.frames.iter().zip(0..=u16::MAX).flat_map(move |((info, _), frame)| {
            let ids = ChunkId::split(&info.ids).zip(0..=u16::MAX);
            ids.map(move |(id, chunk)| (id, Place { pack, frame, chunk }))
        })
    }

    pub(super) fn chunks(&self) -> usize {
        self.frames.iter().map(|(_, count)| count).sum()
    }
}

impl StoredPack {
    pub(super) fn is_pinned(&self) -> bool {
        self.is_kept || self.pins > 0
    }
}

impl Table {
    pub(super) fn find(&self, id: &ChunkId) -> Option<(Place, &StoredPack)> {
        let place =
            *self.index.find(self.hasher.hash_one(id), |place| id_at(&self.packs, place) == *id)?;
        let stored = &self.packs[&place.pack];
        (!stored.damaged_frames.contains(&place.frame)).then_some((place, stored))
    }

    /// Adds a pack. A chunk that is in the table already stays where it is.
    pub(super) fn insert(&mut self, pack: Pack, is_kept: bool) -> PackNumber {
        self.last_number += 1;
        self.last_id = self.last_id.max(pack.file.id);
        let number = self.last_number;
        let used_in = self.collection;
        let pack = Arc::new(pack);
        let Self { packs, index, hasher, .. } = self;
        packs.insert(
            number,
            StoredPack {
                pack: pack.clone(),
                is_kept,
                pins: 0,
                used_in,
                damaged_frames: Vec::new(),
            },
        );
        for (id, place) in pack.places(number) {
            let rehash = |place: &Place| hasher.hash_one(id_at(packs, place));
            let known = index.entry(hasher.hash_one(id), |place| id_at(packs, place) == id, rehash);
            let known = known.or_insert(place).into_mut();
            if packs[&known.pack].damaged_frames.contains(&known.frame) {
                *known = place;
            }
        }
        number
    }

    pub(super) fn remove(&mut self, number: PackNumber) -> Option<StoredPack> {
        let gone = self.packs.remove(&number)?;
        for (id, place) in gone.pack.places(number) {
            _ = self
                .index
                .find_entry(self.hasher.hash_one(id), |known| *known == place)
                .map(|known| known.remove());
        }
        Some(gone)
    }
}

fn id_at(packs: &HashMap<PackNumber, StoredPack>, place: &Place) -> ChunkId {
    let ids = &packs[&place.pack].pack.frames[usize::from(place.frame)].0.ids;
    ChunkId(ids.as_chunks().0[usize::from(place.chunk)])
}
