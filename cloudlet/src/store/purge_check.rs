//! Checks each copy against the purge log on its way out, so that nothing above the store ever sees
//! one that has been purged.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use super::{entry::Entry, inventory::Inventory, stored::Stored, tiers::Part};
use crate::{
    consistency::{
        Head,
        purge::{Mark, PurgeStatus, Purges},
    },
    machine::{INDEX_THREAD, spawn_blocking},
    types::KeyHash,
};

/// A sweep checks this many keys at a time, and then rests for so many times as long as that took.
const SWEEP_BATCH: usize = 128;
const SWEEP_REST: u32 = 4;

#[derive(Clone)]
pub(super) struct PurgeCheck {
    inventory: Arc<Inventory>,
    purges: Arc<Purges>,
}

impl PurgeCheck {
    pub(super) fn new(inventory: Arc<Inventory>, purges: Arc<Purges>) -> Self {
        Self { inventory, purges }
    }

    /// The entry with its head, unless it has been purged or the head is lost.
    pub(super) async fn load(&self, entry: Arc<Entry>) -> Option<Stored> {
        let (part, mark) = entry.head()?;
        self.check(entry, &part, mark, part.head().await)
    }

    /// Checks every copy whose mark is before `goal`, at a pace that leaves the node to its clients.
    pub(super) async fn sweep(&self, goal: Mark) {
        let inventory = self.inventory.clone();
        let keys = INDEX_THREAD.spawn(move || inventory.index.keys()).await.unwrap_or_default();
        for batch in keys.chunks(SWEEP_BATCH) {
            let this = self.clone();
            let batch = batch.to_vec();
            let began = Instant::now();
            _ = spawn_blocking(move || this.sweep_keys(&batch, goal)).await;
            sleep((began.elapsed() * SWEEP_REST).min(Duration::from_secs(1))).await;
        }
    }

    /// Blocks.
    fn sweep_keys(&self, keys: &[KeyHash], goal: Mark) {
        for entry in keys.iter().flat_map(|&key| self.inventory.index.variants(key)) {
            if let Some((part, mark)) = entry.head().filter(|&(_, mark)| mark < goal) {
                self.check(entry, &part, mark, part.peek_head());
            }
        }
    }

    /// Removes a copy that is purged or has lost its head. One that is clear has its mark moved up,
    /// so that it is not checked against the same purges again.
    fn check(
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
            PurgeStatus::Purged => {
                self.inventory.remove(&entry);
                return None;
            }
            PurgeStatus::Clear if mark != latest => entry.advance(part, latest),
            _ => {}
        }
        Some(Stored { head: head?, entry, purge_status })
    }
}
