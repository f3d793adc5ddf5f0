//! The fills under way on this node, and who may wait for which.
//!
//! A fill belongs to the node. It runs as a task of its own, and every request, the one that
//! started it too, merely has a seat at it.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use cloudlet_http::{MAX_LENGTH, Variant};
use dashmap::DashMap;
use tokio::{
    sync::{Mutex, MutexGuard, OwnedSemaphorePermit, Semaphore, oneshot, watch},
    time::Instant,
};

use super::{
    Cache, Role,
    lookup::Need,
    window::{Tap, Window},
};
use crate::{
    ByteRange, Error, NodeName, Reply, Request, Source, Timestamp,
    consistency::{
        Head,
        purge::{Mark, PurgeStatus},
    },
    discovery::home,
    replacement::Candidate,
    store::Entry,
    types::{Claim, Forward, KeyHash, SLICE},
};

const MAX_FILLS: usize = 4096;

/// A request does not wait for a fill that has further than this to go to its first byte.
const REACH: u64 = 4 * SLICE;

/// For how long, and for how many keys, the node remembers that a reply could not be shared.
const UNCACHEABLE_FOR: Duration = Duration::from_secs(10);
const UNCACHEABLE_KEYS: u64 = 16 * 1024;

pub(super) struct Fills {
    under_way: DashMap<KeyHash, Vec<Arc<Fill>>>,
    room: Arc<Semaphore>,
    turns: [Mutex<()>; 64],
    /// Kept apart for requests with `Authorization`, which says nothing about those without.
    uncacheable: moka::sync::Cache<(KeyHash, bool), ()>,
}

/// One fetch, from a peer or the origin.
pub(super) struct Fill {
    pub(super) request: Arc<Request>,
    pub(super) role: Role,
    pub(super) range: Option<ByteRange>,
    /// The peer to ask before the origin. Only a fill without one may keep a peer waiting:
    /// otherwise two nodes that each take the other for the home would wait for each other.
    pub(super) home: Option<NodeName>,
    /// Set before it asks keepers for slices. From then on it may keep no peer waiting either.
    pub(super) asks_keepers: AtomicBool,
    pub(super) window: Arc<Window>,
    verdict: watch::Sender<Option<Verdict>>,
    pub(super) began: Instant,
    /// What it brings may be older than any purge after this.
    mark: parking_lot::Mutex<Mark>,
}

/// What a fill tells all its waiters.
#[derive(Clone)]
pub(super) enum Verdict {
    Shared(Shared),
    Failed(Error),
    /// The reply is for the first request alone, and each of the others needs its own.
    Released,
    /// Nothing came that the waiters can use, but another fill may bring it.
    Again,
}

/// An object that a fill is bringing.
#[derive(Clone)]
pub(super) struct Shared {
    pub(super) head: Arc<Head>,
    pub(super) entry: Option<Arc<Entry>>,
    /// What the waiters' requests are counted for, whether or not it is stored.
    pub(super) copy: Candidate,
    /// The bytes that pass through the window.
    pub(super) span: Range<u64>,
    pub(super) source: Source,
    /// It comes straight from there, and not through a peer.
    pub(super) is_from_origin: bool,
    pub(super) forward: Forward,
}

/// What one waiter learns.
pub(super) enum Outcome {
    Shared(Shared),
    Failed(Error),
    Released,
    Again,
    /// For the first request: a reply that is its alone.
    Own(Box<Reply>),
    /// For the first request: the origin's reply to the fill does not answer it.
    Unusable,
}

/// With whom a request will share a fill.
pub(super) enum Company {
    Anyone,
    /// Those whose requests agree with it in the headers that the origin is known to vary on.
    Alike(Variant),
    Nobody,
}

/// One request's place at a fill.
pub(super) struct Seat {
    fill: Arc<Fill>,
    tap: Tap,
    /// Only the request that started the fill has this. If it has gone, its reply is dropped.
    own: Option<oneshot::Receiver<Outcome>>,
    arrived_on_joining: Option<u64>,
}

/// The fill's own end. Dropping it takes the fill off the table.
pub(super) struct Running {
    pub(super) cache: Arc<Cache>,
    pub(super) fill: Arc<Fill>,
    first: Option<oneshot::Sender<Outcome>>,
    _room: OwnedSemaphorePermit,
}

impl Fills {
    pub(super) fn new() -> Self {
        let uncacheable = moka::sync::Cache::builder()
            .max_capacity(UNCACHEABLE_KEYS)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .time_to_live(UNCACHEABLE_FOR)
            .build();
        Self {
            under_way: DashMap::new(),
            room: Arc::new(Semaphore::new(MAX_FILLS)),
            turns: std::array::from_fn(|_| Mutex::new(())),
            uncacheable,
        }
    }

    pub(super) fn len(&self) -> usize {
        MAX_FILLS - self.room.available_permits()
    }

