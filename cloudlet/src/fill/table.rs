//! The fills under way on this node, by key.

use std::sync::Arc;

use dashmap::{DashMap, Entry};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::{CollapseScope, Fill, Need, Outcome, Plan, Shared, Verdict, Waiter};
use crate::{
    Clock, Error, Request,
    consistency::purge::{PurgeStatus, Purges},
    types::KeyHash,
};

const MAX_FILLS: usize = 4096;

pub(crate) struct FillTable {
    under_way: DashMap<KeyHash, Vec<Arc<Fill>>>,
    room: Arc<Semaphore>,
    purges: Arc<Purges>,
    clock: Clock,
}

/// A fill that has been entered in the table, and has no task yet.
pub(super) struct Started {
    pub(super) fill: Arc<Fill>,
    /// Takes an outcome that is for the first request alone.
    pub(super) first: oneshot::Sender<Outcome>,
    pub(super) room: OwnedSemaphorePermit,
}

impl FillTable {
    pub(super) fn new(purges: Arc<Purges>, clock: Clock) -> Self {
        Self { under_way: DashMap::new(), room: Semaphore::new(MAX_FILLS).into(), purges, clock }
    }

    /// The key stays locked from the search to the start, so two misses cannot both start a fill.
    pub(super) fn join_or_start(
        &self,
        request: &Arc<Request>,
        need: &Need,
        scope: &CollapseScope,
        plan: Plan,
    ) -> Result<(Waiter, Option<Started>), Error> {
        let room = self.room.clone().try_acquire_owned();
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
        let room = room.map_err(|_| Error::Overloaded)?;
        let fill = Arc::new(Fill::new(request.clone(), need, plan, self.purges.mark()));
        fills.or_default().push(fill.clone());

        let (first, own) = oneshot::channel();
        Ok((Waiter::first(&fill, own), Some(Started { fill, first, room })))
    }

    /// A request that begins after a purge gets nothing from a fill that began before it.
    fn is_current(&self, fill: &Fill, request: &Request) -> bool {
        let Some(Verdict::Shared(Shared { head, .. })) = &*fill.verdict.borrow() else {
            return !self.purges.may_void(&request.key, fill.mark())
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

    pub(crate) fn len(&self) -> usize {
        MAX_FILLS - self.room.available_permits()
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
        for fill in fills.iter().flatten().filter(|fill| Arc::ptr_eq(&fill.request, request)) {
            fill.window.finished().await;
        }
    }
}
