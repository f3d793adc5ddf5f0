//! The read path.
//!
//! A request is answered from the store if it can be ([`lookup`]). Otherwise it waits for a
//! [`fill`], which finds the object at a peer or the origin ([`search`]), decides who may have it
//! ([`judge`]), and streams it to the store ([`pump`]) and every waiter ([`window`], [`reader`]).
//! If that fails, a [`stale`] copy may stand in. Meanwhile [`purge`] keeps the site in step, and
//! [`refresh`] renews copies before they are asked for.

mod answer;
mod builder;
mod fates;
mod fill;
mod host;
mod inspect;
mod judge;
mod keep;
mod loans;
mod lookup;
mod origins;
mod paths;
mod provenance;
mod pump;
mod purge;
mod reader;
mod refresh;
mod renew;
mod respond;
mod search;
mod spread;
mod stale;
mod stats;
mod stripes;
#[cfg(test)]
mod tests;
mod window;

use std::sync::Arc;

use cloudlet_http::validators::CONDITIONS;
use futures_util::Stream;
use http::{StatusCode, header};
use tokio::time::Instant;

pub(crate) use self::host::Host;
pub use self::{
    builder::CacheBuilder,
    inspect::{CopyFacts, Finding, HotObject},
    keep::{Keep, NotKept},
    paths::HOLDER,
    purge::Confirmation,
    refresh::RefreshBudget,
    stats::Stats,
};
use self::{
    fates::Fates,
    fill::{Company, Fills, Outcome},
    loans::Loans,
    lookup::{Lookup, Need},
    origins::Origins,
    paths::Paths,
    refresh::Refresher,
    stats::Counters,
};
use crate::{
    Clock, DigestFollower, DigestUpdate, Error, Interim, Member, NodeName, Peers, Reply, Request,
    consistency::{StoreOutcome, mark_if_restricted, purge::Purges},
    discovery::{Discovery, Publisher},
    relay_interims,
    store::Store,
    upstream::Gateway,
};

/// How many fills a request waits for before it gives up on sharing one.
const MAX_ROUNDS: usize = 4;

/// One node's part of the site's cache.
pub struct Cache {
    me: Member,
    clock: Clock,
    started: Instant,
    expects_peers: bool,
    store: Arc<Store>,
    purges: Arc<Purges>,
    fills: Fills,
    loans: Loans,
    fates: Fates,
    refresher: Refresher,
    origins: Origins,
    paths: Paths,
    discovery: Arc<Discovery>,
    /// Absent in query mode.
    digest: Option<Publisher>,
    gateway: Gateway,
    peers: Arc<dyn Peers>,
    counters: Counters,
}

/// For whom a node is reading, which decides whom it may ask in turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    /// A client of its own: it may ask peers, and the origin.
    Client,
    /// A peer that takes it for the key's home: it may ask the origin only.
    Home,
    /// A peer that wants a stored copy: it may ask nobody.
    Holder,
}

impl Cache {
    /// Answers a client.
    pub async fn get(self: &Arc<Self>, request: Request) -> Result<Reply, Error> {
        self.get_relaying(request, |_| std::future::ready(())).await
    }

    /// Answers a client, and has `deliver` take it the interim replies that come first.
    pub async fn get_relaying<D: Future<Output = ()>>(
        self: &Arc<Self>,
        request: Request,
        deliver: impl Fn(Interim) -> D,
    ) -> Result<Reply, Error> {
        let reply = match self.lookup(&request, Role::Client).await {
            Lookup::Hit(reply) => Ok(reply),
            Lookup::Miss(need) => {
                let miss = |interims| self.miss(Arc::new(request.with_interims(interims)), need);
                // Boxed, so that hits do not pay for the size of this future.
                Box::pin(relay_interims(miss, deliver)).await
            }
        };
        self.counters.count(&reply);
        reply
    }

