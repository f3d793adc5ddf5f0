//! What a fill's task and its waiters share.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use cloudlet_http::{MAX_LENGTH, validators::CONDITIONS};
use http::{HeaderMap, HeaderValue, header};
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    task::AbortHandle,
    time::{Instant, timeout},
};

use super::{Demand, Hedges, Need, Plan, Role, window::Window};
use crate::{
    ByteRange, Error, NodeName, Request, Source,
    consistency::{Head, purge::Mark},
    replacement::Candidate,
    store::Entry,
    types::{Forward, SLICE},
};

/// For how long, at least, a fill whose clients have left waits for its head.
const LINGER: Duration = Duration::from_secs(60);

/// Bytes that are further off may never come, since the fill stops when its readers do.
const SOON: u64 = 2 * SLICE;

/// One fetch, from a peer or the origin.
pub(crate) struct Fill {
    /// The request that started it.
    pub(crate) request: Arc<Request>,
    pub(crate) asks_peers: bool,
    pub(crate) takes_difference: bool,
    /// The peer that is asked to fetch, before this node does.
    pub(crate) home: Option<NodeName>,
    pub(super) role: Role,
    pub(super) range: Option<ByteRange>,
    pub(super) window: Arc<Window>,
    pub(super) verdict: watch::Sender<Option<Verdict>>,
    pub(super) began: Instant,
    pub(crate) hedges: Hedges,
    pub(super) asks_for_gzip: bool,
    asks_keepers: AtomicBool,
    mark: Mutex<Mark>,
    /// The task that waits for it to be nearly done.
    successor: Mutex<Option<AbortHandle>>,
}

/// What a fill tells all its waiters.
#[derive(Clone)]
pub(crate) enum Verdict {
    Shared(Shared),
    Failed(Error),
    /// The reply is for the first request alone, and each of the others needs its own.
    Released,
    /// Nothing came that the waiters can use, but another fill may bring it.
    Again,
}

/// An object that a fill is bringing.
#[derive(Clone)]
pub(crate) struct Shared {
    pub(crate) head: Arc<Head>,
    pub(crate) entry: Option<Arc<Entry>>,
    /// What the waiters' requests are counted for, whether or not it is stored.
    pub(crate) copy: Candidate,
    /// The bytes that pass through the window.
    pub(crate) span: Range<u64>,
    pub(crate) source: Source,
    /// Another cache vouches for it, so a client's reply is checked against the origin's digest.
    pub(crate) needs_digest_check: bool,
    pub(crate) forward: Forward,
}

impl Fill {
    pub(super) fn new(request: Arc<Request>, need: &Need, plan: Plan, latest: Mark) -> Self {
        Self {
            request,
            asks_peers: plan.asks_peers,
            takes_difference: plan.takes_difference,
            home: plan.home,
            role: plan.role,
            range: need.range,
            window: Arc::new(Window::new()),
            verdict: watch::Sender::new(None),
            began: Instant::now(),
            hedges: Hedges::default(),
            asks_for_gzip: plan.asks_for_gzip,
            asks_keepers: false.into(),
            successor: Mutex::default(),
            mark: plan.mark.unwrap_or(latest).into(),
        }
    }

    /// What the fill brings may be older than any purge after this.
    pub(crate) fn mark(&self) -> Mark {
        *self.mark.lock()
    }

    pub(super) fn set_mark(&self, mark: Mark) {
        *self.mark.lock() = mark;
    }

    /// Call this before the fill asks the keepers of a spread object for slices.
    pub(crate) fn begin_asking_keepers(&self) {
        self.asks_keepers.store(true, SeqCst);
    }

    /// A fill that may be waiting for a peer's fetch must keep no peer waiting. Two nodes that
    /// each take the other for the home would otherwise wait for each other.
    pub(super) fn may_have_peers_wait(&self) -> bool {
        self.home.is_none() && !self.asks_keepers.load(SeqCst)
    }

    /// The first request, with the fill's own range and conditions in place of the client's.
    pub(crate) fn upstream_request(&self, need: &Need) -> Request {
        let mut headers = self.request.headers.clone();
        // A peer's conditions are about its stale copy. A home that has none passes them on, since
        // a 304 costs the site less than the body.
        let relays =
            self.role == Role::Home && need.to_validate().is_none() && need.version.is_none();
        for name in CONDITIONS {
            if !relays || name == header::RANGE {
                headers.remove(name);
            }
        }
        if let Some(stale) = need.to_validate() {
            stale.head.add_conditions(&self.request, &mut headers);
        }
        if self.asks_for_gzip {
            headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
        }
        if let Some(Ok(range)) = need.range.map(|range| HeaderValue::try_from(range.to_string())) {
            headers.insert(header::RANGE, range);
        }
        self.request_with(headers)
    }

    /// The first request with other `headers`, awaited for as long as a client waits for the fill.
    pub(crate) fn request_with(&self, headers: HeaderMap) -> Request {
        self.request.upstream(headers).with_awaited(self.window.with_demand(|it| it.awaited()))
    }

    /// Returns once it is no use to wait for the reply's head any longer. A client that has given
    /// up on a slow origin often comes back, so its fill waits on for a while.
    pub(crate) async fn abandoned(&self) {
        let is_wanted = |demand: &Demand| demand.has_readers() || demand.is_for_store;
        loop {
            self.window.until(|demand| !is_wanted(demand)).await;
            if self.window.with_demand(|demand| demand.has_had_client()) {
                let linger = self.request.rules.origin_timeout.unwrap_or_default().max(LINGER);
                _ = timeout(linger, self.window.until(is_wanted)).await;
            }
            if self.window.close_unless(is_wanted) {
                return;
            }
        }
    }

    /// Does `action` about one round trip before the body ends, so that a request which is sent
    /// then is answered just in time. It takes the place of any earlier action.
    pub(crate) fn when_nearly_done(&self, action: impl FnOnce() + Send + 'static) {
        let window = self.window.clone();
        let began = self.began;
        let task = tokio::spawn(async move {
            window.nearly_finished(began).await;
            action();
        });
        if let Some(earlier) = self.successor.lock().replace(task.abort_handle()) {
            earlier.abort();
        }
    }

    /// The bytes that this fill has brought or will soon bring, as far as it can tell.
    pub(super) fn near_span(&self) -> Option<Range<u64>> {
        let span = match &*self.verdict.borrow() {
            None => self.range.map_or(Some(0..MAX_LENGTH), |range| range.within(MAX_LENGTH))?,
            Some(Verdict::Shared(shared)) => shared.span.clone(),
            Some(_) => return None,
        };
        let front = self.window.held()?.end.max(span.start);
        Some(span.start..span.end.min(front + SOON))
    }
}
