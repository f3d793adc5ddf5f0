//! The read path, from a request to the origin. Read it from the top:
//!
//! 1. [`get`](ReadPath::get) answers from the store if it can.
//! 2. [`miss`](ReadPath::miss) decides whether a stale copy will do, at once or if the origin fails.
//! 3. [`read_fresh`](ReadPath::read_fresh) and [`read_shared`](ReadPath::read_shared) collapse the
//!    request into a fill, or send it to the origin as it came.
//! 4. [`run_fill`](ReadPath::run_fill) is the fill's task, and [`fetch`](ReadPath::fetch) asks
//!    holders, the home, a child site and at last the origin.
//!
//! A body comes back through the fill's window to a [`reader`], which starts further fills if it
//! lacks bytes. For consecutive ranges, [`ahead`] starts fills before they are asked for. Peers
//! enter at step 3, through [`answer`]. On a route with `check-access`, a request gets to step 3 only
//! through [`access`].

mod access;
mod ahead;
mod answer;
mod borrow;
mod hedge;
mod lookup;
mod reader;
mod search;
mod stale;
mod stripes;

use std::{pin::pin, sync::Arc, time::Duration};

use cloudlet_http::validators::CONDITIONS;
use http::{StatusCode, header};
use tokio::time::timeout;

use self::{
    access::{AccessCheck, RememberedGrants, Turns, Versions},
    borrow::borrow,
    hedge::wait_or_hedge,
    lookup::Lookup,
    search::Search,
    stale::{find_stale, stand_in},
    stripes::Stripes,
};
pub(crate) use self::{answer::PeerService, lookup::LocalCopies};
use crate::{
    Ask, Clock, Error, Interim, Reply, Request,
    consistency::{
        StoreOutcome, mark_if_restricted,
        purge::{PurgeStatus, Purges},
    },
    differences::Receiver,
    fill::{
        CollapseScope, Fill, FillTask, Fills, Incoming, Need, Outcome, Revalidator, Role, Shared,
        Verdict, Waiter,
    },
    relay_interims,
    types::StaleReason,
    upstream::{Sender, Startup, Upstream},
};

/// How many fills a request waits for before it gives up on sharing one.
const MAX_ROUNDS: usize = 4;

/// Once an origin has timed out or is crowded, a request that a stale copy can answer waits only this long for it.
const WAIT_IN_OUTAGE: Duration = Duration::from_secs(1);

pub(crate) struct ReadPath {
    local: LocalCopies,
    fills: Arc<Fills>,
    upstream: Upstream,
    revalidator: Arc<Revalidator>,
    differences: Receiver,
    versions: Versions,
    turns: Turns,
    remembered: RememberedGrants,
    startup: Startup,
    purges: Arc<Purges>,
    clock: Clock,
}

impl ReadPath {
    pub(crate) fn new(
        local: LocalCopies,
        fills: Arc<Fills>,
        upstream: Upstream,
        revalidator: Arc<Revalidator>,
        startup: Startup,
        purges: Arc<Purges>,
        clock: Clock,
    ) -> Self {
        let site = upstream.site.clone();
        Self {
            differences: Receiver::new(
                upstream.clone(),
                local.dictionaries.clone(),
                fills.memory.clone(),
            ),
            versions: Versions::new(local.store.clone(), fills.clone(), site, purges.clone()),
            turns: Turns::default(),
            remembered: RememberedGrants::new(purges.clone()),
            local,
            fills,
            upstream,
            revalidator,
            startup,
            purges,
            clock,
        }
    }

    /// Answers a client, and has `deliver` take it the interim replies that come first.
    #[expect(clippy::manual_async_fn, reason = "that would hold the request twice")]
    pub(crate) fn get<D: Future<Output = ()>>(
        self: &Arc<Self>,
        request: Request,
        deliver: impl Fn(Interim) -> D,
    ) -> impl Future<Output = Result<Reply, Error>> {
        async move {
            match self.local.lookup(self, &request, Role::Client).await {
                Lookup::Hit(reply) => Ok(reply),
                Lookup::Miss(need) => {
                    let miss =
                        |interims| self.miss(Arc::new(request.with_interims(interims)), need);
                    // Boxed, so that hits do not pay for the size of this future.
                    Box::pin(relay_interims(miss, deliver)).await
                }
            }
        }
    }