    async fn miss(self: &Arc<Self>, request: Arc<Request>, need: Need) -> Result<Reply, Error> {
        let mut reply = if let Some(reply) = self.stale_at_once(&request, need).await {
            reply
        } else if request.directives.only_if_cached {
            self.stored_or_nothing(&request).await
        } else {
            self.read_or_stale(&request).await?
        };
        // A child site may store what this node only passes on.
        mark_if_restricted(&mut reply.headers, &request);
        Ok(reply)
    }

    /// Gets a reply that is fresh, or that the origin has just sent.
    async fn read(self: &Arc<Self>, request: &Arc<Request>) -> Result<Reply, Error> {
        if let Some(reply) = self.read_shared(request, Role::Client).await? {
            return Ok(reply);
        }
        let (mark, asked) = (self.purges.mark(), self.clock.now());
        let reply = self.gateway.send(request).await;
        self.origins.note(request, reply.as_ref());
        let reply = reply?;
        if request.head_only && reply.status == StatusCode::OK {
            self.learn_from_head(request, reply.headers.clone(), mark, asked).await;
        }
        Ok(reply)
    }

    /// Answers from the store or a fill. `None` if the request must go to the origin as it came.
    async fn read_shared(
        self: &Arc<Self>,
        request: &Arc<Request>,
        role: Role,
    ) -> Result<Option<Reply>, Error> {
        let known = self.store.any_variant(request.key.hash()).await;
        if known.is_some() {
            self.wait_to_catch_up().await;
        }
        let mut company = known.map_or(Company::Anyone, Company::Alike);
        for _ in 0..MAX_ROUNDS {
            let need = match self.lookup(request, role).await {
                Lookup::Hit(reply) => return Ok(Some(reply)),
                Lookup::Miss(_) if self.goes_straight_through(request, role) => {
                    if !self.fills.is_uncacheable(request) {
                        self.fates.note(request.key.hash(), StoreOutcome::Bypassed);
                    }
                    break;
                }
                Lookup::Miss(need) => need,
            };
            let mut seat = self.join_or_start(request, role, need, &company)?;
            match seat.outcome().await {
                Outcome::Shared(shared) => {
                    let leads = seat.leads();
                    if let Some(others) = seat.regroup(&shared.head, request, self.clock.now()) {
                        company = others;
                    } else if let Some(reply) = self.reply_from_fill(request, role, &shared, seat) {
                        return Ok(Some(reply));
                    } else if leads {
                        break;
                    }
                }
                Outcome::Failed(error) => return Err(error),
                Outcome::Own(reply) => return Ok(Some(*reply)),
                Outcome::Released if role == Role::Client => company = Company::Nobody,
                Outcome::Again => {}
                Outcome::Released | Outcome::Unusable => break,
            }
        }
        Ok(None)
    }

    /// Whether a miss is sent to the origin as it came, because no fill would do for it.
    fn goes_straight_through(&self, request: &Request, role: Role) -> bool {
        let narrowed = CONDITIONS.iter().any(|c| request.headers.contains_key(c));
        request.head_only
            || request.directives.no_store
            || request.has_origin_condition()
            || request
                .headers
                .get(header::ACCEPT)
                .is_some_and(|wanted| wanted == "text/event-stream")
            || ((narrowed || role == Role::Home) && self.fills.is_uncacheable(request))
    }

    /// This node, as its peers should see it.
    pub fn member(&self) -> &Member {
        &self.me
    }

    /// Greater with each run from the same data folder, even if the clock has gone back.
    pub fn generation(&self) -> u64 {
        self.purges.generation()
    }

    /// The other members of the site, also those that have been out of reach for a while.
    pub fn roster(&self) -> Vec<NodeName> {
        self.purges.members().into_iter().collect()
    }

    /// This node's digest and every later change to it, or `None` in query mode.
    pub fn digest_updates(&self) -> Option<impl Stream<Item = DigestUpdate> + use<>> {
        self.digest.as_ref().map(Publisher::updates)
    }

    /// Starts to follow the digest of `peer`, or returns `None` in query mode. A peer whose digest
    /// is not at hand is queried on each miss.
    pub fn follow_digest(&self, peer: NodeName) -> Option<DigestFollower> {
        self.digest.is_some().then(|| self.discovery.follow(peer))
    }
}
