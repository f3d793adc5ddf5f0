//! Renews copies that no client is waiting for: by prefetching, and by piggybacking.
//!
//! A copy that is read gets watched. When it is nearly expired, its history decides whether it is
//! worth a request of its own, or waits until the node contacts its origin anyway.

mod batch;
mod budget;

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::{task::JoinSet, time::sleep};

use self::budget::Purse;
pub use self::budget::RefreshBudget;
use super::{Cache, Role};
use crate::{
    Key, Mode, Request, Rules, Source, Timestamp,
    consistency::{Head, purge::PurgeStatus},
    store::Stored,
    types::{Forward, History, MAX_WAITING, PER_CONTACT, Refresh, Slot},
};

const TICK: Duration = Duration::from_millis(100);
const AT_ONCE: usize = 8;

/// Beyond this many, the copy that expires last is not watched.
const MAX_WATCHED: usize = 16 * 1024;

pub(super) struct Refresher {
    /// By when they are nearly expired.
    watched: Mutex<BTreeMap<(Timestamp, Slot), Rules>>,
    purse: Mutex<Purse>,
}

/// A copy that is due, with the request that renews it.
struct Due {
    stored: Stored,
    request: Request,
    errand: Refresh,
}

impl Refresher {
    pub(super) fn new(budget: RefreshBudget) -> Self {
        Self { watched: Mutex::default(), purse: Mutex::new(Purse::new(budget)) }
    }

    /// Considers a copy that has just had its `reads`th request. After the second, nothing is new.
    pub(super) fn watch(&self, Stored { head, entry, .. }: &Stored, reads: u32, request: &Request) {
        let rules = &request.rules;
        if reads <= 2
            && rules.mode == Mode::Adaptive
            && !(request.authorized || head.is_computed)
            && head.history.refresh(reads, head.lifetime(rules)).is_some()
            && let Some(due) = nearly_expired_from(head, rules)
            // One that came nearly expired is from a cache, which has nothing newer to give.
            && due > head.arrival.at.after(TICK).unwrap_or(due)
        {
            let mut watched = self.watched.lock();
            watched.insert((due, entry.slot), *rules);
            if watched.len() > MAX_WATCHED {
                watched.pop_last();
            }
        }
    }

    fn next_due(&self, now: Timestamp) -> Option<(Slot, Rules)> {
        let mut watched = self.watched.lock();
        let first = watched.first_entry().filter(|first| first.key().0 <= now)?;
        Some((first.key().1, first.remove()))
    }
}

fn nearly_expired_from(head: &Head, rules: &Rules) -> Option<Timestamp> {
    // Timestamps are whole milliseconds, and this must not be early.
    head.expiry(rules)?.before(History::lead(head.lifetime(rules))).after(Duration::from_millis(2))
}

impl Cache {
    pub(super) async fn refresh_for_ever(self: &Arc<Self>) {
        let prefetch = async {
            loop {
                sleep(TICK).await;
                let due = std::iter::from_fn(|| self.refresher.next_due(self.clock.now()));
                stream::iter(due).for_each_concurrent(AT_ONCE, |due| self.attend_to(due)).await;
            }
        };
        let piggyback = async {
            // A task for each origin, so that a slow one holds up no other.
            let mut under_way = JoinSet::new();
            loop {
                sleep(TICK).await;
                while under_way.try_join_next().is_some() {}
                for root in self.origins.claim_idle() {
                    let cache = self.clone();
                    under_way.spawn(async move {
                        cache.piggyback(&root).await;
                        cache.origins.with(&root, |origin| origin.is_busy = false);
                    });
                }
            }
        };
        tokio::join!(prefetch, piggyback);
    }

    async fn attend_to(self: &Arc<Self>, (slot, rules): (Slot, Rules)) {
        let Some(due) = self.due(slot, rules).await else { return };
        let is_done = due.errand == Refresh::Prefetch && self.refresh(&due).await;
        if !is_done && due.stored.head.has_validator() {
            self.origins.with(due.request.key.root(), |origin| {
                origin.waiting.truncate(MAX_WAITING - 1);
                origin.waiting.push_front((slot, rules));
            });
        }
    }

    async fn piggyback(self: &Arc<Self>, root: &str) {
        let (contacted, endpoint) = self
            .origins
            .with(root, |origin| (std::mem::take(&mut origin.contacted), origin.endpoint.clone()));
        let room = if endpoint.is_some() { crate::batch::MAX_REQUESTS } else { PER_CONTACT };
        let mut riders = Vec::new();
        while contacted
            && riders.len() < room
            && let Some((slot, rules)) = self.origins.with(root, |o| o.waiting.pop_front())
        {
            if let Some(due) = self.due(slot, rules).await
                && (endpoint.is_some() || due.errand != Refresh::Batched)
                && self.validator(slot.key).is_none()
            {
                riders.push(due);
            }
        }
        if let Some(endpoint) = endpoint {
            riders = self.call_batch(&endpoint, riders).await;
        }
        // One after another, so that they share the connection.
        for due in &riders {
            self.refresh(due).await;
        }
    }

    /// The copy in `slot`, if it is about to expire or has lately, and is worth renewing.
    async fn due(&self, slot: Slot, rules: Rules) -> Option<Due> {
        let stored = self.store.at(slot).await?;
        let (head, now) = (&stored.head, self.clock.now());
        let (lifetime, age) = (head.lifetime(&rules), head.age(now));
        let errand = head.history.refresh(stored.entry.reads(), lifetime)?;
        // With this limit, a peer that has validated lately answers, and any other has to.
        let max_age = (age.min(lifetime).as_secs() / 2).max(1);
        let selectors = head.variant.as_ref()?.selectors();
        let request = Request::refresh(Key::new(&*head.name), selectors, max_age, rules);
        (History::is_due(age, lifetime)
            && stored.is_whole()
            && stored.purge_status == PurgeStatus::Clear)
            .then_some(Due { stored, request, errand })
    }

    /// False if the budget does not allow it.
    async fn refresh(self: &Arc<Self>, Due { stored, request, .. }: &Due) -> bool {
        let bytes = stored.head.length.unwrap_or_default();
        if self.origins.is_silent(&request.key) || !self.refresher.purse.lock().spend(bytes) {
            return false;
        }
        self.counters.refreshes.fetch_add(1, Relaxed);
        let request = Arc::new(request.clone());
        let reply = self.read_shared(&request, Role::Client).await.ok().flatten();
        if reply.is_none_or(|r| r.source != Source::Origin || r.forward == Forward::Validated) {
            self.refresher.purse.lock().refund(bytes);
        }
        self.fills.finished_for(&request).await;
        true
    }
}
