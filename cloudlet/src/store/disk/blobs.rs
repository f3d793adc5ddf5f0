//! The data file: reads and writes checksummed blobs. A call blocks unless it says otherwise.

use std::{
    fs::File,
    io,
    os::unix::fs::FileExt,
    sync::atomic::{AtomicBool, Ordering},
};

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, fallocate};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    record::{Blob, Extent},
    space::{GRAIN, Space},
};
use crate::{machine::read_if_cached, types::SLICE};

/// What one blob adds to the catalog, whose pages are about half full.
const CATALOG_SHARE: u64 = 96;

const SMALLEST_PUNCH: u64 = 16 * 1024;

pub(in crate::store) struct Blobs {
    file: File,
    capacity: u64,
    space: Mutex<Space>,
    writable: AtomicBool,
    failing: AtomicBool,
    has_freed: AtomicBool,
}

impl Blobs {
    pub(super) fn new(file: File, capacity: u64) -> io::Result<Self> {
        if file.metadata()?.len() > capacity {
            file.set_len(capacity)?;
        }
        let space = Mutex::new(Space::new(capacity));
        Ok(Self {
            file,
            capacity,
            space,
            writable: false.into(),
            failing: false.into(),
            has_freed: true.into(),
        })
    }

    pub(in crate::store) fn capacity(&self) -> u64 {
        self.capacity
    }

    /// Whether the last write failed.
    pub(in crate::store) fn is_failing(&self) -> bool {
        self.failing.load(Ordering::Relaxed)
    }

    /// What a blob of `len` bytes takes of the capacity.
    pub(in crate::store) fn footprint(len: u64) -> u64 {
        len.next_multiple_of(GRAIN) + CATALOG_SHARE
    }

    /// To be called once every blob of the earlier run has been claimed.
    pub(in crate::store) fn allow_writes(&self) {
        self.writable.store(true, Ordering::Release);
    }

    /// Marks a blob of an earlier run as in use, unless its space is not there to be had.
    pub(in crate::store) fn claim(&self, blob: &Blob) -> bool {
        if blob.len() > SLICE {
            return false;
        }
        let mut space = self.space.lock();
        let claimed = blob.extents.iter().take_while(|&&extent| space.claim(extent)).count();
        if claimed < blob.extents.len() {
            blob.extents[..claimed].iter().for_each(|&extent| space.release(extent));
        }
        claimed == blob.extents.len()
    }

    pub(in crate::store) fn free(&self, blob: &Blob) {
        self.has_freed.store(true, Ordering::Relaxed);
        let mut space = self.space.lock();
        blob.extents.iter().for_each(|&extent| space.release(extent));
    }

    /// Gives the larger holes back to the file system, if anything has been freed.
    pub(in crate::store) fn punch_holes(&self) {
        if !(self.writable.load(Ordering::Acquire) && self.has_freed.swap(false, Ordering::Relaxed))
        {
            return;
        }
        let mut from = 0;
        // Locked for each, so that nothing is written into it meanwhile.
        while let space = self.space.lock()
            && let Some(hole) = space.hole_from(from, SMALLEST_PUNCH)
        {
            if hole.end + GRAIN > self.capacity {
                _ = self
                    .file
                    .metadata()
                    .and_then(|now| self.file.set_len(now.len().min(hole.start)));
            } else {
                let how = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                _ = fallocate(&self.file, how, hole.start, hole.end - hole.start);
            }
            from = hole.end;
        }
    }

    /// `None` if there is no room, or the disk fails. The next write tries again.
    pub(in crate::store) fn write(&self, bytes: &[u8]) -> Option<Blob> {
        if !self.writable.load(Ordering::Acquire) {
            return None;
        }
        let extents = self.space.lock().take(bytes.len().try_into().ok()?)?;
        let blob = Blob { extents, checksum: xxh3_64(bytes) };
        let written =
            pieces(&blob).try_for_each(|(at, span)| self.file.write_all_at(&bytes[span], at));
        let was_failing = self.failing.swap(written.is_err(), Ordering::Relaxed);
        match written {
            Ok(()) if was_failing => tracing::info!("the disk takes writes again"),
            Ok(()) => {}
            Err(error) => {
                if !was_failing {
                    tracing::warn!(%error, "cannot write to the disk; new objects stay in RAM");
                }
                self.free(&blob);
                return None;
            }
        }
        Some(blob)
    }

    /// Does not block, and so gives `None` unless the page cache has the right bytes.
    pub(in crate::store) fn read_at_once(&self, blob: &Blob) -> Option<Bytes> {
        let mut bytes = vec![0; blob.len() as usize];
        let is_read =
            pieces(blob).all(|(at, span)| read_if_cached(&self.file, &mut bytes[span], at));
        (is_read && xxh3_64(&bytes) == blob.checksum).then(|| bytes.into())
    }

    /// `None` if the bytes cannot be read, or are not the ones that were written.
    pub(in crate::store) fn read(&self, blob: &Blob, mut bytes: Vec<u8>) -> Option<Bytes> {
        bytes.resize(blob.len() as usize, 0);
        match pieces(blob).try_for_each(|(at, span)| self.file.read_exact_at(&mut bytes[span], at))
        {
            Ok(()) if xxh3_64(&bytes) == blob.checksum => return Some(bytes.into()),
            Ok(()) => tracing::warn!("dropped stored data that fails its checksum"),
            Err(error) => tracing::warn!(%error, "dropped stored data that cannot be read"),
        }
        None
    }
}

/// Each extent's offset in the file, with its place in the blob.
fn pieces(blob: &Blob) -> impl Iterator<Item = (u64, std::ops::Range<usize>)> {
    blob.extents.iter().scan(0, |end, &Extent { offset, len }| {
        let start = std::mem::replace(end, *end + len as usize);
        Some((offset, start..*end))
    })
}
