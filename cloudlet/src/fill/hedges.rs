//! The order in which the waiters at a fill may send hedges, which are requests of their own.

use std::{
    sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst},
    time::Duration,
};

use tokio::{sync::Notify, time::timeout};

/// How much longer each waiter waits than the one before it.
const STEP: Duration = Duration::from_millis(600);

/// The waiters at one fill that may send a hedge.
#[derive(Default)]
pub(crate) struct Hedges {
    queued: AtomicU32,
    is_released: AtomicBool,
    released: Notify,
}

/// A place among them, until it is dropped.
pub(crate) struct Turn<'a> {
    hedges: &'a Hedges,
    place: u32,
}

impl Hedges {
    pub(crate) fn queue(&self) -> Turn<'_> {
        Turn { hedges: self, place: self.queued.fetch_add(1, SeqCst) + 1 }
    }
}

impl Turn<'_> {
    pub(crate) async fn wait(&self) {
        let released = self.hedges.released.notified();
        if !self.hedges.is_released.load(SeqCst) {
            _ = timeout(STEP * self.place, released).await;
        }
    }

    /// Ends the wait of all the others.
    pub(crate) fn release_all(&self) {
        self.hedges.is_released.store(true, SeqCst);
        self.hedges.released.notify_waiters();
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.hedges.queued.fetch_sub(1, SeqCst);
    }
}
