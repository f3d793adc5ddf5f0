//! Bounds the transfers that a node runs, and the threads that they take.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::sleep,
};

use crate::{
    limits::{Charge, TransferMemory},
    machine::spawn_blocking,
    vm_state::{Fault, error::Result},
};

/// Admits the transfers of one kind. Each kind has a limit of its own, so that stalled pulls cannot
/// keep a push from making its second copy.
#[derive(Clone)]
pub(super) struct Transfers {
    kind: &'static str,
    most: usize,
    room: Arc<Semaphore>,
}

impl Transfers {
    pub(super) fn new(kind: &'static str, most: usize) -> Self {
        Self { kind, most, room: Semaphore::new(most).into() }
    }

    /// Fails at once if the node is too busy.
    pub(super) fn admit(&self) -> Result<OwnedSemaphorePermit> {
        let Self { kind, most, room } = self;
        let busy = |_| Fault::NoRoom.because(format_args!("the node has {most} {kind} under way"));
        room.clone().try_acquire_owned().map_err(busy)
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

/// Waits until there is memory to spare. Work that may wait long for the link takes no other, so
/// that in an outage it cannot leave clients without.
pub(super) async fn unneeded_memory(memory: &Arc<TransferMemory>, bytes: u64) -> Charge {
    loop {
        if let Some(charge) = memory.spare(bytes.min(memory.total() / 4)) {
            return charge;
        }
        sleep(Duration::from_millis(20)).await;
    }
}

/// Runs work that mostly waits for the disk.
pub(super) async fn on_disk<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    spawn_blocking(work).await.map_err(|error| Fault::Unavailable.because(error))?
}
