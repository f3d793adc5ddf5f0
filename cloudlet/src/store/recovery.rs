//! Rebuilds the index from the catalog after a start, while requests are already being served.
//!
//! The catalog is read in key order. A request for a key that is still ahead has it read at once.

use std::{
    collections::HashSet,
    ops::Bound,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use parking_lot::Mutex;

use super::{Entry, Store, disk::Record};
use crate::{
    consistency::purge::Mark,
    machine::{CLERK, spawn_blocking},
    types::{Claim, KeyHash, Slot},
};

const BATCH: usize = 512;

pub(super) struct Recovery {
    done: AtomicBool,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    last: Option<Slot>,
    /// Keys that were read out of turn. They may have changed since, and must not be read again.
    early: HashSet<KeyHash>,
}

impl Recovery {
    pub(super) fn new(needed: bool) -> Self {
        Self { done: AtomicBool::new(!needed), progress: Mutex::default() }
    }
}

impl Store {
    /// Reads the whole catalog. Until then it is unknown which space is free, and new objects
    /// stay in RAM.
    pub(crate) async fn recover(self: &Arc<Self>) {
        loop {
            let store = self.clone();
            if !CLERK.spawn(move || store.recover_batch()).await.unwrap_or(false) {
                break;
            }
        }
        if let Some(disk) = self.tiers.disk() {
            disk.allow_writes();
        }
        self.recovery.done.store(true, Ordering::Release);
        self.recovery.progress.lock().early = HashSet::new();
    }

    pub(crate) fn is_recovered(&self) -> bool {
        self.recovery.done.load(Ordering::Acquire)
    }

    pub(super) async fn recover_key(self: &Arc<Self>, key: KeyHash) {
        if self.is_recovered() {
            return;
        }
        let store = self.clone();
        let read = move || {
            let mut progress = store.recovery.progress.lock();
            let first = Slot { key, variant: 0 };
            let from = match progress.last {
                Some(last) if last.key > key => return,
                Some(last) if last.key == key => Bound::Excluded(last),
                _ => Bound::Included(first),
            };
            if let Some(catalog) = &store.catalog
                && !store.is_recovered()
                && progress.early.insert(key)
            {
                let to = Bound::Included(Slot { key, variant: u64::MAX });
                catalog
                    .read(from, to, BATCH)
                    .into_iter()
                    .for_each(|(slot, r)| store.adopt(slot, r));
            }
        };
        _ = spawn_blocking(read).await;
    }

    /// False once there is nothing left to read.
    fn recover_batch(&self) -> bool {
        let Some(catalog) = &self.catalog else { return false };
        let mut progress = self.recovery.progress.lock();
        let from = progress.last.map_or(Bound::Unbounded, Bound::Excluded);
        let batch = catalog.read(from, Bound::Unbounded, BATCH);
        let more = batch.len() == BATCH;
        for (slot, record) in batch {
            progress.last = Some(slot);
            if !progress.early.contains(&slot.key) {
                self.adopt(slot, record);
            }
        }
        // Hand the lock to a waiting request, rather than take it straight back.
        parking_lot::MutexGuard::unlock_fair(progress);
        if self.has_much_to_freeze() {
            self.freeze();
        }
        more
    }

    /// Links what `record` describes. A record that is damaged, or no longer fits, is deleted.
    fn adopt(&self, slot: Slot, record: Option<Record>) {
        if record.as_ref().is_some_and(|record| record.pinned) {
            self.books.lock().placement.set_pin(slot.key, true);
            return;
        }
        let rebuild = |record| {
            Entry::from_record(slot, record, &self.tiers, |kind, blob| self.tiers.adopt(kind, blob))
        };
        // Such a mark is from a purge log that has been lost, and would pass for one of the new log's.
        let record = record.filter(|record| Mark(record.mark) < self.purges.mark());
        let (entry, mut books) = (record.and_then(rebuild), self.books.lock());
        if let Some(entry) = entry
            && self.admit(&mut books, entry.candidate(), Claim::Recovered)
        {
            self.link(&mut books, Arc::new(entry));
        } else if let Some(catalog) = &self.catalog {
            catalog.set(slot, None);
        }
    }
}
