//! Shares a node's room for misses among origins and clients.

use std::{future::pending, pin::pin, sync::Arc, time::Duration};

use tokio::{
    sync::{Mutex, Notify, Semaphore, SemaphorePermit},
    time::sleep,
};

use crate::{
    Error, Key, Request,
    limits::{FetchPlace, FetchQuota, SMALL_BODY, TransferMemory},
};

const MAX_FILLS: usize = 4096;

/// The clients' requests that may wait for the head of a reply. Many can wait for one fill.
const MAX_MISSES: usize = 12 * 1024;

/// A reply's buffers are charged only once its head has come. So while memory is short, only so
/// many fills at a time may be about to get theirs.
const TURNS: u32 = 64;
const TURNS_IF_SHORT: u32 = 8;

/// A fill that has waited for its head so long gives up its turn, so a slow origin holds up nobody.
const LONGEST_TURN: Duration = Duration::from_millis(20);

pub(crate) struct Admission {
    fills: FetchQuota,
    misses: FetchQuota,
    /// A client has wanted a fill from an origin that is crowded.
    crowded: Notify,
    memory: Arc<TransferMemory>,
    line: Mutex<()>,
    turns: Semaphore,
}

/// The right to send a fill's request.
pub(crate) struct Turn<'a>(Option<SemaphorePermit<'a>>);

impl Turn<'_> {
    /// Keeps the turn until it is over or this is dropped. Never returns.
    pub(crate) async fn keep<T>(self) -> T {
        if let Some(_permit) = self.0 {
            sleep(LONGEST_TURN).await;
        }
        pending().await
    }
}

impl Admission {
    pub(super) fn new(memory: Arc<TransferMemory>) -> Self {
        Self {
            fills: FetchQuota::new(MAX_FILLS),
            misses: FetchQuota::new(MAX_MISSES),
            crowded: Notify::new(),
            memory,
            line: Mutex::new(()),
            turns: Semaphore::new(TURNS as usize),
        }
    }

    pub(crate) fn admit_miss(&self, request: &Request) -> Result<FetchPlace, Error> {
        self.misses.take(request.key.root(), request.client, false)
    }

    pub(super) fn admit_fill(&self, request: &Request) -> Result<FetchPlace, Error> {
        let is_background = request.purpose.is_background();
        let place = self.fills.take(request.key.root(), request.client, is_background);
        if !is_background && self.is_crowded(&request.key) {
            self.crowded.notify_waiters();
        }
        place
    }

    /// Waits until the budget can take another reply, unless the fill is one of a few.
    pub(super) async fn turn(&self, place: &FetchPlace) -> Turn<'_> {
        if place.is_modest() {
            return Turn(None);
        }
        let _first = self.line.lock().await;
        let mut weight = 1;
        if !self.memory.has_spare(0) {
            drop(self.memory.reserve(SMALL_BODY).await);
            weight = TURNS / TURNS_IF_SHORT;
        }
        let permit = self.turns.acquire_many(weight).await.ok();
        Turn(permit)
    }

    pub(crate) fn fills(&self) -> usize {
        self.fills.taken()
    }

    /// Whether the origin of `key` has more fills than the node has room left.
    pub(crate) fn is_crowded(&self, key: &Key) -> bool {
        self.fills.is_crowded(key.root())
    }

    /// Returns once a fill of `key` that nobody waits for has to make room for clients.
    pub(super) async fn crowds_out(&self, key: &Key) {
        loop {
            let mut crowded = pin!(self.crowded.notified());
            crowded.as_mut().enable();
            if self.is_crowded(key) {
                return;
            }
            crowded.await;
        }
    }
}
