//! Gives a node's pushed states to the nodes that stay, before it leaves.
//!
//! Several nodes may leave at once. Each first stops listing its copies as durable and taking new
//! ones, and only then asks who has what. So of two that leave, at least one knows of the other.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::{
    directory::Directory,
    record::{Serial, StateRecord},
    registry::{Holding, Registry, RegistryEntry},
    replicate::Replicator,
};

/// How many states are copied at a time.
const AT_ONCE: usize = 16;

/// A peer may only have missed a probe. So many rounds in a row may place nothing, this far apart.
const FRUITLESS_ROUNDS: u32 = 3;
const RETRY_AFTER: Duration = Duration::from_millis(500);

/// A pushed state that no node which stays is known to have.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stranded {
    /// Its name.
    pub name: String,
    /// Why the last attempt to copy it has failed. `None` if none has ended yet.
    pub cause: Option<String>,
}

pub(super) struct Leaver {
    directory: Arc<Directory>,
    replicator: Arc<Replicator>,
    registry: Arc<Registry>,
    /// What has come of the last copy of each state, since the listings were last taken.
    outcomes: Mutex<HashMap<Serial, Result<(), String>>>,
}

impl Leaver {
    pub(super) fn new(
        directory: Arc<Directory>,
        replicator: Arc<Replicator>,
        registry: Arc<Registry>,
    ) -> Self {
        Self { directory, replicator, registry, outcomes: Mutex::default() }
    }

    /// Has one node that stays hold each state, or as many of the states as can be.
    pub(super) async fn make_safe(&self) {
        let mut fruitless = 0;
        loop {
            let unsafe_states = self.with_fewer_copies_than(1).await;
            if unsafe_states.is_empty() || fruitless == FRUITLESS_ROUNDS {
                return;
            }
            if self.copy_all(unsafe_states).await > 0 {
                fruitless = 0;
            } else {
                fruitless += 1;
                sleep(RETRY_AFTER).await;
            }
        }
    }

    /// Has a second node hold them too, where there is one. The others would see to that later.
    pub(super) async fn make_second_copies(&self) {
        let mut single = self.with_fewer_copies_than(2).await;
        single.retain(|record| self.copies_of(record.serial()) == 1);
        if self.directory.peers_that_stay().len() > 1 {
            self.copy_all(single).await;
        }
    }

    /// The states that would go with this node, as far as it knows now.
    pub(super) fn stranded(&self) -> Vec<Stranded> {
        let outcomes = self.outcomes.lock();
        let describe = |record: StateRecord| match outcomes.get(&record.serial()).cloned() {
            Some(Ok(())) => None,
            outcome => Some(Stranded { name: record.name, cause: outcome.and_then(Result::err) }),
        };
        let own = self.own().filter(|record| self.copies_of(record.serial()) == 0);
        own.filter_map(describe).collect()
    }

    async fn with_fewer_copies_than(&self, copies: usize) -> Vec<StateRecord> {
        let is_synced = self.directory.sync_if(|| self.own().next().is_some()).await;
        if is_synced {
            self.outcomes.lock().retain(|_, outcome| outcome.is_err());
        }
        self.own().filter(|record| self.copies_of(record.serial()) < copies).collect()
    }

    /// The pushed states that this node is a holder of, or that it has at all and nobody holds.
    fn own(&self) -> impl Iterator<Item = StateRecord> {
        let has_it = |entry: &RegistryEntry| {
            entry.holding() > Holding::Nothing && !entry.record.is_from_cloud
        };
        let is_needed = |entry: &RegistryEntry| {
            entry.is_durable() || self.copies_of(entry.record.serial()) == 0
        };
        self.registry.select(has_it).into_iter().filter(is_needed).map(|entry| entry.record)
    }

    fn copies_of(&self, serial: Serial) -> usize {
        self.directory.peers_with(serial, Holding::Held).len()
    }

    /// Returns how many have got another copy.
    async fn copy_all(&self, records: Vec<StateRecord>) -> usize {
        let copy = |record: StateRecord| async move {
            let outcome =
                self.replicator.copy_elsewhere(&record).await.map_err(|it| it.to_string());
            let is_copied = outcome.is_ok();
            self.outcomes.lock().insert(record.serial(), outcome);
            usize::from(is_copied)
        };
        let copied = stream::iter(records).map(copy).buffer_unordered(AT_ONCE);
        copied.fold(0, async |sum, one| sum + one).await
    }
}
