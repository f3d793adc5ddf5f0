//! Compresses chunks together. Page by page, they would take a quarter more.
//!
//! A frame is the count and lengths of its chunks, and then one zstd frame. It names no chunk:
//! whoever receives one hashes what is in it, and so has verified it.

use std::cell::RefCell;

use bytes::Bytes;
use zstd::bulk::{Compressor, Decompressor};

use super::{
    ChunkId,
    codec::{Reader, Writer},
    cut::MAX_CHUNK,
};

/// Larger frames compress a few percent better, but a single page costs a whole frame to read.
const FRAME_BYTES: usize = 256 * 1024;
const FRAME_CHUNKS: usize = 512;

/// What a small frame takes once compressed. A reply of this size goes first on the backhaul.
pub(in crate::vm_state) const SMALL_FRAME: usize = 32 * 1024;

thread_local! {
    static PLAIN: RefCell<Decompressor<'static>> = RefCell::default();
}

/// Chunks on their way into a frame.
#[derive(Default)]
pub(in crate::vm_state) struct Batch {
    data: Vec<u8>,
    lens: Vec<usize>,
    ids: Vec<ChunkId>,
}

/// A frame, and the chunks that it is known to hold.
#[derive(Clone)]
pub(in crate::vm_state) struct Frame {
    pub(in crate::vm_state) bytes: Bytes,
    pub(in crate::vm_state) ids: Vec<ChunkId>,
}

/// The chunks of a frame.
#[derive(Clone)]
pub(in crate::vm_state) struct Unpacked(pub(in crate::vm_state) Vec<Bytes>);

/// A frame that is coded against `bases`: chunks that are like its own, and not part of it.
pub(in crate::vm_state) struct Patch {
    pub(in crate::vm_state) bases: Vec<ChunkId>,
    frame: Bytes,
}

impl Batch {
    /// The zstd levels of a node, which has a client waiting, and of an export. Level 1 would save a
    /// tenth of a node's space, and take half as long again to read.
    pub(in crate::vm_state) const QUICK: i32 = -1;
    pub(in crate::vm_state) const TIGHT: i32 = 9;

    /// Adds a chunk. Returns the batch once it is full, and starts the next.
    pub(in crate::vm_state) fn add(&mut self, id: ChunkId, bytes: &[u8]) -> Option<Self> {
        self.data.extend_from_slice(bytes);
        self.lens.push(bytes.len());
        self.ids.push(id);
        (self.data.len() >= FRAME_BYTES || self.ids.len() == FRAME_CHUNKS)
            .then(|| std::mem::take(self))
    }

    /// Returns the batch unless it is empty, and starts the next.
    pub(in crate::vm_state) fn take(&mut self) -> Option<Self> {
        (!self.ids.is_empty()).then(|| std::mem::take(self))
    }

    /// As many frames as `chunks` need.
    pub(in crate::vm_state) fn frames(
        chunks: impl IntoIterator<Item = (ChunkId, Bytes)>,
    ) -> Vec<Frame> {
        let mut batch = Self::default();
        let full = chunks.into_iter().filter_map(|(id, bytes)| batch.add(id, &bytes));
        let mut frames: Vec<_> = full.map(|full| full.seal(Self::QUICK)).collect();
        frames.extend(batch.take().map(|rest| rest.seal(Self::QUICK)));
        frames
    }

    /// Divides it into batches that each make a frame of about [`SMALL_FRAME`] bytes at most.
    pub(in crate::vm_state) fn split_small(self) -> Vec<Self> {
        let per_batch = self.ids.len() * SMALL_FRAME / self.seal(Self::QUICK).bytes.len();
        let mut rest = &self.data[..];
        let batch = |(ids, lens): (&[ChunkId], &[usize])| Self {
            data: rest.split_off(..lens.iter().sum()).unwrap_or_default().into(),
            lens: lens.into(),
            ids: ids.into(),
        };
        let per_batch = per_batch.max(1);
        self.ids.chunks(per_batch).zip(self.lens.chunks(per_batch)).map(batch).collect()
    }