    pub(super) async fn turn_to_store(&self, key: KeyHash) -> MutexGuard<'_, ()> {
        self.turns[key.0 as usize % self.turns.len()].lock().await
    }

    pub(super) fn is_uncacheable(&self, request: &Request) -> bool {
        self.uncacheable.contains_key(&(request.key.hash(), request.authorized))
    }

    pub(super) fn set_uncacheable(&self, request: &Request, uncacheable: bool) {
        let key = (request.key.hash(), request.authorized);
        if uncacheable {
            self.uncacheable.insert(key, ())
        } else {
            self.uncacheable.invalidate(&key)
        }
    }

    /// Whether a fill is under way that a peer could wait for.
    pub(super) fn is_fetching(&self, key: KeyHash) -> bool {
        self.under_way.get(&key).is_some_and(|fills| fills.iter().any(|fill| fill.may_keep_peers()))
    }

    /// Waits until the fills that `request` has started have stored what they brought.
    pub(super) async fn finished_for(&self, request: &Arc<Request>) {
        let fills = self.under_way.get(&request.key.hash()).map(|fills| fills.clone());
        for fill in fills.iter().flatten().filter(|fill| Arc::ptr_eq(&fill.request, request)) {
            fill.window.finished().await;
        }
    }

    pub(super) fn is_under_way(&self, key: KeyHash) -> bool {
        self.under_way.contains_key(&key)
    }
}

impl Cache {
    pub(super) fn join_or_start(
        self: &Arc<Self>,
        request: &Arc<Request>,
        role: Role,
        need: Need,
        company: &Company,
    ) -> Result<Seat, Error> {
        let key = request.key.hash();
        let uncacheable = self.fills.is_uncacheable(request);
        // The origin's word is needed for this very request; a peer would only pass it on.
        let validates_alone = need.to_validate().is_some_and(|stale| {
            request.directives.demands_validation() || stale.head.is_validated_for_each(request)
        });
        let alone = uncacheable || validates_alone || matches!(company, Company::Nobody);
        let home = match need.to_validate() {
            _ if alone || role == Role::Home || request.target.is_some() => None,
            Some(_) => self.validator(key),
            None => home(key, &self.me, &self.peers.reachable()).map(|home| home.name.clone()),
        };
        let joins = need.version.is_some()
            || !(alone
                || request.directives.demands_validation()
                || request.claim != Claim::Earned);
        let room = self.fills.room.clone().try_acquire_owned();

        let fills = self.fills.under_way.entry(key);
        if let dashmap::Entry::Occupied(fills) = &fills
            && joins
            && let Some(seat) = (fills.get().iter().filter(|fill| self.may_join(fill, request)))
                .find_map(|fill| fill.seat_for(request, role, &need, company))
        {
            return Ok(seat);
        }
        let room = room.map_err(|_| Error::Overloaded)?;
        // Slices from their keepers come under the head at hand, and bring no newer one.
        let mark = need.mark.filter(|_| self.spread_version(&need, role).is_some());
        let fill = Arc::new(Fill {
            request: request.clone(),
            role,
            range: need.range,
            home,
            asks_keepers: false.into(),
            window: Arc::new(Window::new()),
            verdict: watch::Sender::new(None),
            began: Instant::now(),
            mark: mark.unwrap_or_else(|| self.purges.mark()).into(),
        });
        fills.or_default().push(fill.clone());

        let (first, own) = oneshot::channel();
        let seat = Seat {
            fill: fill.clone(),
            tap: fill.window.tap(),
            own: Some(own),
            arrived_on_joining: None,
        };
        let running = Running { cache: self.clone(), fill, first: Some(first), _room: room };
        tokio::spawn(running.run(need, !alone && role == Role::Client));
        Ok(seat)
    }

    /// A request that begins after a purge gets nothing from a fill that began before it.
    fn may_join(&self, fill: &Fill, request: &Request) -> bool {
        let Some(Verdict::Shared(Shared { head, .. })) = &*fill.verdict.borrow() else {
            return !self.purges.may_void(&request.key, fill.mark())
                && request.rules.lease.is_none_or(|lease| fill.began.elapsed() < lease);
        };
        let leased = self.purges.under_lease(head, &request.rules, self.clock.now());
        self.purges.judge(head, fill.mark()).max(leased) == PurgeStatus::Clear
    }
}

impl Fill {
    pub(super) fn mark(&self) -> Mark {
        *self.mark.lock()
    }

    fn may_keep_peers(&self) -> bool {
        self.home.is_none() && !self.asks_keepers.load(SeqCst)
    }

