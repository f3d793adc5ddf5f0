//! Cuts a push's files into chunks as they arrive, and stores the new ones in pinned packs.

use std::sync::Arc;

use foldhash::HashSet;

use crate::{
    Timestamp,
    vm_state::{
        Cutting, Fault, Part,
        error::Result,
        format::{Batch, ChunkId, Frame, Ingest, Manifest, Sink, pack},
        node::{limits::Cores, packs::PinnedPacks, record::StateRecord},
    },
};

/// Input is buffered up to this many bytes or pieces, and then handed to a core in one step.
const STEP_BYTES: u64 = 1 << 20;
const STEP_PIECES: usize = 1024;

pub(super) struct Upload {
    cores: Cores,
    /// Absent while a core works on it, and after a step has failed.
    progress: Option<Progress>,
    buffered: Vec<Part>,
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
        self.buffered.push(part);
        let size = self.buffered.iter().map(Part::size).fold(0, u64::saturating_add);
        let is_full = self.buffered.len() > STEP_PIECES || size >= STEP_BYTES;
        if is_full { self.step(|_| Ok(())).await } else { Ok(()) }
    }

    pub(super) async fn end_file(&mut self, hash: &[u8]) -> Result<()> {
        let end = |Progress { ingest, packer }: &mut Progress| ingest.end_file(packer);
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

    /// Has a core cut what is buffered, and then do `next`.
    async fn step<T: Send + 'static>(
        &mut self,
        next: impl FnOnce(&mut Progress) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let failed = || Fault::Invalid.because("the push has failed already");
        let mut progress = self.progress.take().ok_or_else(failed)?;
        let buffered = std::mem::take(&mut self.buffered);
        let step = move || {
            for part in buffered {
                progress.ingest.feed_part(&part, &mut progress.packer)?;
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

impl Sink for Packer {
    fn take(&mut self, id: ChunkId, bytes: &[u8], _: u64) -> Result<()> {
        if self.unwritten.contains(&id) || self.pins.pin(&id)? {
            return Ok(());
        }
        self.unwritten.insert(id);
        let Some(full) = self.batch.add(id, bytes) else { return Ok(()) };
        self.frames.push(full.seal(Batch::QUICK));
        if pack::is_full(&self.frames) { self.flush() } else { Ok(()) }
    }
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

    fn flush(&mut self) -> Result<()> {
        self.frames.extend(self.batch.take().map(|rest| rest.seal(Batch::QUICK)));
        self.pins.add(&self.frames)?;
        self.added_bytes +=
            self.frames.drain(..).map(|frame| frame.bytes.len() as u64).sum::<u64>();
        self.unwritten.clear();
        Ok(())
    }
}