    pub(in crate::vm_state) fn chunks(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.data[..];
        self.lens.iter().filter_map(move |&len| rest.split_off(..len))
    }

    pub(in crate::vm_state) fn seal(&self, level: i32) -> Frame {
        Frame { bytes: self.encode(Writer::default(), level, &[]), ids: self.ids.clone() }
    }

    /// The batch as a [`Patch`]: the count and ids of `bases`, and then a frame.
    pub(in crate::vm_state) fn seal_against(&self, bases: &[(ChunkId, Bytes)]) -> Bytes {
        let mut out = Writer::default();
        out.number(bases.len());
        bases.iter().for_each(|(id, _)| out.bytes(&id.0));
        self.encode(out, Self::TIGHT, &dictionary(bases.iter().map(|(_, bytes)| &bytes[..])))
    }

    fn encode(&self, mut out: Writer, level: i32, dictionary: &[u8]) -> Bytes {
        out.number(self.lens.len());
        self.lens.iter().for_each(|&len| out.number(len));
        let packed =
            Compressor::with_dictionary(level, dictionary).and_then(|mut z| z.compress(&self.data));
        out.bytes(&packed.expect("the output has room for any input"));
        out.0.into()
    }
}

impl Frame {
    /// Finds out what a frame from elsewhere holds. `None` if it is no frame.
    pub(in crate::vm_state) fn verify(bytes: Bytes) -> Option<(Self, Unpacked)> {
        let chunks = Unpacked::of(&bytes)?;
        Some((Self { ids: chunks.ids(), bytes }, chunks))
    }

    /// The chunks of a frame that was made to cross the backhaul, in one that is quick to read.
    pub(in crate::vm_state) fn repack(chunks: Unpacked) -> Option<(Self, Unpacked)> {
        let mut frames = Batch::frames(chunks.ids().into_iter().zip(chunks.0.iter().cloned()));
        frames.pop().filter(|_| frames.is_empty()).map(|frame| (frame, chunks))
    }
}

impl Unpacked {
    pub(in crate::vm_state) fn of(frame: &[u8]) -> Option<Self> {
        Self::with(frame, &[])
    }

    pub(in crate::vm_state) fn ids(&self) -> Vec<ChunkId> {
        self.0.iter().map(|chunk| ChunkId::of(chunk)).collect()
    }

    pub(in crate::vm_state) fn size(&self) -> usize {
        self.0.iter().map(Bytes::len).sum()
    }

    fn with(frame: &[u8], dictionary: &[u8]) -> Option<Self> {
        let mut input = Reader(frame);
        let lens = input.list(FRAME_CHUNKS, |input| input.up_to(MAX_CHUNK))?;
        let size = Some(lens.iter().sum()).filter(|&size| size < FRAME_BYTES + MAX_CHUNK)?;
        let data = match dictionary {
            [] => PLAIN.with_borrow_mut(|plain| plain.decompress(input.0, size)),
            _ => Decompressor::with_dictionary(dictionary).ok()?.decompress(input.0, size),
        };
        let data = data.ok()?;
        let mut data = Some(Bytes::from(data)).filter(|data| data.len() == size)?;
        Some(Self(lens.into_iter().map(|len| data.split_to(len)).collect()))
    }
}

impl Patch {
    pub(in crate::vm_state) fn parse(bytes: &Bytes) -> Option<Self> {
        let mut input = Reader(&bytes[..]);
        let bases = input.list(FRAME_CHUNKS, |input| input.array().map(ChunkId))?;
        Some(Self { bases, frame: bytes.slice(bytes.len() - input.0.len()..) })
    }

    /// `bases` are the contents of the patch's bases, in their order.
    pub(in crate::vm_state) fn apply(&self, bases: &[Bytes]) -> Option<Unpacked> {
        Unpacked::with(&self.frame, &dictionary(bases.iter().map(|bytes| &bytes[..])))
    }
}

/// The first byte keeps zstd from taking a page that starts with its magic for a trained dictionary.
fn dictionary<'a>(bases: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    std::iter::once(&[0][..]).chain(bases).collect::<Vec<_>>().concat()
}
