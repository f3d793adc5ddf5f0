//! Finds any bytes of a file in its manifest, in time that does not grow with their offset.

use std::{iter::from_fn, ops::Range};

use super::{Manifest, Window, cursor::Cursor, manifest::Kind};

/// The most runs and chunks between two marks.
const MARK_EVERY: usize = 128;

/// Shorter runs of zeros are not worth knowing as holes.
const MIN_HOLE: u64 = 256 * 1024;
const MAX_HOLES: usize = 8192;

/// Belongs to the manifest that it was made of, which its calls must be given.
pub(in crate::vm_state) struct Index(Vec<FileIndex>);

struct FileIndex {
    /// Starts with the start of the file.
    marks: Vec<Cursor>,
    holes: Vec<Range<u64>>,
}

impl Index {
    pub(in crate::vm_state) fn of(manifest: &Manifest) -> Self {
        Self((0..manifest.files.len()).map(|file| FileIndex::of(manifest, file)).collect())
    }

    /// The least window that has those bytes of `range` which are in the file.
    pub(in crate::vm_state) fn window(
        &self,
        manifest: &Manifest,
        file: usize,
        range: Range<u64>,
    ) -> Window {
        let marks = &self.0[file].marks;
        let mut start = marks[marks.partition_point(|mark| mark.offset <= range.start) - 1];
        start.seek(manifest, range.start);
        let mut end = start;
        let runs = from_fn(|| end.take(manifest, range.end, usize::MAX)).collect();
        Window::between(start, end, runs)
    }

    /// The file's longest runs of zeros, in order.
    pub(in crate::vm_state) fn holes(&self, file: usize) -> &[Range<u64>] {
        &self.0[file].holes
    }
}

impl FileIndex {
    fn of(manifest: &Manifest, file: usize) -> Self {
        let mut cursor = Cursor::at_start(manifest, file);
        let mut marks = vec![cursor];
        let mut holes = Vec::new();
        let mut unmarked = 0;
        while let Some(run) = cursor.take(manifest, u64::MAX, MARK_EVERY - unmarked) {
            if run.kind == Kind::Zeros && run.count >= MIN_HOLE {
                holes.push(cursor.offset - run.count..cursor.offset);
            }
            unmarked += if run.has_chunks() { run.count as usize } else { 1 };
            if unmarked == MARK_EVERY {
                marks.push(cursor);
                unmarked = 0;
            }
        }
        holes.sort_unstable_by_key(|hole| std::cmp::Reverse(hole.end - hole.start));
        holes.truncate(MAX_HOLES);
        holes.sort_unstable_by_key(|hole| hole.start);
        Self { marks, holes }
    }
}
