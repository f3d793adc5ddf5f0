//! Checks each copy against the purge log on its way out, so that nothing above the store ever sees
//! one that has been purged.
//!
//! A purge most often announces a new version. So a copy that is a dictionary is **retired** and not
//! removed: it answers no request, and keeps its place only until that version or the policy takes it.

use std::{
    collections::VecDeque,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::{entry::Entry, inventory::Inventory, stored::Stored, tiers::Part};
use crate::{
    consistency::{
        Head, is_dictionary,
        purge::{Mark, PurgeStatus, Purges},
    },
    machine::{INDEX_THREAD, spawn_blocking},
    types::KeyHash,
};

/// A sweep checks this many keys at a time, and then rests for so many times as long as that took.
const SWEEP_BATCH: usize = 128;
const SWEEP_REST: u32 = 4;

/// Beyond this many, the one that was retired first is removed.
const MAX_RETIRED: usize = 4096;

#[derive(Clone)]
pub(super) struct PurgeCheck {
    inventory: Arc<Inventory>,
    purges: Arc<Purges>,
    retired: Arc<Mutex<VecDeque<Weak<Entry>>>>,
}

impl PurgeCheck {
    pub(super) fn new(inventory: Arc<Inventory>, purges: Arc<Purges>) -> Self {
        Self { inventory, purges, retired: Arc::default() }
    }

    /// The entry with its head, unless it has been purged or the head is lost.
    pub(super) async fn load(&self, entry: Arc<Entry>) -> Option<Stored> {
        let (part, mark) = entry.head()?;
        self.check(entry, &part, mark, part.head().await)
    }

    /// The entry with its head if it is a whole dictionary, be it retired.
    pub(super) async fn load_dictionary(&self, entry: Arc<Entry>) -> Option<Stored> {
        let head = entry.head()?.0.head().await?;
        whole_dictionary(entry, head)
    }

    /// Takes an entry that has been purged out of use.
    pub(super) async fn discard(&self, entry: Arc<Entry>) {
        // Its head must not take the place of another in RAM.
        let part = entry.head().map(|(part, _)| part);
        let head = spawn_blocking(move || part?.peek_head()).await.ok().flatten();
        self.retire_or_remove(&entry, head);
    }

    fn retire_or_remove(&self, entry: &Arc<Entry>, head: Option<Arc<Head>>) {
        if head.and_then(|head| whole_dictionary(entry.clone(), head)).is_none() {
            return self.inventory.remove(entry);
        }
        if entry.retire() {
            self.inventory.commit(entry);
            let mut retired = self.retired.lock();
            retired.push_back(Arc::downgrade(entry));
            let excess = retired.len() > MAX_RETIRED;
            let oldest = retired.pop_front_if(|_| excess).and_then(|it| it.upgrade());
            drop(retired);
            oldest.inspect(|oldest| self.inventory.remove(oldest));
        }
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

    /// Discards a copy that is purged or has lost its head. One that is clear has its mark moved up,
    /// so that it is not checked against the same purges again.
    fn check(
        &self,
        entry: Arc<Entry>,
        part: &Arc<Part>,
        mark: Mark,
        head: Option<Arc<Head>>,
    ) -> Option<Stored> {
        if entry.is_retired() {
            return None;
        }
        let latest = self.purges.mark();
        let purge_status =
            head.as_ref().map_or(PurgeStatus::Purged, |head| self.purges.judge(head, mark));
        match purge_status {
            PurgeStatus::Purged => {
                self.retire_or_remove(&entry, head);
                return None;
            }
            PurgeStatus::Clear if mark != latest => entry.advance(part, latest),
            _ => {}
        }
        Some(Stored { head: head?, entry, purge_status })
    }
}

fn whole_dictionary(entry: Arc<Entry>, head: Arc<Head>) -> Option<Stored> {
    let stored = Stored { head, entry, purge_status: PurgeStatus::Purged };
    (is_dictionary(&stored.head) && stored.is_whole()).then_some(stored)
}
