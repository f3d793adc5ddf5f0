//! How a state's files are put together from chunks.

use std::io::{BufRead, Read};

use foldhash::HashMap;

use super::{
    PAGE,
    codec::{Reader, Writer, decompressing},
    cut::MAX_CHUNK,
};

pub(in crate::vm_state) const MAX_FILES: usize = 16;
pub(super) const MAX_FILE_SIZE: u64 = 1 << 40;

/// For a whole state. The first allows 32 GiB of pages that are not zero.
pub(super) const MAX_CHUNKS: usize = 1 << 23;
pub(super) const MAX_RUNS: usize = 1 << 22;
const MAX_ENCODED: u64 = 256 << 20;

/// The first 128 bits of a chunk's BLAKE3 hash. A file also has its whole hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::vm_state) struct ChunkId(pub(in crate::vm_state) [u8; 16]);

impl ChunkId {
    pub(in crate::vm_state) fn of(bytes: &[u8]) -> Self {
        let mut id = [0; 16];
        id.copy_from_slice(&blake3::hash(bytes).as_bytes()[..16]);
        Self(id)
    }

    pub(in crate::vm_state) fn join(ids: impl IntoIterator<Item = Self>) -> Vec<u8> {
        ids.into_iter().flat_map(|id| id.0).collect()
    }

    pub(in crate::vm_state) fn split(bytes: &[u8]) -> impl Iterator<Item = Self> {
        bytes.as_chunks().0.iter().copied().map(Self)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::vm_state) struct Chunk {
    pub(in crate::vm_state) id: ChunkId,
    pub(in crate::vm_state) len: u32,
}

/// The hash of a manifest. It does not depend on names, or on the parent.
pub(in crate::vm_state) type ManifestId = [u8; 32];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// The next chunks.
    Chunks,
    /// Bytes that are zero.
    Zeros,
    /// QEMU's records for pages in a row: a header, and the next chunk.
    RamPages,
    /// The same for zero pages: a header, and one zero byte.
    RamZeros,
}

/// So many items of one kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Run {
    pub(super) kind: Kind,
    pub(super) count: u64,
    /// That of the first record. Each later one is a page further on.
    pub(super) header: u64,
}

impl Run {
    pub(super) fn header_of(&self, item: u64) -> u64 {
        self.header.wrapping_add(item.wrapping_mul(PAGE as u64))
    }

    pub(super) fn has_chunks(&self) -> bool {
        matches!(self.kind, Kind::Chunks | Kind::RamPages)
    }

