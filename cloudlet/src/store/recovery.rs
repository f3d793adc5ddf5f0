//! Rebuilds the index from the catalog after a start, while requests are already being served.
//!
//! The catalog is read in key order. A request for a key that is still ahead has it read at once.

use std::{collections::HashSet, ops::Bound, sync::Arc};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::SetOnce;

use super::{disk::CatalogRecord, entry::Entry, inventory::Inventory, tiers::Tiers};
use crate::{
    consistency::purge::{Mark, Purges},
    machine::{CATALOG_THREAD, spawn_blocking},
    types::{Claim, KeyHash, Slot},
};

const BATCH: usize = 512;

pub(super) struct Recovery {
    inventory: Arc<Inventory>,
    tiers: Arc<Tiers>,
    purges: Arc<Purges>,
    done: SetOnce<()>,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    /// The last record that was read in order.
    last: Option<Slot>,
    /// Keys that were read out of turn. They may have changed since, and must not be read again.
    early: HashSet<KeyHash>,
}

impl Recovery {
    pub(super) fn new(inventory: Arc<Inventory>, tiers: Arc<Tiers>, purges: Arc<Purges>) -> Self {
        let done = SetOnce::new_with(inventory.catalog.is_none().then_some(()));
        Self { inventory, tiers, purges, done, progress: Mutex::default() }
    }

    pub(super) fn is_done(&self) -> bool {
        self.done.initialized()
    }

    pub(super) async fn done(&self) {
        self.done.wait().await;
    }

    /// Reads the whole catalog, and then allows writes to the disk.
    pub(super) async fn run(self: &Arc<Self>) {
        loop {
            let this = self.clone();
            if !CATALOG_THREAD.spawn(move || this.read_batch()).await.unwrap_or(false) {
                break;
            }
        }
        if let Some(disk) = self.tiers.disk() {
            disk.allow_writes();
        }
        _ = self.done.set(());
        self.progress.lock().early = HashSet::new();
    }

    /// Returns once the index has whatever the catalog lists for `key`.
    pub(super) async fn recover_key(self: &Arc<Self>, key: KeyHash) {
        if !self.is_done() {
            let this = self.clone();
            _ = spawn_blocking(move || this.read_key(key)).await;
        }
    }

    fn read_key(&self, key: KeyHash) {
        let mut progress = self.progress.lock();
        let from = match progress.last {
            Some(last) if last.key > key => return,
            Some(last) if last.key == key => Bound::Excluded(last),
            _ => Bound::Included(Slot { key, variant: 0 }),
        };
        if let Some(catalog) = &self.inventory.catalog
            && !self.is_done()
            && progress.early.insert(key)
        {
            let to = Bound::Included(Slot { key, variant: u64::MAX });
            for (slot, record) in catalog.read(from, to, BATCH) {
                self.adopt(slot, record);
            }
        }
    }

    /// False once there is nothing left to read.
    fn read_batch(&self) -> bool {
        let Some(catalog) = &self.inventory.catalog else { return false };
        let mut progress = self.progress.lock();
        let from = progress.last.map_or(Bound::Unbounded, Bound::Excluded);
        let batch = catalog.read(from, Bound::Unbounded, BATCH);
        let has_more = batch.len() == BATCH;
        for (slot, record) in batch {
            progress.last = Some(slot);
            if !progress.early.contains(&slot.key) {
                self.adopt(slot, record);
            }
        }
        // Hand the lock to a waiting request, rather than take it straight back.
        MutexGuard::unlock_fair(progress);
        if self.inventory.index.has_much_to_freeze() {
            self.inventory.freeze();
        }
        has_more
    }

    /// Links what `record` describes. A record that is damaged, or no longer fits, is deleted.
    fn adopt(&self, slot: Slot, record: Option<CatalogRecord>) {
        if record.as_ref().is_some_and(|record| record.pinned) {
            self.inventory.lock().placement().set_pin(slot.key, true);
            return;
        }
        // A mark that the purge journal has not reached is from a journal that has been lost. The
        // copy would seem to have been checked against purges that are still to come.
        let record = record.filter(|record| Mark(record.mark) < self.purges.mark());
        let entry = record.and_then(|record| {
            Entry::from_record(slot, record, &self.tiers, |kind, blob| self.tiers.adopt(kind, blob))
        });
        let mut inventory = self.inventory.lock();
        if let Some(entry) = entry
            && inventory.admit(entry.candidate(), Claim::Recovered)
        {
            inventory.link(Arc::new(entry));
        } else if let Some(catalog) = &self.inventory.catalog {
            catalog.set(slot, None);
        }
    }
}
