//! Reads some bytes of a file, and fetches only the chunks that those need.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;

use crate::{
    limits::{Charge, TransferMemory, with_guard},
    vm_state::{
        Fault, Part,
        error::Result,
        format::{Index, Window},
        node::{
            gather::{ChunkSet, ChunkSource, Gatherer},
            limits::{Cores, unneeded_memory},
            wire::Urgency,
        },
    },
};

/// What peers send for a shorter read is not stored. It would make a pack of each page.
const WORTH_A_PACK: u64 = 256 * 1024;

pub(super) struct Reader {
    pub(super) gatherer: Gatherer,
    pub(super) index: Index,
    pub(super) memory: Arc<TransferMemory>,
    pub(super) cores: Cores,
}

impl Reader {
    /// `range` must be within the file.
    pub(super) async fn read(
        self: &Arc<Self>,
        file: usize,
        range: Range<u64>,
        urgency: Urgency,
    ) -> Result<Bytes> {
        let window = Arc::new(self.index.window(&self.gatherer.manifest, file, range.clone()));
        let charge = self.charge(window.memory(), urgency).await;
        let read = Read { reader: self.clone(), window, range };
        let local = read.clone();
        let bytes = match self.cores.run(move || local.locally()).await? {
            Ok(bytes) => bytes,
            Err(mut set) => {
                self.gatherer.complete(&mut set, read.window.chunks.clone(), urgency).await?;
                self.cores.run(move || read.render(set)).await?
            }
        };
        Ok(with_guard(bytes, charge))
    }

    async fn charge(&self, bytes: u64, urgency: Urgency) -> Charge {
        if urgency == Urgency::Transfer {
            return unneeded_memory(&self.memory, bytes).await;
        }
        // A reader who waits does not stand in line behind transfers, if that can be helped.
        match self.memory.overdraw(bytes) {
            Some(charge) => charge,
            None => self.memory.reserve(bytes).await,
        }
    }
}

#[derive(Clone)]
struct Read {
    reader: Arc<Reader>,
    window: Arc<Window>,
    range: Range<u64>,
}

impl Read {
    /// The bytes if this node has all of their chunks, and else the chunks that it has. Blocks.
    fn locally(&self) -> Result<std::result::Result<Bytes, ChunkSet>> {
        let set = self.reader.gatherer.read_local(self.window.chunks.clone());
        Ok(if set.is_complete() { Ok(self.render(set)?) } else { Err(set) })
    }

    /// Stores what has been fetched, and puts the bytes together. Blocks.
    fn render(&self, mut set: ChunkSet) -> Result<Bytes> {
        let gatherer = &self.reader.gatherer;
        let len = self.range.end - self.range.start;
        set.frames.retain(|(_, source)| *source == ChunkSource::Origin || len >= WORTH_A_PACK);
        let parts = gatherer.render(&self.window, self.range.start, set)?;
        let short = || Fault::Damaged.because("the file is shorter than its record says");
        Some(Part::join(&parts, len as usize))
            .filter(|bytes| bytes.len() as u64 == len)
            .ok_or_else(short)
    }
}
