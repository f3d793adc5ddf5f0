//! Turns the bytes of a state's files into a manifest, and hands on the chunks.

use super::{
    Chunk, ChunkId, Cutting, MAX_FILES, Manifest, PAGE, Part,
    cut::{Cutter, MAX_CHUNK, Piece, ZEROS},
    manifest::{Kind, Layout, MAX_CHUNKS, MAX_FILE_SIZE, MAX_RUNS, Run},
    name::check_file_name,
};
use crate::vm_state::{Fault, StateError, error::Result};

/// After so many zeros, a cutter has nothing but zeros left to cut.
const ZEROS_TO_SETTLE: u64 = 3 * MAX_CHUNK as u64;

/// Takes each chunk of a state, in order.
pub(in crate::vm_state) trait Sink {
    /// `end` is where the chunk ends in its file.
    fn take(&mut self, id: ChunkId, bytes: &[u8], end: u64) -> Result<()>;
}

#[cfg(any(test, feature = "fuzzing"))]
impl Sink for foldhash::HashMap<ChunkId, Vec<u8>> {
    fn take(&mut self, id: ChunkId, bytes: &[u8], _: u64) -> Result<()> {
        self.insert(id, bytes.into());
        Ok(())
    }
}

#[derive(Default)]
pub(in crate::vm_state) struct Ingest {
    manifest: Manifest,
    names: Vec<String>,
    open: Option<OpenFile>,
}

struct OpenFile {
    cutting: Cutting,
    stated_size: Option<u64>,
    /// Chosen once the first page is here.
    cutter: Option<Cutter>,
    uncut: Vec<u8>,
    hasher: cloudlet_sparse::Hasher,
    cut: Cut,
}

/// The part of a file that has been cut.
#[derive(Default)]
struct Cut {
    size: u64,
    runs: Vec<Run>,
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
            hasher: Default::default(),
            cut: Cut::default(),
        });
        Ok(())
    }

    pub(in crate::vm_state) fn feed(&mut self, bytes: &[u8], sink: &mut impl Sink) -> Result<()> {
        self.open.as_mut().ok_or_else(no_file)?.hasher.update(bytes);
        self.cut(bytes, false, sink)
    }

    pub(in crate::vm_state) fn feed_part(
        &mut self,
        part: &Part,
        sink: &mut impl Sink,
    ) -> Result<()> {
        match part {
            Part::Data(bytes) => self.feed(bytes, sink),
            Part::Zeros(count) => self.feed_zeros(*count, sink),
        }
    }

    /// The same as feeding so many zeros, in time that does not grow with their number.
    pub(in crate::vm_state) fn feed_zeros(
        &mut self,
        count: u64,
        sink: &mut impl Sink,
    ) -> Result<()> {
        let open = self.open.as_mut().ok_or_else(no_file)?;
        if open.hasher.count().saturating_add(count) > MAX_FILE_SIZE {
            return Err(past_limits());
        }
        open.hasher.update_zeros(count);
        // Whole chunks of the longest size can be left out, and all later cuts stay where they are.
        let skipped = count.saturating_sub(ZEROS_TO_SETTLE) / MAX_CHUNK as u64 * MAX_CHUNK as u64;
        for at in (skipped..count).step_by(MAX_CHUNK) {
            self.cut(&ZEROS[..(count - at).min(MAX_CHUNK as u64) as usize], false, sink)?;
        }
        if skipped > 0 {
            self.open.as_mut().ok_or_else(no_file)?.cut.add(&Piece::Zeros(skipped));
        }
        Ok(())
    }

    /// Returns the file's hash.
    pub(in crate::vm_state) fn end_file(&mut self, sink: &mut impl Sink) -> Result<[u8; 32]> {
        self.cut(&[], true, sink)?;
        let OpenFile { stated_size, hasher, cut: Cut { size, runs }, .. } =
            self.open.take().ok_or_else(no_file)?;
        if let Some(stated) = stated_size.filter(|&stated| stated != size) {
            let why = format!("the file has {size} bytes, and should have {stated}");
            return Err(Fault::Damaged.because(why));
        }
        let hash = hasher.finalize();
        self.manifest.files.push(Layout { size, hash, runs });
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

    fn cut(&mut self, more: &[u8], is_last: bool, sink: &mut impl Sink) -> Result<()> {
        let OpenFile { cutting, stated_size, cutter, uncut, hasher, cut } =
            self.open.as_mut().ok_or_else(no_file)?;
        uncut.extend_from_slice(more);
        if uncut.len() < PAGE && !is_last {
            return Ok(());
        }
        let cutter = cutter.get_or_insert_with(|| Cutter::choose(*cutting, uncut, *stated_size));
        let mut pieces = Vec::new();
        let used = cutter.cut(uncut, is_last, &mut pieces);
        for piece in pieces {
            cut.add(&piece);
            if let Piece::Chunk(bytes) | Piece::Ram(_, Some(bytes)) = piece {
                let id = ChunkId::of(bytes);
                self.manifest.chunks.push(Chunk { id, len: bytes.len() as u32 });
                sink.take(id, bytes, cut.size)?;
            }
        }
        uncut.drain(..used);
        let earlier_runs: usize = self.manifest.files.iter().map(|file| file.runs.len()).sum();
        let is_within = earlier_runs + cut.runs.len() <= MAX_RUNS
            && self.manifest.chunks.len() <= MAX_CHUNKS
            && hasher.count() <= MAX_FILE_SIZE;
        is_within.then_some(()).ok_or_else(past_limits)
    }
}

impl Cut {
    fn add(&mut self, piece: &Piece) {
        let (kind, count, header) = match *piece {
            Piece::Chunk(_) => (Kind::Chunks, 1, 0),
            Piece::Zeros(count) => (Kind::Zeros, count, 0),
            Piece::Ram(header, Some(_)) => (Kind::RamPages, 1, header),
            Piece::Ram(header, None) => (Kind::RamZeros, 1, header),
        };
        let goes_on = |last: &&mut Run| {
            last.kind == kind && (header == 0 || header == last.header_of(last.count))
        };
        match self.runs.last_mut().filter(goes_on) {
            Some(last) => last.count += count,
            None => self.runs.push(Run { kind, count, header }),
        }
        self.size += piece.size();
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
