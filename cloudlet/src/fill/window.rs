//! The part of a body that is in flight, shared between a fill and its readers.
//!
//! It holds the slice that is arriving and the one before, whatever the size of the body or the
//! number of readers. A reader that is further behind reads from the store.

use std::{collections::HashMap, ops::Range, pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, timeout},
};

use super::budget::SMALL_COPY;
use crate::Error;

/// How long, in all, slow readers may keep a fast one waiting before they are left behind.
const MAX_WAIT: Duration = Duration::from_secs(2);

pub(super) struct Window {
    state: Mutex<State>,
    arrived: Notify,
    consumed: Notify,
}

#[derive(Default)]
struct State {
    /// The bytes that the fill will bring.
    span: Range<u64>,
    /// Where `open` starts, and so where `sealed` ends.
    boundary: u64,
    sealed: Bytes,
    open: Vec<u8>,
    end: Option<Result<(), Error>>,
    /// Where each reader is.
    taps: HashMap<u64, u64>,
    next_tap: u64,
    waited: Duration,
}

impl State {
    fn held(&self) -> Range<u64> {
        self.boundary - self.sealed.len() as u64..self.boundary + self.open.len() as u64
    }
}

/// What a reader finds at its position.
pub(crate) enum Read {
    /// It keeps the whole of a slice alive.
    Slice(Bytes),
    Copy(Bytes),
    /// The window has moved on, or will never get there.
    Elsewhere,
    /// The fill has ended well, before this position.
    Ended,
    Failed(Error),
}

impl Window {
    pub(super) fn new() -> Self {
        Self { state: Mutex::default(), arrived: Notify::new(), consumed: Notify::new() }
    }

    pub(super) fn tap(self: &Arc<Self>) -> Tap {
        let mut state = self.state.lock();
        let id = state.next_tap;
        state.next_tap += 1;
        state.taps.insert(id, 0);
        Tap { window: self.clone(), id }
    }

    /// The bytes that can be read now, unless the fill has failed.
    pub(super) fn held(&self) -> Option<Range<u64>> {
        let state = self.state.lock();
        (!matches!(state.end, Some(Err(_)))).then(|| state.held())
    }

    pub(super) fn begin(&self, span: Range<u64>) {
        let mut state = self.state.lock();
        state.boundary = span.start;
        state.span = span;
    }

    /// Takes bytes off the front of `chunk`, up to the next multiple of `width`. True if that
    /// completes the open slice, which must be sealed before any more is pushed.
    pub(super) fn push(&self, chunk: &mut Bytes, width: u64, length_is_known: bool) -> bool {
        let mut state = self.state.lock();
        let limit = state.span.end.min((state.boundary / width + 1) * width);
        let room = (limit - state.held().end) as usize;
        if length_is_known {
            state.open.reserve_exact(room);
        }
        let bytes = chunk.split_to(room.min(chunk.len()));
        state.open.extend_from_slice(&bytes);
        drop(state);
        self.arrived.notify_waiters();
        bytes.len() == room
    }

    /// Closes the open slice, which displaces the one before. Returns it, with its offset.
    pub(super) fn seal(&self) -> (u64, Bytes) {
        let mut state = self.state.lock();
        let offset = state.boundary;
        let slice = std::mem::take(&mut state.open).into_boxed_slice();
        state.boundary += slice.len() as u64;
        state.sealed = slice.into();
        (offset, state.sealed.clone())
    }

    /// Lets go of the sealed slice, which the store has, unless somebody is reading it.
    pub(super) fn release_sealed(&self) {
        let mut state = self.state.lock();
        let sealed = state.held().start..state.boundary;
        if !state.taps.values().any(|at| sealed.contains(at)) {
            state.sealed = Bytes::new();
        }
    }

    /// Waits until the readers are done with the sealed slice: the backpressure on a body that
    /// is not being stored. False if no reader is left.
    pub(super) async fn wait_for_readers(&self) -> bool {
        loop {
            let mut consumed = pin!(self.consumed.notified());
            consumed.as_mut().enable();
            let wait_left = {
                let mut state = self.state.lock();
                let held = state.held();
                if state.sealed.is_empty() || state.taps.values().all(|&at| at >= state.boundary) {
                    return !state.taps.is_empty();
                }
                let starving = state.taps.values().any(|&at| at >= held.end);
                if starving && state.waited >= MAX_WAIT {
                    let boundary = state.boundary;
                    state.taps.retain(|_, &mut at| at >= boundary);
                    state.waited = Duration::ZERO;
                    return true;
                }
                starving.then(|| MAX_WAIT - state.waited)
            };
            let Some(wait) = wait_left else {
                consumed.await;
                continue;
            };
            let since = Instant::now();
            _ = timeout(wait, consumed).await;
            self.state.lock().waited += since.elapsed();
        }
    }

    pub(super) async fn finished(&self) {
        loop {
            let arrived = self.arrived.notified();
            if self.state.lock().end.is_some() {
                return;
            }
            arrived.await;
        }
    }

    /// Ends the fill. Only the first call counts.
    pub(super) fn finish(&self, end: Result<(), Error>) {
        self.state.lock().end.get_or_insert(end);
        self.arrived.notify_waiters();
    }
}

/// One reader's hold on a window.
pub(crate) struct Tap {
    window: Arc<Window>,
    id: u64,
}

impl Tap {
    /// The bytes from `at` on, as soon as there are any. All before `at` counts as consumed.
    pub(crate) async fn read(&self, at: u64) -> Read {
        loop {
            let mut arrived = pin!(self.window.arrived.notified());
            arrived.as_mut().enable();
            if let Some(read) = self.try_read(at) {
                return read;
            }
            arrived.await;
        }
    }

    fn try_read(&self, at: u64) -> Option<Read> {
        let mut state = self.window.state.lock();
        if let Some(position) = state.taps.get_mut(&self.id) {
            *position = at;
            self.window.consumed.notify_one();
        }
        let held = state.held();
        Some(if at < held.start || at >= state.span.end {
            Read::Elsewhere
        } else if at < state.boundary {
            Read::Slice(state.sealed.slice((at - held.start) as usize..))
        } else if at < held.end {
            let rest = &state.open[(at - state.boundary) as usize..];
            Read::Copy(Bytes::copy_from_slice(&rest[..rest.len().min(SMALL_COPY)]))
        } else {
            state.end.clone()?.map_or_else(Read::Failed, |()| Read::Ended)
        })
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.window.state.lock().taps.remove(&self.id);
        self.window.consumed.notify_one();
    }
}
