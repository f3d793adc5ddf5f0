//! The chunks of one window, while they are being gathered.

use bytes::Bytes;
use foldhash::{HashMap, HashSet};

use crate::vm_state::format::{ChunkId, Frame, Unpacked};

/// Where a transfer has got a chunk from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::vm_state::node) enum ChunkSource {
    Local,
    Peer,
    Origin,
}

/// Chunks that have been gathered, and those that are still wanted.
#[derive(Default)]
pub(in crate::vm_state::node) struct ChunkSet {
    pub(in crate::vm_state::node) chunks: HashMap<ChunkId, (Bytes, ChunkSource)>,
    pub(super) wanted: HashSet<ChunkId>,
    /// The frames that have been fetched for it, and are still to be stored.
    pub(in crate::vm_state::node) frames: Vec<(Frame, ChunkSource)>,
}

impl ChunkSet {
    pub(in crate::vm_state::node) fn wanting(wanted: HashSet<ChunkId>) -> Self {
        Self { wanted, ..Self::default() }
    }

    pub(in crate::vm_state::node) fn is_complete(&self) -> bool {
        self.wanted.is_empty()
    }

    /// Takes the wanted chunks out of a frame that has been fetched.
    pub(super) fn add(&mut self, frame: Frame, Unpacked(chunks): Unpacked, source: ChunkSource) {
        let all = frame.ids.iter().zip(chunks);
        let wanted: Vec<_> = all.filter(|(id, _)| self.wanted.remove(id)).collect();
        if wanted.is_empty() {
            return;
        }
        // A few chunks must not keep their whole frame in memory.
        let is_few = 4 * wanted.len() < frame.ids.len();
        let own = |bytes: Bytes| if is_few { Bytes::copy_from_slice(&bytes) } else { bytes };
        self.chunks.extend(wanted.into_iter().map(|(id, bytes)| (*id, (own(bytes), source))));
        self.frames.push((frame, source));
    }
}
