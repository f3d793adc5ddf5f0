//! One connection to an origin, as the scheduler sees it: its transfers, and what it may take.

use std::{
    net::IpAddr,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{
    Transfer, Urgency,
    bucket::Bucket,
    gauge::{Limit, Sample},
    limits::FAR,
};
use crate::net::{
    socket::Stream,
    tcp::{self, TcpInfo},
};

/// A request would wait too long behind so much on its connection, even in small replies.
const BUSY: u64 = 384 * 1024;

/// About half of what a new connection starts with.
const TINY_WINDOW: u32 = 8 * 1024;

/// A paced connection reads so much time's worth at once, and no less than a few packets.
const PACING_STEP: Duration = Duration::from_millis(20);
const LEAST_READ: usize = 4096;

/// How often a connection that is being read is measured, and has its window set. The system lifts
/// the window whenever it enlarges the connection's buffer.
const ADJUST_EVERY: Duration = Duration::from_millis(10);

/// So many rounds in a row without a share show that TCP alone decides a connection's rate.
const UNLIMITED_ROUNDS: u32 = 10;

pub(crate) struct Flow {
    id: u64,
    origin: IpAddr,
    /// The path's round trip over an empty queue, as known when the connection was made.
    base_rtt: Duration,
    socket: Weak<Mutex<Stream>>,
    transfers: Mutex<Vec<Arc<Transfer>>>,
    /// It is on the scheduler's list of downloads.
    is_listed: AtomicBool,
    should_split: AtomicBool,
    state: Mutex<State>,
}

struct State {
    received: u64,
    last_heard: Instant,
    window: Option<u32>,
    /// The window that the socket has, which is set only when something is read.
    clamp: Option<u32>,
    /// The origin has been allowed to send up to this byte.
    allowed_until: u64,
    pace: Option<Bucket>,
    was_paced: bool,
    least_rtt: Option<Duration>,
    adjusted_at: Instant,
    limited_at: Instant,
}

/// What the next read may do.
pub(super) enum Turn {
    Wait(Duration),
    Read { at_most: Option<usize> },
}

impl Flow {
    pub(super) fn new(
        id: u64,
        origin: IpAddr,
        base_rtt: Duration,
        socket: Weak<Mutex<Stream>>,
    ) -> Self {
        let now = Instant::now();
        let state = State {
            received: 0,
            last_heard: now,
            window: None,
            clamp: None,
            allowed_until: 0,
            pace: None,
            was_paced: false,
            least_rtt: None,
            adjusted_at: now,
            limited_at: now,
        };
        Self {
            id,
            origin,
            base_rtt,
            socket,
            transfers: Mutex::default(),
            is_listed: false.into(),
            should_split: false.into(),
            state: state.into(),
        }
    }

    pub(crate) fn base_rtt(&self) -> Duration {
        self.base_rtt
    }

    /// Whether it crosses the slow link.
    pub(crate) fn is_far(&self) -> bool {
        self.base_rtt >= FAR
    }

    pub(crate) fn received(&self) -> u64 {
        self.state.lock().received
    }

    /// When it last brought something, or was kept from it.
    pub(crate) fn last_heard(&self) -> Instant {
        self.state.lock().last_heard
    }

    /// `None` once it is closed.
    pub(crate) fn with_socket<T>(&self, action: impl FnOnce(&Stream) -> T) -> Option<T> {
        self.socket.upgrade().map(|socket| action(&socket.lock()))
    }

    pub(crate) fn tcp_info(&self) -> Option<TcpInfo> {
        self.with_socket(tcp::info)?
    }

    pub(crate) fn requests(&self) -> usize {
        self.transfers.lock().len()
    }

    /// Whether a small request had better take another connection. Beside a download, the heads of
    /// other replies may be held up too, and with them the news of how long those are.
    pub(crate) fn is_busy(&self) -> bool {
        let transfers = self.transfers.lock();
        let is_crowd = transfers.len() > 1;
        backlog(&transfers) > BUSY
            || transfers.iter().any(|it| it.holds_others_up() || (is_crowd && it.is_download()))
    }

    /// Whether more bulk work can go on it, which then shares one limit.
    pub(crate) fn takes_bulk(&self) -> bool {
        let transfers = self.transfers.lock();
        backlog(&transfers) <= BUSY
            && transfers.iter().all(|it| it.is_bulk() && !it.has_long_backlog())
    }

    /// Whether its last download has left its window tiny, which takes some round trips to undo.
    pub(crate) fn is_throttled(&self) -> bool {
        self.state.lock().clamp.is_some_and(|window| window < TINY_WINDOW)
    }

    /// Whether `transfer` would fare better on a connection of its own. Of the downloads that share
    /// one, the first stays.
    pub(crate) fn is_crowded_for(&self, transfer: &Arc<Transfer>) -> bool {
        let is_first = |first: &Arc<Transfer>| Arc::ptr_eq(first, transfer);
        self.should_split.load(Relaxed) && !self.downloads().first().is_none_or(is_first)
    }

    pub(super) fn add(&self, transfer: Arc<Transfer>) {
        self.transfers.lock().push(transfer);
    }

    pub(super) fn remove(&self, transfer: &Arc<Transfer>) {
        self.transfers.lock().retain(|other| !Arc::ptr_eq(other, transfer));
    }

    pub(super) fn downloads(&self) -> Vec<Arc<Transfer>> {
        self.transfers.lock().iter().filter(|it| it.is_download()).cloned().collect()
    }

    pub(super) fn is_listed(&self) -> bool {
        self.is_listed.load(Relaxed)
    }

    /// True if `transfer` makes this a download's connection, and that is news.
    pub(super) fn becomes_listed_by(&self, transfer: &Transfer) -> bool {
        transfer.is_download() && !self.is_listed.swap(true, Relaxed)
    }

    /// `None` if its downloads have ended, which takes it off the list.
    pub(super) fn sample(&self) -> Option<Sample> {
        let urgency = self.urgency();
        if urgency.is_none() {
            self.set_limit(Limit::default(), Instant::now());
            self.is_listed.store(false, Relaxed);
        }
        let mut state = self.state.lock();
        Some(Sample {
            id: self.id,
            origin: self.origin,
            urgency: urgency?,
            received: state.received,
            allowed: state.allowed_until.saturating_sub(state.received),
            rtt: state.least_rtt.take(),
            was_paced: std::mem::take(&mut state.was_paced),
        })
    }

    /// That of its most urgent download. A client's small request lifts background work that it
    /// has got behind.
    fn urgency(&self) -> Option<Urgency> {
        let urgency = self.downloads().iter().map(|download| download.urgency()).min()?;
        let is_awaited = || self.transfers.lock().iter().any(|transfer| transfer.is_awaited());
        Some(if !urgency.is_awaited() && is_awaited() { Urgency::DEFAULT } else { urgency })
    }

    pub(super) fn set_limit(&self, limit: Limit, now: Instant) {
        let downloads = self.downloads();
        let mut state = self.state.lock();
        state.window = limit.window;
        Bucket::set_rate(&mut state.pace, limit.pace, PACING_STEP);
        if limit.is_share || downloads.len() < 2 {
            state.limited_at = now;
        }
        // A limit cannot tell the downloads of one connection apart, and TCP gives them one share.
        let is_mixed = downloads.windows(2).any(|pair| pair[0].urgency() != pair[1].urgency());
        let is_up_to_tcp =
            now - state.limited_at > Duration::from_secs(1).max(UNLIMITED_ROUNDS * self.base_rtt);
        self.should_split
            .store((is_mixed && limit.is_share) || (is_up_to_tcp && self.is_far()), Relaxed);
    }

    /// `site` is how long the site's rate has a read wait, and that rate.
    pub(super) fn turn(&self, site: Option<(Duration, f64)>, now: Instant) -> Turn {
        let mut state = self.state.lock();
        let own = state.pace.as_mut().map(|pace| (pace.debt(now), pace.rate()));
        let limits = || site.into_iter().chain(own);
        if let Some(wait) = limits().map(|(wait, _)| wait).max().filter(|wait| !wait.is_zero()) {
            state.was_paced = true;
            state.last_heard = now;
            return Turn::Wait(wait);
        }
        let step = |(_, rate)| ((rate * PACING_STEP.as_secs_f64()) as usize).max(LEAST_READ);
        Turn::Read { at_most: limits().map(step).min() }
    }

    /// Takes note of `bytes` that have just been read from `stream`.
    pub(super) fn count(&self, stream: &Stream, bytes: u64, now: Instant) {
        let mut state = self.state.lock();
        state.received += bytes;
        state.last_heard = now;
        if let Some(pace) = &mut state.pace {
            pace.take(bytes, now);
        }
        let is_scheduled = (self.is_listed() && self.is_far()) || state.clamp.is_some();
        if is_scheduled && now - state.adjusted_at >= ADJUST_EVERY {
            state.adjusted_at = now;
            state.measure_and_clamp(stream);
        }
    }
}

fn backlog(transfers: &[Arc<Transfer>]) -> u64 {
    transfers.iter().map(|transfer| transfer.backlog()).sum()
}

impl State {
    fn measure_and_clamp(&mut self, stream: &Stream) {
        let Some(info) = tcp::info(stream) else { return };
        self.least_rtt = self.least_rtt.into_iter().chain(info.receiver_rtt).min();
        self.allowed_until = self.allowed_until.max(self.received + u64::from(info.window));
        if self.window.is_some() || self.clamp.is_some() {
            tcp::limit_window(stream, self.window.map(|window| window.max(2 * info.segment)));
            self.clamp = self.window;
        }
    }
}
