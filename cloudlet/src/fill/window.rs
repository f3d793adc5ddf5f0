//! The part of a body that is in flight, shared between a fill and its readers.
//!
//! It holds the slice that is arriving and the one before, whatever the size of the body or the
//! number of readers. A reader that is further behind reads from the store.

use std::{
    ops::Range,
    pin::pin,
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use super::Demand;
use crate::{
    Awaited, Error,
    limits::{Charge, Shelf},
    types::SLICE,
};

/// How long, in all, slow readers may keep a fast one waiting before they are left behind.
const MAX_WAIT: Duration = Duration::from_secs(2);

pub(super) struct Window {
    state: Mutex<State>,
    arrived: Notify,
    /// The demand has changed.
    consumed: Notify,
    /// A reader has left.
    left: Notify,
    /// Set once the fill has ended.
    remains: OnceLock<Shelf<Remains>>,
}

/// What the window of a fill that has ended still holds. Dropping this frees it.
pub(super) struct Remains {
    window: Weak<Window>,
    _charge: Charge,
}

impl Drop for Remains {
    fn drop(&mut self) {
        self.window.upgrade().inspect(|window| window.discard());
    }
}

#[derive(Default)]
struct State {
    /// The bytes that the fill will bring.
    span: Range<u64>,
    /// When the head came.
    begun: Option<Instant>,
    /// Where `open` starts, and so where `sealed` ends.
    boundary: u64,
    sealed: Bytes,
    open: Vec<u8>,
    end: Option<Result<(), Error>>,
    /// The fill is giving up, and takes no more readers.
    is_closed: bool,
    demand: Demand,
    waited: Duration,
}

impl State {
    fn held(&self) -> Range<u64> {
        self.boundary - self.sealed.len() as u64..self.boundary + self.open.len() as u64
    }

    fn is_sealed_in_use(&self) -> bool {
        !self.sealed.is_empty() && self.demand.positions().any(|at| at < self.boundary)
    }

    /// Whether the rest will take less time than the head did, which was `asked` for then.
    fn is_nearly_finished(&self, asked: Instant) -> bool {
        let Some(begun) = self.begun else { return false };
        let round_trip = (begun - asked).as_secs_f64();
        let elapsed = begun.elapsed().as_secs_f64();
        let come = (self.held().end - self.span.start) as f64;
        let rest = (self.span.end - self.held().end) as f64;
        // The first bytes come with the head, and say nothing of the rate.
        rest == 0.0 || (elapsed >= round_trip / 2.0 && rest * elapsed <= come * round_trip)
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
        Self {
            state: Mutex::default(),
            arrived: Notify::new(),
            consumed: Notify::new(),
            left: Notify::new(),
            remains: OnceLock::new(),
        }
    }

    pub(super) fn tap(self: &Arc<Self>) -> Tap {
        Tap { id: self.state.lock().demand.add(), window: self.clone(), follower: None }
    }

    pub(super) fn with_demand<T>(&self, action: impl FnOnce(&mut Demand) -> T) -> T {
        action(&mut self.state.lock().demand)
    }

    fn change_demand(&self, change: impl FnOnce(&mut Demand)) {
        self.with_demand(change);
        self.consumed.notify_one();
    }

    /// Returns once the demand is as `wanted`. Only the fill's task may wait for that.
    pub(super) async fn until(&self, wanted: impl Fn(&Demand) -> bool) {
        while !self.with_demand(|demand| wanted(demand)) {
            self.consumed.notified().await;
        }
    }

    /// Returns once there is no reader. Unlike [`Window::until`], it sleeps while they only read.
    pub(super) async fn deserted(&self) {
        while self.with_demand(|demand| demand.has_readers()) {
            self.left.notified().await;
        }
    }

    /// Turns further readers away, unless the body `is_wanted`. True if it does. A request that
    /// joins at this moment is either counted or turned away, since it takes its tap first.
    pub(super) fn close_unless(&self, is_wanted: impl Fn(&Demand) -> bool) -> bool {
        let mut state = self.state.lock();
        state.is_closed = !is_wanted(&state.demand);
        state.is_closed
    }

    /// The bytes that can be read now, unless the fill has failed or is giving up.
    pub(super) fn held(&self) -> Option<Range<u64>> {
        let state = self.state.lock();
        (!state.is_closed && !matches!(state.end, Some(Err(_)))).then(|| state.held())
    }

    pub(super) fn has_come_whole(&self) -> bool {
        let state = self.state.lock();
        state.begun.is_some() && state.held().end == state.span.end
    }

    pub(super) fn begin(&self, span: Range<u64>) {
        let mut state = self.state.lock();
        state.begun = Some(Instant::now());
        state.boundary = span.start;
        state.demand.begin(span.start);
        state.span = span;
    }

    /// Takes bytes off the front of `chunk`, up to the next multiple of `width`. True if that
    /// completes the open slice, which must be sealed before any more is pushed.
    pub(super) fn push(&self, chunk: &mut Bytes, width: u64, length_is_known: bool) -> bool {
        let mut state = self.state.lock();
        let limit = state.span.end.min((state.boundary / width + 1) * width);
        let room = (limit - state.held().end) as usize;
        if length_is_known || width < SLICE {
            state.open.reserve_exact(room);
        }
        let bytes = chunk.split_to(room.min(chunk.len()));
        state.open.extend_from_slice(&bytes);
        let front = state.held().end;
        state.demand.move_front(front);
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

    /// A copy of the open slice, with its offset.
    pub(super) fn open(&self) -> (u64, Bytes) {
        let state = self.state.lock();
        (state.boundary, Bytes::copy_from_slice(&state.open))
    }

    /// Lets go of the sealed slice, which the store has, unless somebody is reading it.
    pub(super) fn release_sealed(&self) {
        let mut state = self.state.lock();
        let sealed = state.held().start..state.boundary;
        if !state.demand.positions().any(|at| sealed.contains(&at)) {
            state.sealed = Bytes::new();
        }
    }

    pub(super) fn bytes_held(&self) -> u64 {
        let held = self.state.lock().held();
        held.end - held.start
    }

    /// Keeps the bytes for the readers that are still to take them, until `shelf` is cleared.
    pub(super) fn keep_while_spare(self: &Arc<Self>, shelf: Shelf<Remains>, charge: Charge) {
        shelf.put(Remains { window: Arc::downgrade(self), _charge: charge }, 0);
        _ = self.remains.set(shelf);
    }

    /// Frees the bytes. Readers that lack them go to the store, or fetch them again.
    pub(super) fn discard(&self) {
        let mut state = self.state.lock();
        state.boundary = state.held().end;
        state.sealed = Bytes::new();
        state.open = Vec::new();
    }

    /// Whether a reader has yet to take some of the sealed slice.
    pub(super) fn is_sealed_in_use(&self) -> bool {
        self.state.lock().is_sealed_in_use()
    }

    /// Waits until the readers are done with the sealed slice: the backpressure on a body that
    /// is not being stored.
    pub(super) async fn wait_for_readers(&self) {
        loop {
            let mut consumed = pin!(self.consumed.notified());
            consumed.as_mut().enable();
            let wait_left = {
                let mut state = self.state.lock();
                let held = state.held();
                if !state.is_sealed_in_use() {
                    return;
                }
                let starving = state.demand.positions().any(|at| at >= held.end);
                if starving && state.waited >= MAX_WAIT {
                    let boundary = state.boundary;
                    state.demand.remove_behind(boundary);
                    state.waited = Duration::ZERO;
                    return;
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
        self.arrival(|state| state.end.is_some()).await;
    }

    /// Returns about one round trip before the end of a body that was `asked` for then.
    pub(super) async fn nearly_finished(&self, asked: Instant) {
        self.arrival(|state| state.end.is_some() || state.is_nearly_finished(asked)).await;
    }

    async fn arrival(&self, has_come: impl Fn(&State) -> bool) {
        loop {
            let arrived = self.arrived.notified();
            if has_come(&self.state.lock()) {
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
    follower: Option<AbortOnDropHandle<()>>,
}

impl Tap {
    /// Has this reader count as a client whenever its request is `awaited`.
    pub(super) fn follow(&mut self, awaited: Awaited) {
        let window = self.window.clone();
        let id = self.id;
        let set_client = move |is_client| window.with_demand(|it| it.set_client(id, is_client));
        let mut is_client = awaited.get();
        set_client(is_client);
        if !awaited.is_fixed() {
            self.follower = Some(AbortOnDropHandle::new(tokio::spawn(async move {
                loop {
                    is_client = !is_client;
                    awaited.wait_until(is_client).await;
                    set_client(is_client);
                }
            })));
        }
    }

    /// Has the fill go on to its end for the store, whether or not anybody reads.
    pub(super) fn want_for_store(&self) {
        self.window.change_demand(|demand| demand.is_for_store = true);
    }

    /// Waits for the end of the body, and reads nothing of it.
    pub(super) async fn skip_to_end(&self) {
        self.window.change_demand(|demand| demand.move_reader(self.id, u64::MAX));
        self.window.finished().await;
    }

    /// The bytes from `at` on, as soon as there are any. All before `at` counts as consumed.
    pub(crate) async fn read(&self, at: u64, largest_copy: usize) -> Read {
        loop {
            let mut arrived = pin!(self.window.arrived.notified());
            arrived.as_mut().enable();
            if let Some(read) = self.try_read(at, largest_copy) {
                return read;
            }
            arrived.await;
        }
    }

    fn try_read(&self, at: u64, largest_copy: usize) -> Option<Read> {
        let mut state = self.window.state.lock();
        state.demand.move_reader(self.id, at);
        self.window.consumed.notify_one();
        let held = state.held();
        Some(if at < held.start || at >= state.span.end {
            Read::Elsewhere
        } else if at < state.boundary {
            Read::Slice(state.sealed.slice((at - held.start) as usize..))
        } else if at < held.end {
            let rest = &state.open[(at - state.boundary) as usize..];
            Read::Copy(Bytes::copy_from_slice(&rest[..rest.len().min(largest_copy)]))
        } else {
            state.end.clone()?.map_or_else(Read::Failed, |()| Read::Ended)
        })
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.window.change_demand(|demand| demand.remove(self.id));
        self.window.left.notify_one();
    }
}