    async fn miss(self: &Arc<Self>, request: Arc<Request>, need: Need) -> Result<Reply, Error> {
        let only_if_cached = request.directives.only_if_cached;
        let mut reply = if request.is_never_cached() && !only_if_cached {
            self.pass_through(&request).await?
        } else if request.needs_check() {
            match only_if_cached {
                true => Reply::not_cached(),
                false => self.read_admitted(&request).await?,
            }
        } else if let Some(reply) = self.stale_at_once(&request, need).await {
            reply
        } else if (only_if_cached || request.has_scattered_ranges())
            && let Some(copy) =
                borrow(&self.upstream.site, &request, Ask::Copy, self.purges.mark()).await
        {
            copy
        } else if only_if_cached {
            Reply::not_cached()
        } else {
            self.fresh_or_stale(&request).await?
        };
        // A child site may store what this node only passes on.
        mark_if_restricted(&mut reply.headers, &request);
        if request.rules.check_access {
            access::hand_out(&mut reply.headers, &request);
        }
        Ok(reply)
    }

    /// A stale reply, if the origin or the client has said that it need not be revalidated first.
    async fn stale_at_once(self: &Arc<Self>, request: &Request, need: Need) -> Option<Reply> {
        let stale = need.stale.as_ref()?;
        let reply = self.local.stale_reply(self, request, stale, StaleReason::Revalidating).await;
        if reply.is_none() {
            return self.local.stale_reply(self, request, stale, StaleReason::Accepted).await;
        }
        if !self.fills.table.has_fill(request.key.hash()) && !request.directives.no_store {
            let scope = CollapseScope::of_variant(&stale.head);
            self.fill_for_store(request, Role::Client, need, &scope);
        }
        reply
    }

    /// Reads, and if the origin fails or the node is overloaded, looks for a stale copy that may be
    /// served instead.
    async fn fresh_or_stale(self: &Arc<Self>, request: &Arc<Request>) -> Result<Reply, Error> {
        let mut fresh = pin!(self.read_admitted(request));
        let result = match self.outage(request) {
            None => fresh.await,
            Some(reason) => match timeout(WAIT_IN_OUTAGE, &mut fresh).await {
                Ok(result) => result,
                Err(_) => match find_stale(self, request, reason).await {
                    Some(stale) => return Ok(stale),
                    None => fresh.await,
                },
            },
        };
        stand_in(self, request, result).await
    }

    /// Why the origin is unlikely to answer `request` soon, if that is known.
    fn outage(&self, request: &Request) -> Option<StaleReason> {
        if self.upstream.origins.is_silent(&request.key) {
            Some(StaleReason::Disconnected)
        } else {
            self.fills.admission.is_crowded(&request.key).then_some(StaleReason::Overloaded)
        }
    }

    async fn read_admitted(self: &Arc<Self>, request: &Arc<Request>) -> Result<Reply, Error> {
        let _place = self.fills.admission.admit_miss(request)?;
        self.read_fresh(request).await
    }

    /// Gets a reply that is fresh, or that the origin has just sent.
    pub(crate) async fn read_fresh(
        self: &Arc<Self>,
        request: &Arc<Request>,
    ) -> Result<Reply, Error> {
        if request.needs_check() {
            return Box::pin(AccessCheck::new(self, request, Role::Client).read()).await;
        }
        match self.read_shared(request, Role::Client).await? {
            Some(reply) => Ok(reply),
            None => self.pass_through(request).await,
        }
    }

