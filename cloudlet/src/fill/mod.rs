//! Request collapsing. A fill is one fetch from a peer or the origin, shared by every request that
//! wants the same bytes.
//!
//! A fill belongs to the node. It runs as a task of its own, and every request, also the one that
//! started it, is merely a [`Waiter`]. So a client that leaves takes nothing from the others.
//! Together they are its [`demand`], which sets its [`pace`].
//!
//! A miss says what it [`Need`]s. The [`plan`] decides whether it may share a fill, and the
//! [`table`] finds or starts one. The [`FillTask`] judges the reply, and the [`pump`] moves its body
//! to the store and to the [`window`] that the waiters read from.

mod admission;
mod blame;
mod budget;
mod buffer;
mod demand;
mod hedges;
mod locks;
mod multipart;
mod need;
mod outcomes;
mod pace;
mod plan;
mod pump;
mod relay;
mod revalidate;
mod shape;
mod spread;
mod state;
mod table;
mod task;
mod uncacheable;
mod waiter;
mod window;

use std::sync::Arc;

use self::{
    admission::Admission, budget::SliceBudget, demand::Demand, hedges::Hedges, locks::KeyLocks,
    outcomes::StoreOutcomes, plan::Plan, spread::Spreader, table::FillTable,
    uncacheable::UncacheableKeys,
};
pub(crate) use self::{
    need::{Need, Role},
    pump::Incoming,
    revalidate::{NotModified, PurgeSender, Revalidator},
    shape::Shape,
    state::{Fill, Shared, Verdict},
    task::FillTask,
    waiter::{CollapseScope, Outcome, Waiter},
    window::{Read, Tap},
};
use crate::{
    Clock, Error, Request,
    consistency::purge::Purges,
    limits::TransferMemory,
    store::Store,
    upstream::{ChildPointers, Gateway, Site, UnsharedTable, Upstream},
};

/// A node's fills, and what they have in common.
pub(crate) struct Fills {
    pub(crate) table: FillTable,
    pub(crate) admission: Admission,
    pub(crate) memory: Arc<TransferMemory>,
    pub(crate) uncacheable: UncacheableKeys,
    pub(crate) outcomes: StoreOutcomes,
    pub(crate) budget: SliceBudget,
    pub(crate) spreader: Spreader,
    locks: Arc<KeyLocks>,
    store: Arc<Store>,
    site: Arc<Site>,
    children: Arc<ChildPointers>,
    gateway: Gateway,
    unshared: Arc<UnsharedTable>,
    revalidator: Arc<Revalidator>,
    purges: Arc<Purges>,
    clock: Clock,
}

impl Fills {
    pub(crate) fn new(
        store: Arc<Store>,
        Upstream { site, children, gateway, unshared, .. }: Upstream,
        revalidator: Arc<Revalidator>,
        purges: Arc<Purges>,
        memory: Arc<TransferMemory>,
        clock: Clock,
    ) -> Self {
        let locks = Arc::new(KeyLocks::new());
        Self {
            table: FillTable::new(purges.clone(), clock),
            uncacheable: UncacheableKeys::new(),
            outcomes: StoreOutcomes::new(),
            budget: SliceBudget::new(memory.clone()),
            admission: Admission::new(memory.clone()),
            memory,
            spreader: Spreader::new(
                store.clone(),
                locks.clone(),
                site.clone(),
                purges.clone(),
                clock,
            ),
            locks,
            store,
            site,
            children,
            gateway,
            unshared,
            revalidator,
            purges,
            clock,
        }
    }

    /// Makes `request` a waiter at a fill that brings what it needs. If there was none, this also
    /// returns the task of a new one, for the caller to run.
    pub(crate) fn join_or_start(
        self: &Arc<Self>,
        request: &Arc<Request>,
        role: Role,
        need: &Need,
        scope: &CollapseScope,
    ) -> Result<(Waiter, Option<FillTask>), Error> {
        let plan = Plan::new(request, role, need, scope, &self.site, &self.uncacheable);
        let (waiter, started) =
            self.table.join_or_start(request, need, scope, plan, &self.admission)?;
        Ok((waiter, started.map(|started| FillTask::new(self.clone(), started))))
    }
}
