//! The open connections to one origin.
//!
//! A request gets one that has no download on it, so that it waits behind none. For a far origin
//! that is in use, one such connection is always kept ready.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, SetOnce},
    time::Instant,
};

use super::{Connection, Dialer, Endpoint, Lease};
use crate::origin::{
    errors::SendError,
    schedule::{Scheduler, Transfer},
};

const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_IDLE: usize = 1024;

/// For so long after a request, the origin's name is kept current.
const BUSY_FOR: Duration = Duration::from_secs(10);

/// An origin counts as in use for this long after its last request.
const WARM_FOR: Duration = Duration::from_secs(30 * 60);

/// The warm connection gets a successor after this long, before origins and routers tire of it.
const RENEW_AFTER: Duration = Duration::from_secs(50);

/// A warm connection is dialled no more often than this, however soon the origin closes it.
const WARM_EVERY: Duration = Duration::from_secs(5);

/// So many requests may wait for one new HTTP/2 connection.
const PER_DIAL: usize = 64;

/// Other requests can take a new connection first. After so many, a request dials for itself alone.
const SHARED_DIALS: usize = 2;

pub(super) struct Pool {
    endpoint: Endpoint,
    dialer: Arc<Dialer>,
    state: Mutex<State>,
    has_room: Notify,
}

struct State {
    /// The HTTP/2 connections, and the HTTP/1.1 ones that are idle, the latest last.
    open: Vec<Arc<Connection>>,
    dials: Vec<Arc<Dial>>,
    /// What the last connection has shown of the origin.
    is_multiplexed: bool,
    is_far: bool,
    dial_time: Duration,
    used_at: Instant,
    answered_at: Option<Instant>,
    warmed_at: Option<Instant>,
}

/// A connection that is being made for the pool.
struct Dial {
    began: Instant,
    /// A request that needs a connection to itself takes them all.
    places_taken: AtomicUsize,
    outcome: SetOnce<Result<(), SendError>>,
}

impl Pool {
    pub(super) fn new(endpoint: Endpoint, dialer: Arc<Dialer>) -> Self {
        let state = State {
            open: Vec::new(),
            dials: Vec::new(),
            is_multiplexed: false,
            is_far: false,
            dial_time: Duration::ZERO,
            used_at: Instant::now(),
            answered_at: None,
            warmed_at: None,
        };
        Self { endpoint, dialer, state: state.into(), has_room: Notify::new() }
    }

    pub(super) fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    pub(super) fn scheduler(&self) -> &Arc<Scheduler> {
        &self.dialer.scheduler
    }

    /// An open connection, or else a new one, or whichever comes free before that is made.
    pub(super) async fn lease(
        self: &Arc<Self>,
        transfer: &Arc<Transfer>,
    ) -> Result<Lease, SendError> {
        let mut dial: Option<Arc<Dial>> = None;
        let mut dials = 0;
        loop {
            let mut has_room = pin!(self.has_room.notified());
            has_room.as_mut().enable();
            if let Some(lease) = self.take(transfer) {
                return Ok(lease);
            }
            if let Some(outcome) = dial.as_ref().and_then(|dial| dial.outcome.get()) {
                outcome.clone()?;
                dial = None;
                dials += 1;
            }
            if dials == SHARED_DIALS {
                break;
            }
            let dial = dial.get_or_insert_with(|| self.join_or_start_dial(transfer));
            tokio::select! {
                _ = dial.outcome.wait() => {}
                () = has_room => {}
            }
        }
        let connection = Box::pin(self.dial()).await?;
        let lease = Lease::pooled(connection.clone(), self.clone(), transfer);
        if connection.is_multiplexed() {
            self.add(connection);
        }
        Ok(lease)
    }

    /// A new connection, which the pool does not hold yet.
    pub(super) async fn dial(&self) -> Result<Arc<Connection>, SendError> {
        let began = Instant::now();
        let connection = self.dialer.dial(&self.endpoint).await?;
        let mut state = self.state.lock();
        state.is_multiplexed = connection.is_multiplexed();
        state.is_far = connection.is_far();
        state.dial_time = began.elapsed();
        Ok(connection.into())
    }

    pub(super) fn add(&self, connection: Arc<Connection>) {
        let mut state = self.state.lock();
        if connection.is_multiplexed() || state.open.len() < MAX_IDLE {
            state.open.push(connection);
            self.note_room();
        }
    }

    pub(super) fn note_answer(&self, at: Instant) {
        let mut state = self.state.lock();
        state.answered_at = state.answered_at.max(Some(at));
    }

