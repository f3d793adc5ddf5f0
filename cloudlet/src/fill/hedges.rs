//! The order in which the waiters at a fill may send hedges, which are requests of their own.

use std::{
    sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst},
    time::Duration,
};

use tokio::{sync::Notify, time::timeout};

use crate::Request;

/// How much longer each waiter waits than the one before it.
const STEP: Duration = Duration::from_millis(600);

/// The longest wait of a request that may be a long poll itself, since the hedges before it may
/// all be long polls too.
const POLL_WAIT: Duration = Duration::from_millis(800);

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
    wait: Duration,
}

impl Hedges {
    pub(crate) fn queue(&self, request: &Request) -> Turn<'_> {
        let in_line = STEP * (self.queued.fetch_add(1, SeqCst) + 1);
        let may_be_poll = request.is_personal() && !is_for_file(request);
        Turn { hedges: self, wait: if may_be_poll { in_line.min(POLL_WAIT) } else { in_line } }
    }
}

impl Turn<'_> {
    pub(crate) async fn wait(&self) {
        let released = self.hedges.released.notified();
        if !self.hedges.is_released.load(SeqCst) {
            _ = timeout(self.wait, released).await;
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

/// Whether a request shows that it is for a download, or for a part of a page.
fn is_for_file(request: &Request) -> bool {
    let starts_with = |name: &str, kinds: &[&str]| {
        let value = request.headers.get(name).map_or(&[][..], |value| value.as_bytes());
        kinds.iter().any(|kind| value.starts_with(kind.as_bytes()))
    };
    request.range.is_some()
        || starts_with("sec-fetch-dest", &["image", "script", "style", "font", "audio", "video"])
        || starts_with("accept", &["image/", "audio/", "video/", "text/css"])
}
