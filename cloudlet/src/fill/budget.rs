//! Bounds the memory that slow readers can hold on to.
//!
//! A reader that is handed a slice keeps all of it alive until its client has taken the last byte.
//! So only a few slices are out at a time, and any other reader gets small copies.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const SLICES: usize = 8;

/// What a reader gets at a time while the budget is spent.
pub(super) const SMALL_COPY: usize = 64 * 1024;

pub(crate) struct SliceBudget(Arc<Semaphore>);

struct Lent {
    bytes: Bytes,
    _permit: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl SliceBudget {
    pub(super) fn new() -> Self {
        Self(Semaphore::new(SLICES).into())
    }

    /// A permit to hold so many slices, until it is dropped.
    pub(super) fn take(&self, slices: u32) -> Option<OwnedSemaphorePermit> {
        self.0.clone().try_acquire_many_owned(slices).ok()
    }

    /// All of `bytes`, or else a copy of their start.
    pub(crate) fn lend(&self, bytes: Bytes) -> Bytes {
        match self.take(1) {
            Some(_permit) => Bytes::from_owner(Lent { bytes, _permit }),
            None => Bytes::copy_from_slice(&bytes[..bytes.len().min(SMALL_COPY)]),
        }
    }
}