    /// When a request last got something from the origin.
    pub(super) fn answered_at(&self) -> Option<Instant> {
        self.state.lock().answered_at
    }

    pub(super) fn note_room(&self) {
        self.has_room.notify_one();
    }

    /// Dials, unless a connection is ready for the next request or soon will be.
    pub(super) fn keep_a_spare(self: &Arc<Self>) {
        let mut state = self.state.lock();
        if state.dial_with(1).is_none() && !state.open.iter().rev().any(|it| it.is_ready()) {
            self.start_dial(&mut state);
        }
    }

    pub(super) fn retire_unheard_since(&self, since: Instant) {
        let is_unheard = |it: &mut Arc<Connection>| it.flow.last_heard() < since;
        self.state.lock().open.extract_if(.., is_unheard).for_each(|it| it.retire());
    }

    /// Closes what is no longer needed, and renews the warm connection. False if the pool is empty
    /// and out of use.
    pub(super) fn prune_and_warm(self: &Arc<Self>) -> bool {
        let mut state = self.state.lock();
        let is_busy = state.used_at.elapsed() < BUSY_FOR;
        state.open.iter().for_each(|it| it.follow_name(is_busy));
        state.open.retain(|it| !it.is_finished() && it.idle_time() < IDLE_TIMEOUT);
        let is_in_use = state.is_far && state.used_at.elapsed() < WARM_FOR;
        let is_warm = |it: &Arc<Connection>| it.is_ready() && it.idle_time() < RENEW_AFTER;
        if is_in_use
            && state.dials.is_empty()
            && state.warmed_at.is_none_or(|at| at.elapsed() >= WARM_EVERY)
            && !state.open.iter().any(is_warm)
        {
            state.warmed_at = Some(Instant::now());
            self.start_dial(&mut state);
        }
        is_in_use || !state.open.is_empty() || state.used_at.elapsed() < IDLE_TIMEOUT
    }

    /// Requests spread over the connections, and bulk work gathers on one. Of idle connections, the
    /// one that was used last has most of TCP's speed left.
    fn take(self: &Arc<Self>, transfer: &Arc<Transfer>) -> Option<Lease> {
        let mut state = self.state.lock();
        state.used_at = Instant::now();
        let is_bulk = transfer.is_bulk();
        let will_do = if is_bulk { Connection::takes_bulk } else { Connection::is_ready };
        let mut free = state.open.iter().enumerate().rev().filter(|(_, it)| will_do(it));
        let (at, _) = match state.is_multiplexed {
            true if is_bulk => {
                free.max_by_key(|(_, it)| (it.flow.requests(), it.flow.is_throttled()))
            }
            true => free.min_by_key(|(_, it)| (it.flow.requests(), it.idle_time())),
            false => free.next(),
        }?;
        let connection = match state.open[at].is_multiplexed() {
            true => state.open[at].clone(),
            false => state.open.remove(at),
        };
        Some(Lease::pooled(connection, self.clone(), transfer))
    }

    fn join_or_start_dial(self: &Arc<Self>, transfer: &Transfer) -> Arc<Dial> {
        let mut state = self.state.lock();
        let is_shared = state.is_multiplexed && !transfer.holds_others_up();
        let places = if is_shared { 1 } else { PER_DIAL };
        let dial = state.dial_with(places).unwrap_or_else(|| self.start_dial(&mut state));
        dial.places_taken.fetch_add(places, Relaxed);
        dial
    }

    /// The dial goes on if its requests get other connections, since the next can use it.
    fn start_dial(self: &Arc<Self>, state: &mut State) -> Arc<Dial> {
        let dial = Arc::new(Dial {
            began: Instant::now(),
            places_taken: 0.into(),
            outcome: SetOnce::new(),
        });
        state.dials.push(dial.clone());
        let (pool, ours) = (self.clone(), dial.clone());
        tokio::spawn(async move {
            let outcome = pool.dial().await.map(|connection| pool.add(connection));
            pool.state.lock().dials.retain(|other| !Arc::ptr_eq(other, &ours));
            _ = ours.outcome.set(outcome);
        });
        dial
    }
}

impl State {
    /// A dial that has so many `places` left. One that is overdue may have lost its packets to
    /// an outage that is over.
    fn dial_with(&self, places: usize) -> Option<Arc<Dial>> {
        let due = (2 * self.dial_time).max(Duration::from_millis(200));
        let young = self.dials.iter().rev().take_while(|dial| dial.began.elapsed() < due);
        young
            .take(PER_DIAL)
            .find(|dial| dial.places_taken.load(Relaxed) + places <= PER_DIAL)
            .cloned()
    }
}