    /// Sends a request to the origin as it came. Nothing of the reply is stored.
    async fn pass_through(&self, request: &Request) -> Result<Reply, Error> {
        let mark = self.purges.mark();
        let asked = self.clock.now();
        let reply = self.upstream.unshared.count(request, self.ask_origin(request).await?);
        if request.head_only && reply.status == StatusCode::OK {
            self.revalidator.learn_from_head(request, reply.headers.clone(), mark, asked).await;
        }
        Ok(reply)
    }

    /// Sends a request that no fill is for.
    async fn ask_origin(&self, request: &Request) -> Result<Reply, Error> {
        let Upstream { gateway, origins, .. } = &self.upstream;
        let reply =
            gateway.send(request).await.inspect_err(|e| origins.note_failure(request, e))?;
        origins.note_reply(request, &reply, Sender::Origin);
        Ok(reply)
    }

    /// Answers from the store or a fill. `None` if the request must go to the origin as it came.
    pub(crate) async fn read_shared(
        self: &Arc<Self>,
        request: &Arc<Request>,
        role: Role,
    ) -> Result<Option<Reply>, Error> {
        let variant = self.local.any_variant(request).await;
        if variant.is_some() {
            // A copy from before a restart is in doubt until the node has the purges it missed.
            self.startup.caught_up().await;
        }
        let mut scope = variant.map_or(CollapseScope::Anyone, CollapseScope::Alike);
        for _ in 0..MAX_ROUNDS {
            let need = match self.local.lookup(self, request, role).await {
                Lookup::Hit(reply) => return Ok(Some(reply)),
                Lookup::Miss(_) if self.bypasses_fills(request, role) => {
                    // For an uncacheable object, `explain` keeps the reason that a fill has found.
                    if !self.fills.uncacheable.contains(request) {
                        self.fills.outcomes.note(request.key.hash(), StoreOutcome::Bypassed);
                    }
                    break;
                }
                Lookup::Miss(need) => need,
            };
            let is_gap = need.is_gap();
            let mut waiter = self.join_or_start(request, role, need, &scope)?;
            let follows_a_purge = !waiter.is_first() && waiter.mark() != self.purges.mark();
            let outcome = match waiter.behind_another().filter(|_| !is_gap) {
                Some(fill) => wait_or_hedge(self, &fill, &mut waiter, request).await,
                None => waiter.outcome().await,
            };
            match outcome {
                Outcome::Shared(Shared { head, .. })
                    if follows_a_purge
                        && self.purges.judge(&head, waiter.mark()) != PurgeStatus::Clear => {}
                Outcome::Shared(shared) => {
                    if let Some(narrower) = waiter.regroup(&shared.head, request, self.clock.now())
                    {
                        scope = narrower;
                        continue;
                    }
                    if waiter.is_too_short(&shared, request) {
                        waiter.wait_out().await;
                        continue;
                    }
                    if self.local.is_damaged(&shared, request).await {
                        continue;
                    }
                    let is_first = waiter.is_first();
                    let reply = self.local.reply_from_fill(self, request, role, &shared, waiter);
                    if reply.is_some() || is_first {
                        return Ok(reply);
                    }
                }
                Outcome::Failed(error) => return Err(error),
                Outcome::Own(reply) => return Ok(Some(*reply)),
                Outcome::Released if role == Role::Client => scope = CollapseScope::Nobody,
                Outcome::Again => {}
                Outcome::Released | Outcome::Unusable => break,
            }
        }
        Ok(None)
    }

    /// Waits until the fills that `request` has started have stored what they brought.
    pub(crate) async fn stored_for(&self, request: &Arc<Request>) {
        self.fills.table.finished_for(request).await;
    }

    /// Whether a miss is sent to the origin as it came, because no fill would do for it.
    fn bypasses_fills(&self, request: &Request, role: Role) -> bool {
        let accept = request.headers.get(header::ACCEPT);
        let is_narrowed = CONDITIONS.iter().any(|name| request.headers.contains_key(name));
        request.head_only
            || request.is_never_cached()
            || request.has_scattered_ranges()
            || request.needs_check()
            || request.directives.no_store
            || request.has_origin_condition()
            || accept.is_some_and(|wanted| wanted == "text/event-stream")
            || ((is_narrowed || role == Role::Home) && self.fills.uncacheable.contains(request))
    }

