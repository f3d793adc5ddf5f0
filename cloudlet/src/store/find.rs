//! Looks copies up. Each is checked against the purge log on its way out, so nothing above the
//! store ever sees one that has been purged.

use std::{sync::Arc, time::Duration};

use cloudlet_http::Variant;
use smallvec::SmallVec;
use tokio::time::{Instant, sleep};

use super::{Entry, Store, tiers::Part};
use crate::{
    Request, Timestamp,
    consistency::{
        Head,
        purge::{Mark, PurgeStatus},
    },
    machine::{JANITOR, spawn_blocking},
    types::{KeyHash, Slot, StaleReason},
};

/// A sweep checks this many keys at a time, and then rests for so many times as long as that took.
const SWEEP_BATCH: usize = 128;
const SWEEP_REST: u32 = 4;

/// A stored object. What it has on disk stays readable while it is held, even after an eviction.
#[derive(Clone)]
pub(crate) struct Stored {
    pub(crate) head: Arc<Head>,
    pub(crate) entry: Arc<Entry>,
    pub(crate) purge_status: PurgeStatus,
}

impl Stored {
    pub(crate) fn is_fresh(&self, request: &Request, now: Timestamp) -> bool {
        self.purge_status == PurgeStatus::Clear && self.head.is_fresh(request, now)
    }

    /// After a soft purge, only a failing origin excuses the old version.
    pub(crate) fn may_serve_stale(
        &self,
        reason: StaleReason,
        request: &Request,
        now: Timestamp,
    ) -> bool {
        let at_worst = if reason.is_failure() { PurgeStatus::Outdated } else { PurgeStatus::Clear };
        self.purge_status <= at_worst && self.head.may_serve_stale(reason, request, now)
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.head.length.is_some_and(|length| self.entry.first_gap(&(0..length)).is_none())
    }
}

impl Store {
    /// The newest copy that suits `request`, fresh or not, whole or not.
    pub(crate) async fn find(self: &Arc<Self>, request: &Request) -> Option<Stored> {
        for entry in self.variants(request.key.hash()).await {
            if let Some(mut stored) = self.load(entry).await.filter(|s| s.head.suits(request)) {
                if request.rules.lease.is_some() {
                    let now = self.clock.now();
                    let leased = self.purges.under_lease(&stored.head, &request.rules, now);
                    stored.purge_status = stored.purge_status.max(leased);
                }
                return Some(stored);
            }
        }
        None
    }

    /// The copy that has other slices of the body that `head` describes.
    pub(crate) async fn find_version(
        self: &Arc<Self>,
        request: &Request,
        head: &Head,
    ) -> Option<Stored> {
        let same = |stored: &Stored| {
            stored.head.is_same_version(head) && stored.head.variant == head.variant
        };
        self.find(request).await.filter(same)
    }

    /// What the origin has varied on for this key, if a copy is here to tell.
    pub(crate) async fn any_variant(self: &Arc<Self>, key: KeyHash) -> Option<Variant> {
        let newest = self.variants(key).await.into_iter().next()?;
        self.load(newest).await?.head.variant.clone()
    }

    /// Every variant of a key.
    pub(crate) async fn copies(self: &Arc<Self>, key: KeyHash) -> Vec<Stored> {
        let mut copies = Vec::new();
        for entry in self.variants(key).await {
            copies.extend(self.load(entry).await);
        }
        copies
    }

    /// The copy in one slot.
    pub(crate) async fn at(&self, slot: Slot) -> Option<Stored> {
        let entry = self.linked(slot.key).into_iter().find(|entry| entry.slot == slot)?;
        self.load(entry).await
    }

    /// Checks every copy whose mark is before `goal`, at a pace that leaves the node to its clients.
    pub(crate) async fn sweep(self: &Arc<Self>, goal: Mark) {
        let store = self.clone();
        let keys = JANITOR.spawn(move || store.keys()).await.unwrap_or_default();
        for batch in keys.chunks(SWEEP_BATCH) {
            let (store, batch, began) = (self.clone(), batch.to_vec(), Instant::now());
            let check = move || {
                for entry in batch.into_iter().flat_map(|key| store.linked(key)) {
                    if let Some((part, mark)) = entry.head().filter(|&(_, mark)| mark < goal) {
                        store.vet(entry, &part, mark, part.peek_head());
                    }
                }
            };
            _ = spawn_blocking(check).await;
            sleep((began.elapsed() * SWEEP_REST).min(Duration::from_secs(1))).await;
        }
    }

    pub(super) async fn variants(self: &Arc<Self>, key: KeyHash) -> SmallVec<[Arc<Entry>; 1]> {
        self.recover_key(key).await;
        self.linked(key)
    }

    fn linked(&self, key: KeyHash) -> SmallVec<[Arc<Entry>; 1]> {
        self.index.get(&key).map(|variants| variants.clone()).unwrap_or_else(|| self.thaw(key))
    }

    async fn load(&self, entry: Arc<Entry>) -> Option<Stored> {
        let (part, mark) = entry.head()?;
        self.vet(entry, &part, mark, part.head().await)
    }

    /// Removes a copy that is purged or has lost its head. One that is clear need not be checked
    /// against the same purges again.
    fn vet(
        &self,
        entry: Arc<Entry>,
        part: &Arc<Part>,
        mark: Mark,
        head: Option<Arc<Head>>,
    ) -> Option<Stored> {
        let latest = self.purges.mark();
        let purge_status =
            head.as_ref().map_or(PurgeStatus::Purged, |head| self.purges.judge(head, mark));
        match purge_status {
            PurgeStatus::Purged => self.remove(&entry),
            PurgeStatus::Clear if mark != latest => entry.advance(part, latest),
            _ => {}
        }
        Some(Stored {
            head: head.filter(|_| purge_status != PurgeStatus::Purged)?,
            entry,
            purge_status,
        })
    }
}
