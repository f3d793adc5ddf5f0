//! Renews copies that no client is waiting for: by prefetching, by piggybacking, and in batches.
//!
//! A copy that is read goes on the [`Watchlist`]. When it is nearly expired, its history decides
//! whether it is worth a request of its own, or waits until the node contacts its origin anyway.

mod batch;
mod budget;
mod queues;

use std::{future::pending, sync::Arc};

use cloudlet_http::personal::Sharing;
use futures_util::{StreamExt, stream};
use tokio::{task::JoinSet, time::sleep};

pub(crate) use self::batch::BatchClient;
pub use self::budget::RefreshBudget;
use self::{budget::TokenBucket, queues::Queues};
use crate::{
    Clock, Key, Request, Rules, Source,
    batch::MAX_REQUESTS,
    consistency::{Watchlist, purge::PurgeStatus},
    fill::Role,
    read::ReadPath,
    store::{Store, Stored},
    types::{Forward, History, PER_CONTACT, Refresh, Slot},
    upstream::Upstream,
};

const AT_ONCE: usize = 8;

pub(crate) struct Refresher {
    watchlist: Arc<Watchlist>,
    queues: Queues,
    bucket: TokenBucket,
    batches: BatchClient,
    path: Arc<ReadPath>,
    store: Arc<Store>,
    upstream: Upstream,
    clock: Clock,
}

/// A copy that is due, with the request that renews it.
struct Due {
    stored: Stored,
    request: Request,
    worth: Refresh,
}

impl Refresher {
    pub(crate) fn new(
        budget: RefreshBudget,
        watchlist: Arc<Watchlist>,
        batches: BatchClient,
        path: Arc<ReadPath>,
        store: Arc<Store>,
        upstream: Upstream,
        clock: Clock,
    ) -> Self {
        let bucket = TokenBucket::new(budget);
        Self { watchlist, queues: Queues::default(), bucket, batches, path, store, upstream, clock }
    }

    /// How many copies it has asked to have renewed.
    pub(crate) fn count(&self) -> u64 {
        self.bucket.renewals()
    }

    /// Never returns.
    pub(crate) async fn run(self: &Arc<Self>) {
        let prefetch = async {
            loop {
                sleep(Watchlist::TICK).await;
                let due = std::iter::from_fn(|| self.watchlist.next_due(self.clock.now()));
                let attend = |(slot, rules)| self.prefetch_or_queue(slot, rules);
                stream::iter(due).for_each_concurrent(AT_ONCE, attend).await;
            }
        };
        let piggyback = async {
            // A task for each origin, so that a slow one holds up no other.
            let mut under_way = JoinSet::new();
            loop {
                sleep(Watchlist::TICK).await;
                while under_way.try_join_next().is_some() {}
                let active = self.upstream.origins.active().into_iter();
                for root in active.filter(|root| self.queues.claim(root)) {
                    let refresher = self.clone();
                    under_way.spawn(async move {
                        refresher.piggyback(&root).await;
                        refresher.queues.release(&root);
                    });
                }
            }
        };
        tokio::join!(prefetch, piggyback);
    }

    async fn prefetch_or_queue(&self, slot: Slot, rules: Rules) {
        let Some(due) = self.due(slot, rules).await else { return };
        let is_done = due.worth == Refresh::Prefetch && self.refresh(&due).await;
        if !is_done && due.stored.head.has_validator() {
            self.queues.push(due.request.key.root(), slot, rules);
        }
    }

    /// Revalidates an origin's queue if a client's request has just gone there, and follows the
    /// origin's changes if it has a batch endpoint.
    async fn piggyback(&self, root: &str) {
        let Upstream { origins, site, .. } = &self.upstream;
        let was_contacted = origins.take_contact(root);
        let endpoint = origins.endpoint(root);
        let room = if endpoint.is_some() { MAX_REQUESTS } else { PER_CONTACT };
        let mut copies = Vec::new();
        while was_contacted
            && copies.len() < room
            && let Some((slot, rules)) = self.queues.pop(root)
        {
            if let Some(due) = self.due(slot, rules).await
                && (endpoint.is_some() || due.worth != Refresh::Batched)
                && site.validator(slot.key).is_none()
            {
                copies.push(due);
            }
        }
        if let Some(endpoint) = &endpoint {
            // A batch names only URLs, so the origin would answer for the wrong partition.
            let batched = copies.extract_if(.., |due| due.request.key.partition().is_none());
            let left = self.batches.call(endpoint, batched.collect(), &self.bucket).await;
            copies.retain(|due| due.worth != Refresh::Batched);
            copies.extend(left);
        }
        // One after another, so that they share the connection.
        let renew = async {
            for due in &copies {
                self.refresh(due).await;
            }
        };
        // On a busy link that can take minutes, and the origin's changes must not wait for it.
        tokio::select! {
            biased;
            () = renew => {}
            () = self.follow_changes(endpoint.as_ref()) => {}
        }
    }

    /// Never returns.
    async fn follow_changes(&self, endpoint: Option<&Key>) {
        let Some(endpoint) = endpoint else { return pending().await };
        loop {
            sleep(Watchlist::TICK).await;
            self.batches.call(endpoint, Vec::new(), &self.bucket).await;
        }
    }

    /// The copy in `slot`, if it is about to expire or has lately, and is worth renewing.
    async fn due(&self, slot: Slot, rules: Rules) -> Option<Due> {
        let stored = self.store.at(slot).await?;
        let head = &stored.head;
        let lifetime = head.lifetime(&rules);
        let age = head.age(self.clock.now());
        let worth = head.history.refresh(stored.entry.reads(), lifetime)?;
        // Under this limit a peer that has revalidated lately answers from its copy, and any other
        // has to ask the origin.
        let max_age = (age.min(lifetime).as_secs() / 2).max(1);
        let request = head.selecting_request(rules)?.into_refresh(max_age);
        let is_due = History::is_due(age, lifetime)
            && head.sharing(&request) == Sharing::Shared
            && stored.is_whole()
            && stored.purge_status == PurgeStatus::Clear;
        is_due.then_some(Due { stored, request, worth })
    }

    /// Renews one copy through the read path. False if the budget does not allow it.
    async fn refresh(&self, Due { stored, request, .. }: &Due) -> bool {
        let bytes = stored.head.length.unwrap_or_default();
        if self.upstream.origins.is_silent(&request.key) || !self.bucket.spend(bytes) {
            return false;
        }
        self.bucket.count_renewals(1);
        let request = Arc::new(request.clone());
        let reply = self.path.read_shared(&request, Role::Client).await.ok().flatten();
        if reply.is_none_or(|r| r.source != Source::Origin || r.forward == Forward::Validated) {
            self.bucket.refund(bytes);
        }
        self.path.stored_for(&request).await;
        true
    }
}