    fn seat_for(
        self: &Arc<Self>,
        request: &Request,
        role: Role,
        need: &Need,
        company: &Company,
    ) -> Option<Seat> {
        if self.request.key != request.key || (role != Role::Client && !self.may_keep_peers()) {
            return None;
        }
        let first = need.range.map_or(Some(0), ByteRange::first);
        let (tap, mut arrived_on_joining) = (self.window.tap(), None);
        let fits = match (&*self.verdict.borrow(), company) {
            (_, Company::Nobody) => false,
            (None, _) => {
                let alike = |variant: &Variant| {
                    variant.treats_alike(&self.request.headers, &request.headers)
                };
                self.request.authorized == request.authorized
                    && (self.range == need.range
                        || first.is_some_and(|first| self.will_reach(first)))
                    && !matches!(company, Company::Alike(variant) if !alike(variant))
            }
            (Some(Verdict::Shared(Shared { head, entry, span, .. })), _) => {
                let held = self.window.held()?;
                arrived_on_joining = Some(held.end);
                let length = head.length.unwrap_or(MAX_LENGTH);
                let wanted = need.range.map_or(Some(0..length), |range| range.within(length))?;
                let near = wanted.start <= held.end + REACH;
                head.suits(request)
                    && span.contains(&wanted.start)
                    && (wanted.start >= held.start || entry.is_some())
                    && if head.is_resumable() { near } else { wanted.end <= span.end }
            }
            _ => false,
        };
        fits.then(|| Seat { fill: self.clone(), tap, own: None, arrived_on_joining })
    }

    fn will_reach(&self, byte: u64) -> bool {
        let (first, last) = match self.range {
            None => (0, u64::MAX),
            Some(ByteRange::From(first)) => (first, u64::MAX),
            Some(ByteRange::Between(first, last)) => (first, last),
            Some(ByteRange::Last(_)) => return false,
        };
        (first..=last.min(first + REACH)).contains(&byte)
    }
}

impl Seat {
    pub(super) async fn outcome(&mut self) -> Outcome {
        let mut verdict = self.fill.verdict.subscribe();
        let verdict = verdict.wait_for(Option::is_some).await.ok().and_then(|v| v.clone());
        if let Some(Ok(own)) = self.own.as_mut().map(oneshot::Receiver::try_recv) {
            return own;
        }
        match verdict {
            Some(Verdict::Shared(shared)) => Outcome::Shared(shared),
            Some(Verdict::Failed(error)) => Outcome::Failed(error),
            Some(Verdict::Released) => Outcome::Released,
            Some(Verdict::Again) | None => Outcome::Again,
        }
    }

    /// `None` if the fill's object may answer `request`. Else, whose fill it should look for.
    pub(super) fn regroup(
        &self,
        head: &Head,
        request: &Request,
        now: Timestamp,
    ) -> Option<Company> {
        // A reply that was slow to come may be stale on arrival. Those who waited for it could not
        // get a fresher one, so it does for them, unless the origin wants to see every request.
        let waited = self.arrived_on_joining.is_none() && !head.is_validated_for_each(request);
        if self.leads() || (head.suits(request) && (waited || head.is_fresh(request, now))) {
            return None;
        }
        let other_variant = head
            .variant
            .clone()
            .filter(|variant| !variant.matches(&request.headers, &head.headers));
        Some(other_variant.map_or(Company::Nobody, Company::Alike))
    }

    pub(super) fn mark(&self) -> Mark {
        self.fill.mark()
    }

    pub(super) fn leads(&self) -> bool {
        self.own.is_some()
    }

    /// How much of the body was here when the request joined, if the head was.
    pub(super) fn arrived_on_joining(&self) -> Option<u64> {
        self.arrived_on_joining
    }

    pub(super) fn into_tap(self) -> Tap {
        self.tap
    }
}

impl Running {
    /// Tells the site if the origin's `news` outdates `earlier`, without voiding this fill.
    pub(super) async fn share_news(&self, earlier: &Head, news: &Head) {
        let Fill { request, mark, .. } = &*self.fill;
        if let Some(purge) = earlier.outdated_by(news, request, self.cache.clock.now()) {
            *mark.lock() = self.cache.spread_news(purge, news, self.fill.mark()).await;
        }
    }

    /// Whether `head` has been purged since the fill began. Its waiters came before that.
    pub(super) fn is_void(&self, head: &Head) -> bool {
        self.cache.purges.judge(head, self.fill.mark()) != PurgeStatus::Clear
    }

    pub(super) fn announce(&self, verdict: Verdict) {
        self.fill.verdict.send_replace(Some(verdict));
    }

    /// Gives the first request an outcome of its own, and the others `verdict`.
    pub(super) fn hand_over(&mut self, own: Outcome, verdict: Verdict) {
        _ = self.first.take().map(|first| first.send(own));
        self.announce(verdict);
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let key = self.fill.request.key.hash();
        self.cache.fills.under_way.remove_if_mut(&key, |_, fills| {
            fills.retain(|fill| !Arc::ptr_eq(fill, &self.fill));
            fills.is_empty()
        });
        // Should the task end early, nobody is left waiting for it.
        if self.fill.verdict.borrow().is_none() {
            self.announce(Verdict::Again);
        }
        self.fill.window.finish(Err(Error::Peer("the fill was cut short".into())));
    }
}
