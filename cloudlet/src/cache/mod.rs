//! The read path.
//!
//! A request is answered from the store if it can be ([`lookup`]). Otherwise it waits for a
//! [`fill`], which finds the object at a peer or the origin ([`search`]), decides who may have it
//! ([`judge`]), and streams it to the store ([`pump`]) and every waiter ([`window`], [`reader`]).

mod answer;
mod builder;
mod fill;
mod judge;
mod keep;
mod lookup;
mod pump;
mod reader;
mod respond;
mod search;
mod stats;
#[cfg(test)]
mod tests;
mod window;

use std::sync::Arc;

use futures_util::Stream;
use http::header;

pub use self::{
    builder::CacheBuilder,
    keep::{Keep, NotKept},
    stats::Stats,
};
use self::{
    fill::{Company, Fills, Outcome},
    lookup::Lookup,
    stats::Counters,
};
use crate::{
    Clock, DigestFollower, DigestUpdate, Error, Key, Member, NodeName, Origin, Peers, Reply,
    Request,
    consistency::CONDITIONS,
    discovery::{Discovery, Publisher},
    store::Store,
};

/// How many fills a request waits for before it gives up on sharing one.
const MAX_ROUNDS: usize = 4;

/// One node's part of the site's cache.
pub struct Cache {
    me: Member,
    clock: Clock,
    store: Arc<Store>,
    fills: Fills,
    discovery: Arc<Discovery>,
    /// Absent in query mode.
    digest: Option<Publisher>,
    origin: Arc<dyn Origin>,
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
    /// Answers a client's GET or HEAD.
    pub async fn get(self: &Arc<Self>, request: Request) -> Result<Reply, Error> {
        let reply = match self.lookup(&request, Role::Client).await {
            Lookup::Hit(reply) => Ok(reply),
            // Boxed, so that hits do not pay for the size of this future.
            Lookup::Miss(_) => Box::pin(self.read(Arc::new(request))).await,
        };
        self.counters.count(&reply);
        reply
    }

    async fn read(self: &Arc<Self>, request: Arc<Request>) -> Result<Reply, Error> {
        match self.read_shared(&request, Role::Client).await? {
            Some(reply) => Ok(reply),
            None => {
                self.origin.fetch(request.method(), &request.key, request.headers.clone()).await
            }
        }
    }

    /// Answers from the store or a fill. `None` if the request must go to the origin as it came.
    async fn read_shared(
        self: &Arc<Self>,
        request: &Arc<Request>,
        role: Role,
    ) -> Result<Option<Reply>, Error> {
        let mut company = self
            .store
            .any_variant(request.key.hash())
            .await
            .map_or(Company::Anyone, Company::Alike);
        for _ in 0..MAX_ROUNDS {
            let need = match self.lookup(request, role).await {
                Lookup::Hit(reply) => return Ok(Some(reply)),
                Lookup::Miss(_) if self.goes_straight_through(request, role) => break,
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

    /// Drops this node's copies of `key`, and keeps the fills under way from storing theirs.
    pub async fn invalidate(&self, key: &Key) {
        self.fills.void(key.hash());
        self.store.remove_key(key.hash()).await;
    }

    /// This node, as its peers should see it.
    pub fn member(&self) -> &Member {
        &self.me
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
