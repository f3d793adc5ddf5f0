//! Bounds the transfers that a node runs, and the threads that they take.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{
    machine::spawn_blocking,
    vm_state::{Fault, error::Result},
};

/// The most pushes, pulls and copies at a time.
const MAX_TRANSFERS: usize = 64;

/// Admits pushes, pulls and copies.
#[derive(Clone)]
pub(super) struct Transfers(Arc<Semaphore>);

/// Counts as one of the node's transfers until it is dropped.
pub(super) struct TransferPermit {
    /// How many transfers were under way when this one was admitted, including itself.
    pub(super) under_way: usize,
    _permit: OwnedSemaphorePermit,
}

impl Transfers {
    pub(super) fn new() -> Self {
        Self(Semaphore::new(MAX_TRANSFERS).into())
    }

    /// Fails at once if the node is too busy.
    pub(super) fn admit(&self) -> Result<TransferPermit> {
        let busy = |_| {
            Fault::NoRoom.because(format_args!("the node has {MAX_TRANSFERS} transfers under way"))
        };
        let permit = self.0.clone().try_acquire_owned().map_err(busy)?;
        Ok(TransferPermit {
            under_way: MAX_TRANSFERS - self.0.available_permits(),
            _permit: permit,
        })
    }
}

/// Runs hashing and compression on only a few threads at a time, to leave the others for hits.
#[derive(Clone)]
pub(super) struct Cores(Arc<Semaphore>);

impl Cores {
    pub(super) fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from).clamp(2, 8);
        Self(Semaphore::new(cores).into())
    }

    /// Runs work that keeps a core busy.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let permit = self.0.clone().acquire_owned().await;
        on_disk(move || {
            let _permit = permit;
            work()
        })
        .await
    }
}

/// Runs work that mostly waits for the disk.
pub(super) async fn on_disk<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    spawn_blocking(work).await.map_err(|error| Fault::Unavailable.because(error))?
}
