//! Divides a file into stretches that can be gathered apart, and puts each together.

use std::{ops::Range, sync::Arc};

use bytes::{BufMut, Bytes, BytesMut};

use super::{
    Chunk, Manifest,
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
    /// What it takes to gather this: its chunks, and the frames that they come in.
    pub(in crate::vm_state) fn memory(&self) -> u64 {
        2 * WINDOW_BYTES.min(self.span.end - self.span.start)
    }
}

/// The windows of one file, in order.
pub(in crate::vm_state) struct Windows {
    manifest: Arc<Manifest>,
    file: usize,
    /// The next run, and how many of its items are done.
    run: usize,
    done: u64,
    chunk: usize,
    offset: u64,
}

impl Windows {
    pub(in crate::vm_state) fn new(manifest: Arc<Manifest>, file: usize) -> Self {
        let earlier = manifest.files[..file].iter().flat_map(|layout| &layout.runs);
        let chunk = earlier.filter(|run| run.has_chunks()).map(|run| run.count as usize).sum();
        Self { manifest, file, run: 0, done: 0, chunk, offset: 0 }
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
        let start = self.offset;
        let first = self.chunk;
        let mut runs = Vec::new();
        let mut held = 0;
        let has_room = |held, items| held < WINDOW_BYTES && items < WINDOW_ITEMS;
        while has_room(held, runs.len() + self.chunk - first)
            && let Some(run) = self.manifest.files[self.file].runs.get(self.run)
        {
            let mut part = Run { count: 0, header: run.header_of(self.done), ..*run };
            if run.kind == Kind::Zeros {
                part.count = run.count;
                self.done = run.count;
                self.offset += run.count;
            }
            while self.done < run.count && has_room(held, runs.len() + self.chunk - first) {
                let chunk = run.has_chunks().then(|| self.manifest.chunks[self.chunk].len);
                let size = run.overhead() + u64::from(chunk.unwrap_or(0));
                self.chunk += usize::from(chunk.is_some());
                held += size;
                self.offset += size;
                part.count += 1;
                self.done += 1;
            }
            runs.push(part);
            if self.done == run.count {
                self.run += 1;
                self.done = 0;
            }
        }
        (!runs.is_empty()).then_some(Window {
            span: start..self.offset,
            chunks: first..self.chunk,
            runs,
        })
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
    /// What is left once `skip` has been taken off the front.
    fn after(self, skip: &mut u64) -> Option<Self> {
        let len = match &self {
            Self::Data(bytes) => bytes.len() as u64,
            Self::Zeros(count) => *count,
        };
        let skipped = len.min(*skip);
        *skip -= skipped;
        (skipped < len).then(|| match self {
            Self::Data(bytes) => Self::Data(bytes.slice(skipped as usize..)),
            Self::Zeros(_) => Self::Zeros(len - skipped),
        })
    }
}
