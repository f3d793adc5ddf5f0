//! A place in a file of a manifest, and the steps from one place to the next.

use super::{Layout, Manifest, manifest::Run};

/// Stands between two items: chunks, zero bytes or QEMU's records.
#[derive(Clone, Copy)]
pub(super) struct Cursor {
    file: usize,
    /// The next run, and how many of its items are behind.
    run: usize,
    done: u64,
    /// The place in the manifest of the next chunk.
    pub(super) chunk: usize,
    pub(super) offset: u64,
}

impl Cursor {
    pub(super) fn at_start(manifest: &Manifest, file: usize) -> Self {
        let chunk = manifest.files[..file].iter().map(Layout::chunk_count).sum();
        Self { file, run: 0, done: 0, chunk, offset: 0 }
    }

    /// What is left of the run that it is in. `None` at the end of the file.
    pub(super) fn run(&self, manifest: &Manifest) -> Option<Run> {
        let run = manifest.files[self.file].runs.get(self.run)?;
        Some(Run { count: run.count - self.done, header: run.header_of(self.done), ..*run })
    }

    /// Steps over the items of one run that start before `end`, with at most `max_chunks` chunks.
    /// Returns them, if there are any.
    pub(super) fn take(&mut self, manifest: &Manifest, end: u64, max_chunks: usize) -> Option<Run> {
        let run = self.run(manifest).filter(|_| self.offset < end)?;
        let (count, size) = if run.has_chunks() {
            let chunks =
                manifest.chunks[self.chunk..].iter().take(max_chunks.min(run.count as usize));
            let mut size = 0;
            let count = chunks.take_while(|chunk| {
                let starts_before = self.offset + size < end;
                size += u64::from(starts_before) * (run.overhead() + u64::from(chunk.len));
                starts_before
            });
            (count.count() as u64, size)
        } else {
            let count = run.count.min((end - self.offset).div_ceil(run.overhead()));
            (count, count * run.overhead())
        };
        self.step(&run, count, size);
        Some(Run { count, ..run })
    }

    /// Moves on to the item that has the byte at `offset`, or to the end of the file.
    pub(super) fn seek(&mut self, manifest: &Manifest, offset: u64) {
        while let Some(run) = self.run(manifest) {
            let (most, item) = match run.has_chunks() {
                true => (1, run.overhead() + u64::from(manifest.chunks[self.chunk].len)),
                false => (run.count, run.overhead()),
            };
            match (offset - self.offset).checked_div(item).unwrap_or(1).min(most) {
                0 => break,
                count => self.step(&run, count, count * item),
            }
        }
    }

    /// Steps over `count` items of `rest`, which is what is left of the run.
    fn step(&mut self, rest: &Run, count: u64, size: u64) {
        self.offset += size;
        self.chunk += if rest.has_chunks() { count as usize } else { 0 };
        self.done += count;
        if count == rest.count {
            self.run += 1;
            self.done = 0;
        }
    }
}
