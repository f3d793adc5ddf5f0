//! Turns the bytes of a state's files into a manifest, and hands on the chunks.

use super::{
    Chunk, ChunkId, Cutting, MAX_FILES, Manifest, PAGE,
    cut::{Cutter, Piece},
    manifest::{Kind, Layout, MAX_CHUNKS, MAX_FILE_SIZE, MAX_RUNS, Run},
    name::check_file_name,
};
use crate::vm_state::{Fault, StateError, error::Result};

/// Takes each chunk of a state, in order.
pub(in crate::vm_state) trait Sink:
    FnMut(ChunkId, &[u8]) -> Result<()>
{
}
impl<F: FnMut(ChunkId, &[u8]) -> Result<()>> Sink for F {}

#[derive(Default)]
pub(in crate::vm_state) struct Ingest {
    manifest: Manifest,
    names: Vec<String>,
    runs: usize,
    open: Option<OpenFile>,
}

struct OpenFile {
    cutting: Cutting,
    stated_size: Option<u64>,
    /// Chosen once the first page is here.
    cutter: Option<Cutter>,
    uncut: Vec<u8>,
    hasher: blake3::Hasher,
    layout: Layout,
}

impl Ingest {
    pub(in crate::vm_state) fn begin_file(
        &mut self,
        name: &str,
        size: Option<u64>,
        cutting: Cutting,
    ) -> Result<()> {
        check_file_name(name, &self.names)?;
        if self.open.is_some() {
            return Err(Fault::Invalid.because("a file begins before the last has ended"));
        }
        if self.names.len() == MAX_FILES || size > Some(MAX_FILE_SIZE) {
            return Err(past_limits());
        }
        self.names.push(name.into());

        self.open = Some(OpenFile {
            cutting,
            stated_size: size,
            cutter: None,
            uncut: Vec::new(),
            hasher: blake3::Hasher::new(),
            layout: Layout::default(),
        });
        Ok(())
    }

    pub(in crate::vm_state) fn feed(&mut self, bytes: &[u8], sink: impl Sink) -> Result<()> {
        let open = self.open.as_mut().ok_or_else(no_file)?;
        open.layout.size += bytes.len() as u64;
        open.hasher.update(bytes);
        open.uncut.extend_from_slice(bytes);
        if open.uncut.len() < PAGE { Ok(()) } else { self.cut(false, sink) }
    }

    /// Returns the file's hash.
    pub(in crate::vm_state) fn end_file(&mut self, sink: impl Sink) -> Result<[u8; 32]> {
        self.cut(true, sink)?;
        let OpenFile { stated_size, hasher, layout, .. } = self.open.take().ok_or_else(no_file)?;
        if let Some(stated) = stated_size.filter(|&stated| stated != layout.size) {
            let why = format!("the file has {} bytes, and should have {stated}", layout.size);
            return Err(Fault::Damaged.because(why));
        }
        let hash = hasher.finalize().into();
        self.manifest.files.push(Layout { hash, ..layout });
        Ok(hash)
    }

    /// The manifest, and the names of its files.
    pub(in crate::vm_state) fn finish(mut self) -> Result<(Manifest, Vec<String>)> {
        if self.open.is_some() || self.names.is_empty() {
            return Err(Fault::Invalid.because("a state needs at least one file, and each its end"));
        }
        self.manifest.chunks.shrink_to_fit();
        Ok((self.manifest, self.names))
    }

    fn cut(&mut self, is_last: bool, mut sink: impl Sink) -> Result<()> {
        let OpenFile { cutting, stated_size, cutter, uncut, layout, .. } =
            self.open.as_mut().ok_or_else(no_file)?;
        let cutter = cutter.get_or_insert_with(|| Cutter::choose(*cutting, uncut, *stated_size));
        let mut pieces = Vec::new();
        let used = cutter.cut(uncut, is_last, &mut pieces);
        for piece in pieces {
            let (kind, count, header, bytes) = match piece {
                Piece::Chunk(bytes) => (Kind::Chunks, 1, 0, Some(bytes)),
                Piece::Zeros(count) => (Kind::Zeros, count as u64, 0, None),
                Piece::Ram(header, Some(page)) => (Kind::RamPages, 1, header, Some(page)),
                Piece::Ram(header, None) => (Kind::RamZeros, 1, header, None),
            };
            let goes_on = |last: &&mut Run| {
                last.kind == kind && (header == 0 || header == last.header_of(last.count))
            };
            if let Some(last) = layout.runs.last_mut().filter(goes_on) {
                last.count += count;
            } else {
                layout.runs.push(Run { kind, count, header });
                self.runs += 1;
            }
            if let Some(bytes) = bytes {
                let id = ChunkId::of(bytes);
                self.manifest.chunks.push(Chunk { id, len: bytes.len() as u32 });
                sink(id, bytes)?;
            }
        }
        uncut.drain(..used);
        let is_within = self.runs <= MAX_RUNS
            && self.manifest.chunks.len() <= MAX_CHUNKS
            && layout.size <= MAX_FILE_SIZE;
        is_within.then_some(()).ok_or_else(past_limits)
    }
}

fn no_file() -> StateError {
    Fault::Invalid.because("no file has begun")
}

fn past_limits() -> StateError {
    Fault::Invalid.because(format_args!(
        "a state has at most {MAX_FILES} files of up to 1 TiB, {MAX_CHUNKS} chunks (32 GiB of pages) and {MAX_RUNS} runs"
    ))
}
