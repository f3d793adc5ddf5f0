//! Cuts a push's files into chunks as they arrive, and stores the new ones in pinned packs.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashSet;

use crate::{
    Timestamp,
    vm_state::{
        Cutting, Fault, Part,
        error::Result,
        format::{Batch, ChunkId, Frame, Ingest, Manifest, pack},
        node::{limits::Cores, packs::PinnedPacks, record::StateRecord},
    },
};

/// Input is buffered up to this many bytes or pieces, and then handed to a core in one step.
const STEP_BYTES: usize = 1 << 20;
const STEP_PIECES: usize = 1024;

static ZEROS: [u8; STEP_BYTES] = [0; STEP_BYTES];

pub(super) struct Upload {
    cores: Cores,
    /// Absent while a core works on it, and after a step has failed.
    progress: Option<Progress>,
    buffered: Vec<Bytes>,
}

/// A state that is all in this node's packs, but not durable or visible yet.
pub(super) struct Uploaded {
    pub(super) record: StateRecord,
    pub(super) manifest: Manifest,
    pub(super) pins: Arc<PinnedPacks>,
    pub(super) added_bytes: u64,
}

struct Progress {
    ingest: Ingest,
    packer: Packer,
}

impl Upload {
    pub(super) fn new(pins: PinnedPacks, cores: Cores) -> Self {
        let progress = Progress { ingest: Ingest::default(), packer: Packer::new(pins) };
        Self { cores, progress: Some(progress), buffered: Vec::new() }
    }

    pub(super) async fn begin_file(
        &mut self,
        name: String,
        size: Option<u64>,
        cutting: Cutting,
    ) -> Result<()> {
        self.step(move |progress| progress.ingest.begin_file(&name, size, cutting)).await
    }

    pub(super) async fn write(&mut self, part: Part) -> Result<()> {
        match part {
            Part::Data(bytes) => self.buffer(bytes).await?,
            Part::Zeros(mut left) => {
                while left > 0 {
                    let count = left.min(STEP_BYTES as u64);
                    left -= count;
                    self.buffer(Bytes::from_static(&ZEROS[..count as usize])).await?;
                }
            }
        }
        Ok(())
    }

    pub(super) async fn end_file(&mut self, hash: &[u8]) -> Result<()> {
        let end = |Progress { ingest, packer }: &mut Progress| {
            ingest.end_file(|id, bytes: &_| packer.add(id, bytes))
        };
        if self.step(end).await? != hash {
            self.progress = None;
            return Err(
                Fault::Damaged.because("the upload does not match the hash that came with it")
            );
        }
        Ok(())
    }

    pub(super) async fn finish(
        &mut self,
        name: String,
        parent: String,
        now: Timestamp,
    ) -> Result<Uploaded> {
        let finish = move |Progress { ingest, packer }: &mut Progress| {
            packer.flush()?;
            let (manifest, files) = std::mem::take(ingest).finish()?;
            let record = StateRecord::pushed(name, parent, &manifest, files, now);
            Ok(Uploaded {
                record,
                manifest,
                pins: packer.pins.clone(),
                added_bytes: packer.added_bytes,
            })
        };
        self.step(finish).await
    }

    async fn buffer(&mut self, bytes: Bytes) -> Result<()> {
        self.buffered.push(bytes);
        let is_full = self.buffered.len() > STEP_PIECES
            || self.buffered.iter().map(Bytes::len).sum::<usize>() >= STEP_BYTES;
        if is_full { self.step(|_| Ok(())).await } else { Ok(()) }
    }

    /// Has a core cut what is buffered, and then do `next`.
    async fn step<T: Send + 'static>(
        &mut self,
        next: impl FnOnce(&mut Progress) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let failed = || Fault::Invalid.because("the push has failed already");
        let mut progress = self.progress.take().ok_or_else(failed)?;
        let buffered = std::mem::take(&mut self.buffered);
        let step = move || {
            for bytes in buffered {
                progress.ingest.feed(&bytes, |id, bytes: &_| progress.packer.add(id, bytes))?;
            }
            Ok((next(&mut progress)?, progress))
        };
        let (result, progress) = self.cores.run(step).await?;
        self.progress = Some(progress);
        Ok(result)
    }
}

/// Compresses the chunks that the node lacks into frames, and writes those in packs.
struct Packer {
    pins: Arc<PinnedPacks>,
    batch: Batch,
    frames: Vec<Frame>,
    /// The chunks in `batch` and `frames`.
    unwritten: HashSet<ChunkId>,
    added_bytes: u64,
}

impl Packer {
    fn new(pins: PinnedPacks) -> Self {
        Self {
            pins: Arc::new(pins),
            batch: Batch::default(),
            frames: Vec::new(),
            unwritten: HashSet::default(),
            added_bytes: 0,
        }
    }

    fn add(&mut self, id: ChunkId, bytes: &[u8]) -> Result<()> {
        if self.unwritten.contains(&id) || self.pins.pin(&id)? {
            return Ok(());
        }
        self.unwritten.insert(id);
        let Some(full) = self.batch.add(id, bytes) else { return Ok(()) };
        self.frames.push(full.seal(Batch::QUICK));
        if pack::is_full(&self.frames) { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        self.frames.extend(self.batch.take().map(|rest| rest.seal(Batch::QUICK)));
        self.pins.add(&self.frames)?;
        self.added_bytes +=
            self.frames.drain(..).map(|frame| frame.bytes.len() as u64).sum::<u64>();
        self.unwritten.clear();
        Ok(())
    }
}
