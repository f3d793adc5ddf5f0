//! The fills under way on this node, by key.

use std::{ops::Range, sync::Arc};

use dashmap::{DashMap, Entry};
use tokio::sync::oneshot;

use super::{Admission, CollapseScope, Fill, Need, Outcome, Plan, Shared, Verdict, Waiter};
use crate::{
    Clock, Error, Request,
    consistency::purge::{PurgeStatus, Purges},
    limits::FetchPlace,
    store,
    types::KeyHash,
};

pub(crate) struct FillTable {
    under_way: DashMap<KeyHash, Vec<Arc<Fill>>>,
    purges: Arc<Purges>,
    clock: Clock,
}

/// A fill that has been entered in the table, and has no task yet.
pub(super) struct Started {
    pub(super) fill: Arc<Fill>,
    /// Takes an outcome that is for the first request alone.
    pub(super) first: oneshot::Sender<Outcome>,
    pub(super) place: FetchPlace,
}

impl FillTable {
    pub(super) fn new(purges: Arc<Purges>, clock: Clock) -> Self {
        Self { under_way: DashMap::new(), purges, clock }
    }

    /// The key stays locked from the search to the start, so two misses cannot both start a fill.
    pub(super) fn join_or_start(
        &self,
        request: &Arc<Request>,
        need: &Need,
        scope: &CollapseScope,
        plan: Plan,
        admission: &Admission,
    ) -> Result<(Waiter, Option<Started>), Error> {
        let fills = self.under_way.entry(request.key.hash());
        if let Entry::Occupied(fills) = &fills
            && plan.may_join
        {
            let mut current = fills.get().iter().filter(|fill| self.is_current(fill, request));
            let join = |fill| Waiter::join(fill, request, plan.role, need, scope);
            if let Some(waiter) = current.find_map(join) {
                return Ok((waiter, None));
            }
        }
        let place = admission.admit_fill(request)?;
        let fill = Arc::new(Fill::new(request.clone(), need, plan, self.purges.mark()));
        fills.or_default().push(fill.clone());

        let (first, own) = oneshot::channel();
        Ok((Waiter::first(&fill, own), Some(Started { fill, first, place })))
    }

    /// A request that begins after a purge gets nothing from a fill that began before it. Until the
    /// head shows the tags, only the URL can be judged, so a waiter judges the head when it comes.
    fn is_current(&self, fill: &Fill, request: &Request) -> bool {
        let Some(Verdict::Shared(Shared { head, .. })) = &*fill.verdict.borrow() else {
            return !self.purges.voids_url(&request.key, fill.mark())
                && request.rules.lease.is_none_or(|lease| fill.began.elapsed() < lease);
        };
        let now = self.clock.now();
        self.purges.judge_for(head, fill.mark(), &request.rules, now) == PurgeStatus::Clear
    }

    pub(super) fn remove(&self, fill: &Arc<Fill>) {
        self.under_way.remove_if_mut(&fill.request.key.hash(), |_, fills| {
            fills.retain(|other| !Arc::ptr_eq(other, fill));
            fills.is_empty()
        });
    }

    /// The first stretch of `span` that is not in `entry`, and that no fill of `key` is bringing.
    pub(crate) fn first_gap(
        &self,
        key: KeyHash,
        entry: &store::Entry,
        span: &Range<u64>,
    ) -> Option<Range<u64>> {
        // Read first, since the bytes of a fill that ends meanwhile are then in the entry.
        let fills = self.under_way.get(&key).map(|fills| fills.clone()).unwrap_or_default();
        let coming: Vec<_> = fills.iter().filter_map(|fill| fill.near_span()).collect();
        let mut gap = entry.first_gap(span)?;
        while let Some(brought) = coming.iter().find(|it| it.contains(&gap.start)) {
            gap = entry.first_gap(&(brought.end..span.end))?;
        }
        let next = coming.iter().map(|it| it.start).filter(|start| gap.contains(start)).min();
        Some(gap.start..next.unwrap_or(gap.end))
    }

    /// A fill of `key` whose body is arriving, and has brought the byte `at` or soon will.
    pub(crate) fn bringing(&self, key: KeyHash, at: u64) -> Option<Arc<Fill>> {
        let fills = self.under_way.get(&key)?;
        let mut arriving = fills.iter().filter(|fill| fill.verdict.borrow().is_some());
        arriving.find(|fill| fill.near_span().is_some_and(|it| it.contains(&at))).cloned()
    }

    /// What the fills of `key` are bringing, once their heads have come.
    pub(crate) fn arriving(&self, key: KeyHash) -> Vec<Shared> {
        let shared = |fill: &Arc<Fill>| match &*fill.verdict.borrow() {
            Some(Verdict::Shared(shared)) if fill.window.held().is_some() => Some(shared.clone()),
            _ => None,
        };
        self.under_way
            .get(&key)
            .map(|all| all.iter().filter_map(shared).collect())
            .unwrap_or_default()
    }

    /// Waits for the fills of `key` that have all their bytes, and have only to store them.
    pub(crate) async fn settled(&self, key: KeyHash) {
        let fills = self.under_way.get(&key).map(|fills| fills.clone());
        for fill in fills.iter().flatten().filter(|fill| fill.window.has_come_whole()) {
            fill.window.finished().await;
        }
    }

    pub(crate) fn has_fill(&self, key: KeyHash) -> bool {
        self.under_way.contains_key(&key)
    }

    /// Whether a fill is under way that a peer could wait for.
    pub(crate) fn has_fill_for_peers(&self, key: KeyHash) -> bool {
        let fills = self.under_way.get(&key);
        fills.is_some_and(|fills| fills.iter().any(|fill| fill.may_have_peers_wait()))
    }

    /// Waits until the fills that `request` has started have stored what they brought.
    pub(crate) async fn finished_for(&self, request: &Arc<Request>) {
        let fills = self.under_way.get(&request.key.hash()).map(|fills| fills.clone());
        // A check goes on under a request of its own.
        let is_for_it =
            |fill: &&Arc<Fill>| Arc::ptr_eq(&fill.request, request) || request.needs_check();
        for fill in fills.iter().flatten().filter(is_for_it) {
            fill.window.finished().await;
        }
    }
}
