//! Divides a file into stretches that can be gathered apart, and puts each together.

use std::{ops::Range, sync::Arc};

use bytes::{BufMut, Bytes, BytesMut};

use super::{
    Chunk, Manifest,
    cursor::Cursor,
    manifest::{Kind, Run},
};

/// What a window holds, not counting zeros.
const WINDOW_BYTES: u64 = 2 << 20;
const WINDOW_ITEMS: usize = 4096;

/// Bytes of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Part {
    /// These.
    Data(Bytes),
    /// So many that are zero.
    Zeros(u64),
}

/// A stretch of a file.
pub(in crate::vm_state) struct Window {
    /// Where it is in the file.
    pub(in crate::vm_state) span: Range<u64>,
    /// Its chunks' places in the manifest.
    pub(in crate::vm_state) chunks: Range<usize>,
    runs: Vec<Run>,
}

impl Window {
    pub(super) fn between(start: Cursor, end: Cursor, runs: Vec<Run>) -> Self {
        Self { span: start.offset..end.offset, chunks: start.chunk..end.chunk, runs }
    }

    /// What it takes to gather this: its chunks, and the frames that they come in.
    pub(in crate::vm_state) fn memory(&self) -> u64 {
        2 * WINDOW_BYTES.min(self.span.end - self.span.start)
    }
}

/// The windows of one file, in order.
pub(in crate::vm_state) struct Windows {
    manifest: Arc<Manifest>,
    cursor: Cursor,
}

impl Windows {
    pub(in crate::vm_state) fn new(manifest: Arc<Manifest>, file: usize) -> Self {
        Self { cursor: Cursor::at_start(&manifest, file), manifest }
    }

    /// The windows of every file, one file after another.
    pub(in crate::vm_state) fn of_all_files(
        manifest: Arc<Manifest>,
    ) -> impl Iterator<Item = Window> {
        (0..manifest.files.len()).flat_map(move |file| Self::new(manifest.clone(), file))
    }
}

impl Iterator for Windows {
    type Item = Window;

    fn next(&mut self) -> Option<Window> {
        let Self { manifest, cursor } = self;
        let start = *cursor;
        let mut runs = Vec::new();
        let mut end = start.offset + WINDOW_BYTES;
        while let Some(room) = WINDOW_ITEMS.checked_sub(runs.len() + cursor.chunk - start.chunk)
            && room > 0
            && cursor.offset < end
        {
            end += cursor
                .run(manifest)
                .filter(|run| run.kind == Kind::Zeros)
                .map_or(0, |run| run.count);
            let Some(run) = cursor.take(manifest, end, room) else { break };
            runs.push(run);
        }
        (!runs.is_empty()).then(|| Window::between(start, *cursor, runs))
    }
}

impl Window {
    /// The window's bytes from `offset` in the file on. `None` unless `content` has every chunk.
    pub(in crate::vm_state) fn render<'a>(
        &self,
        manifest: &Manifest,
        offset: u64,
        content: impl Fn(&Chunk) -> Option<&'a [u8]>,
    ) -> Option<Vec<Part>> {
        let zeros: u64 =
            self.runs.iter().filter(|run| run.kind == Kind::Zeros).map(|run| run.count).sum();
        let mut data = BytesMut::with_capacity((self.span.end - self.span.start - zeros) as usize);
        let mut parts = Vec::new();
        let mut chunks = manifest.chunks[self.chunks.clone()].iter();
        for run in &self.runs {
            if run.kind == Kind::Zeros {
                parts.extend([Part::Data(data.split().freeze()), Part::Zeros(run.count)]);
                continue;
            }
            for item in 0..run.count {
                if run.kind != Kind::Chunks {
                    data.put_u64(run.header_of(item));
                }
                match run.has_chunks().then(|| chunks.next()).flatten() {
                    Some(chunk) => {
                        data.put(content(chunk).filter(|c| c.len() == chunk.len as usize)?)
                    }
                    None => data.put_u8(0),
                }
            }
        }
        parts.push(Part::Data(data.freeze()));
        let mut skip = offset.saturating_sub(self.span.start);
        Some(parts.into_iter().filter_map(|part| part.after(&mut skip)).collect())
    }
}

impl Part {
    pub(in crate::vm_state) fn size(&self) -> u64 {
        match self {
            Self::Data(bytes) => bytes.len() as u64,
            Self::Zeros(count) => *count,
        }
    }

    /// The first `len` bytes of `parts` in one piece. They must be small enough to hold in memory.
    pub(in crate::vm_state) fn join(parts: &[Self], len: usize) -> Bytes {
        if let [Self::Data(only)] = parts {
            return only.slice(..len.min(only.len()));
        }
        let mut bytes = BytesMut::with_capacity(len);
        for part in parts {
            let count = part.size().min((len - bytes.len()) as u64) as usize;
            match part {
                Self::Data(data) => bytes.put(&data[..count]),
                Self::Zeros(_) => bytes.put_bytes(0, count),
            }
        }
        bytes.freeze()
    }

    /// What is left once `skip` has been taken off the front.
    fn after(self, skip: &mut u64) -> Option<Self> {
        let len = self.size();
        let skipped = len.min(*skip);
        *skip -= skipped;
        (skipped < len).then(|| match self {
            Self::Data(bytes) => Self::Data(bytes.slice(skipped as usize..)),
            Self::Zeros(_) => Self::Zeros(len - skipped),
        })
    }
}