    fn join_or_start(
        self: &Arc<Self>,
        request: &Arc<Request>,
        role: Role,
        need: Need,
        scope: &CollapseScope,
    ) -> Result<Waiter, Error> {
        let (waiter, task) = self.fills.join_or_start(request, role, &need, scope)?;
        if let Some(task) = task {
            tokio::spawn(self.clone().run_fill(task, need));
        }
        Ok(waiter)
    }

    /// Has a fill bring what `request` will `need` later, and does not wait for it.
    fn fill_for_store(
        self: &Arc<Self>,
        request: &Request,
        role: Role,
        need: Need,
        scope: &CollapseScope,
    ) {
        let request = Arc::new(Request { asker: None, ..request.clone().in_background() });
        _ = self.join_or_start(&request, role, need, scope).map(Waiter::leave_to_store);
    }

    async fn run_fill(self: Arc<Self>, mut task: FillTask, need: Need) {
        // Another fill may have finished between the lookup that missed and the start of this one.
        if task.answer_from_store(&need).await {
            return;
        }
        if let Some((head, span)) = task.spread_gap(&need) {
            let body = Stripes::fetch(&self, task.fill(), &head, &span);
            return task.pump(Incoming::from_keepers(head, span, body)).await;
        }
        let origins = &self.upstream.origins;
        let asked = self.clock.now();
        let request = task.fill().upstream_request(&need);
        let fetched = tokio::select! {
            biased;
            fetched = task.in_turn(|| self.fetch(task.fill(), &need, &request)) => fetched,
            () = task.fill().abandoned() => return,
            () = task.gives_way() => Err(Verdict::Failed(Error::Overloaded)),
        };
        let (reply, sender) = match fetched {
            Ok(fetched) => fetched,
            Err(verdict) => {
                if let Verdict::Failed(error) = &verdict {
                    origins.note_failure(&task.fill().request, error);
                }
                return task.give_up(verdict);
            }
        };
        origins.note_reply(&task.fill().request, &reply, sender);
        let Some(mut incoming) = task.receive(need, &request, reply, sender, asked).await else {
            return;
        };
        if Stripes::are_faster(&self, task.fill(), &incoming) {
            incoming.body = Stripes::fetch(&self, task.fill(), &incoming.head, &incoming.span);
        }
        self.local.dictionaries.note(&incoming.head);
        task.pump(incoming).await;
    }

    /// Gets the object from the nearest place that has it. If no reply comes, this returns what the
    /// waiters are told instead.
    async fn fetch(
        &self,
        fill: &Fill,
        need: &Need,
        request: &Request,
    ) -> Result<(Reply, Sender), Verdict> {
        let Upstream { site, children, gateway, .. } = &self.upstream;
        if fill.asks_peers {
            let mut search = Search::new(site, fill, need, request);
            if let Some(reply) = search.ask_donor().await {
                return Ok((reply, Sender::Cache));
            }
            if let Some(reply) = search.ask_holders().await {
                return Ok((reply, Sender::Cache));
            }
            if let Some(reply) = search.ask_home().await? {
                return Ok((reply, Sender::Cache));
            }
        }
        if need.stale.is_none()
            && let Some(reply) = children.fetch(request).await
            && need.is_met_by(&reply)
        {
            return Ok((reply, Sender::Cache));
        }
        if fill.takes_difference {
            let reply = self.differences.fetch(request, need.stale.as_ref()).await;
            return Ok((reply.map_err(Verdict::Failed)?, Sender::Origin));
        }
        let mut reply = gateway.send(request).await.map_err(Verdict::Failed)?;
        if need.may_be_bare_part(&reply) {
            drop(reply);
            let mut headers = request.headers.clone();
            headers.remove(header::RANGE);
            reply = gateway.send(&request.upstream(headers)).await.map_err(Verdict::Failed)?;
        }
        Ok((reply, Sender::Origin))
    }
}
