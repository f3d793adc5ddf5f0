//! Which packs a node has, and which chunk is where.

use std::sync::Arc;

use foldhash::HashMap;

use crate::{
    store::Lodger,
    vm_state::format::{ChunkId, pack::Listed},
};

/// A chunk counts as this much disk at least, which bounds the memory that the index takes.
const LEAST_PER_CHUNK: u64 = 512;

/// Stands for a pack within one run.
pub(in crate::vm_state::node) type PackNumber = u32;

/// What never changes about a pack.
pub(super) struct Pack {
    /// Its id is the file's name. A newer pack has a higher one.
    pub(super) file: Lodger,
    /// Each without its ids, but with how many chunks it has.
    pub(super) frames: Vec<(Listed, usize)>,
}

pub(super) struct Shelved {
    pub(super) pack: Arc<Pack>,
    /// It is durable and pinned, since a pushed state needs it.
    pub(super) is_kept: bool,
    /// How many pushes and copies rely on it now. It is pinned for them too.
    pub(super) holds: u32,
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
    pub(super) packs: HashMap<PackNumber, Shelved>,
    /// An entry outlives its pack until the next [`Table::prune`].
    index: HashMap<ChunkId, Place>,
    outlived: usize,
    last_number: PackNumber,
    pub(super) last_id: u64,
    /// How many collections have begun.
    pub(super) collection: u64,
}

impl Pack {
    pub(super) fn new(id: u64, bytes: u64, table: &[Listed]) -> Self {
        let bare = |frame: &Listed| (frame.without_ids(), ChunkId::split(&frame.ids).count());
        let mut pack =
            Self { file: Lodger { id, size: 0 }, frames: table.iter().map(bare).collect() };
        pack.file.size = bytes.next_multiple_of(4096).max(pack.chunks() as u64 * LEAST_PER_CHUNK);
        pack
    }

    pub(super) fn chunks(&self) -> usize {
        self.frames.iter().map(|(_, count)| count).sum()
    }
}

impl Shelved {
    pub(super) fn is_pinned(&self) -> bool {
        self.is_kept || self.holds > 0
    }
}

impl Table {
    pub(super) fn find(&self, id: &ChunkId) -> Option<(Place, &Shelved)> {
        let place = *self.index.get(id)?;
        let shelved = self.packs.get(&place.pack)?;
        (!shelved.damaged_frames.contains(&place.frame)).then_some((place, shelved))
    }

    /// Adds a pack. A chunk that is on the shelf already stays where it is.
    pub(super) fn insert(&mut self, pack: Pack, table: &[Listed], is_kept: bool) -> PackNumber {
        self.last_number += 1;
        let (number, used_in) = (self.last_number, self.collection);
        self.last_id = self.last_id.max(pack.file.id);
        let shelved = Shelved {
            pack: Arc::new(pack),
            is_kept,
            holds: 0,
            used_in,
            damaged_frames: Vec::new(),
        };
        self.packs.insert(number, shelved);
        for (listed, frame) in table.iter().zip(0..=u16::MAX) {
            for (id, chunk) in ChunkId::split(&listed.ids).zip(0..=u16::MAX) {
                if self.find(&id).is_none() {
                    self.index.insert(id, Place { pack: number, frame, chunk });
                }
            }
        }
        number
    }

    pub(super) fn remove(&mut self, number: PackNumber) -> Option<Shelved> {
        self.packs.remove(&number).inspect(|gone| self.outlived += gone.pack.chunks())
    }

    pub(super) fn prune(&mut self) {
        if self.outlived > self.index.len() / 4 {
            self.index.retain(|_, place| self.packs.contains_key(&place.pack));
            self.index.shrink_to_fit();
            self.outlived = 0;
        }
    }
}