    /// The bytes that each item adds to the file, beside its chunk.
    pub(super) fn overhead(&self) -> u64 {
        match self.kind {
            Kind::Chunks => 0,
            Kind::Zeros => 1,
            Kind::RamPages => 8,
            Kind::RamZeros => 9,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(in crate::vm_state) struct Layout {
    pub(in crate::vm_state) size: u64,
    pub(in crate::vm_state) hash: [u8; 32],
    pub(super) runs: Vec<Run>,
}

impl Layout {
    pub(super) fn chunk_count(&self) -> usize {
        self.runs.iter().filter(|run| run.has_chunks()).map(|run| run.count as usize).sum()
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(in crate::vm_state) struct Manifest {
    pub(in crate::vm_state) files: Vec<Layout>,
    /// Those of all the files, in order.
    pub(in crate::vm_state) chunks: Vec<Chunk>,
}

impl Manifest {
    pub(in crate::vm_state) fn id(&self) -> ManifestId {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&self.layouts().0);
        for chunks in self.chunks.chunks(4096) {
            let mut bytes = Writer::default();
            chunks.iter().for_each(|chunk| write_chunk(chunk, &mut bytes));
            hasher.update(&bytes.0);
        }
        hasher.finalize().into()
    }

    /// The ids of some of its chunks, by their places.
    pub(in crate::vm_state) fn ids(
        &self,
        places: impl Iterator<Item = usize>,
    ) -> impl Iterator<Item = ChunkId> {
        places.map(|place| self.chunks[place].id)
    }

    /// For each file, whether it has a chunk that is longer than a page.
    pub(in crate::vm_state) fn cut_by_content(&self) -> Vec<bool> {
        let mut chunks = self.chunks.iter();
        let has_long_chunk = |file: &Layout| {
            chunks.by_ref().take(file.chunk_count()).map(|chunk| chunk.len as usize).max()
                > Some(PAGE)
        };
        self.files.iter().map(has_long_chunk).collect()
    }

    /// Whether the two stand for the same files, however those were cut.
    pub(in crate::vm_state) fn has_contents_of(&self, other: &Self) -> bool {
        self.files.iter().map(|file| file.hash).eq(other.files.iter().map(|file| file.hash))
    }

    /// After a small change to a state, the list of chunks would be larger than the new data. So it
    /// is encoded relative to `parent`: some new chunks, a stretch to copy from the parent, and so on.
    pub(in crate::vm_state) fn encode(&self, parent: Option<&Self>) -> Vec<u8> {
        let theirs = parent.map_or(&[][..], |parent| &parent.chunks);
        let places: HashMap<_, _> = theirs.iter().zip(0_u32..).map(|(c, at)| (c.id, at)).collect();
        let mut out = self.layouts();
        let mut rest = &self.chunks[..];
        let mut next = 0;
        // These are large, and growing them by steps would leave as much again with the allocator.
        out.0.reserve(rest.len().saturating_sub(theirs.len()) * size_of::<Chunk>());
        while !rest.is_empty() {
            let new = rest.iter().take_while(|chunk| !places.contains_key(&chunk.id)).count();
            out.number(new);
            rest[..new].iter().for_each(|chunk| write_chunk(chunk, &mut out));
            rest = &rest[new..];

            // A chunk may be in the parent many times, and most likely goes on where the last did.
            let in_step = [next + new, next].into_iter().find(|&at| theirs.get(at) == rest.first());
            let from =
                rest.first().map_or(0, |first| in_step.unwrap_or(places[&first.id] as usize));
            let count = rest.iter().zip(&theirs[from..]).take_while(|(a, b)| a.id == b.id).count();
            out.number(from);
            out.number(count);
            (rest, next) = (&rest[count..], from + count);
        }
        out.compressed(3)
    }

    /// `None` unless `bytes` and `parent` make a sound manifest with this `id`.
    pub(in crate::vm_state) fn decode(
        bytes: impl Read,
        parent: Option<&Self>,
        id: &[u8],
    ) -> Option<Self> {
        Self::decode_any(bytes, parent).filter(|manifest| manifest.id() == id)
    }

    pub(in crate::vm_state) fn decode_any(bytes: impl Read, parent: Option<&Self>) -> Option<Self> {
        let mut input = decompressing(bytes, MAX_ENCODED)?;
        let mut runs_left = MAX_RUNS;
        let files = input.list(MAX_FILES, |input| {
            let size = input.number().filter(|&size| size <= MAX_FILE_SIZE)?;
            let hash = input.array()?;
            let runs = input.list(runs_left, read_run)?;
            runs_left -= runs.len();
            Some(Layout { size, hash, runs })
        })?;
        let runs = files.iter().flat_map(|file| &file.runs).filter(|run| run.has_chunks());
        let count = runs.map(|run| run.count).sum::<u64>().min(MAX_CHUNKS as u64);
        let theirs = parent.map_or(&[][..], |parent| &parent.chunks);
        let mut chunks = Vec::with_capacity(count as usize);
        while !input.is_at_end()? {
            for _ in 0..input.up_to(MAX_CHUNKS - chunks.len())? {
                chunks.push(Chunk {
                    id: ChunkId(input.array()?),
                    len: input.up_to(MAX_CHUNK)? as u32,
                });
            }
            let from = input.up_to(MAX_CHUNKS)?;
            let count = input.up_to(MAX_CHUNKS - chunks.len())?;
            chunks.extend_from_slice(theirs.get(from..from + count)?);
        }
        Some(Self { files, chunks }).filter(Self::adds_up)
    }

    fn adds_up(&self) -> bool {
        let mut chunks = &self.chunks[..];
        let mut size_of = |run: &Run| {
            let own = chunks.split_off(..if run.has_chunks() { run.count as usize } else { 0 })?;
            Some(
                own.iter().map(|chunk| u64::from(chunk.len)).sum::<u64>()
                    + run.count * run.overhead(),
            )
        };
        let mut fits = |file: &Layout| {
            let sum = file.runs.iter().try_fold(0_u64, |sum, run| sum.checked_add(size_of(run)?));
            sum == Some(file.size)
        };
        !self.files.is_empty() && self.files.iter().all(&mut fits) && chunks.is_empty()
    }

    fn layouts(&self) -> Writer {
        let mut out = Writer::default();
        out.number(self.files.len());
        for Layout { size, hash, runs } in &self.files {
            out.number(*size);
            out.bytes(hash);
            out.number(runs.len());
            for run in runs {
                out.number(run.count << 2 | run.kind as u64);
                out.number(run.header);
            }
        }
        out
    }
}

fn write_chunk(chunk: &Chunk, out: &mut Writer) {
    out.bytes(&chunk.id.0);
    out.number(chunk.len);
}

fn read_run(input: &mut Reader<impl BufRead>) -> Option<Run> {
    let both = input.number()?;
    let header = input.number()?;
    let kind = [Kind::Chunks, Kind::Zeros, Kind::RamPages, Kind::RamZeros][both as usize % 4];
    Some(Run { kind, count: both >> 2, header })
        .filter(|run| (1..=MAX_FILE_SIZE).contains(&run.count))
}
