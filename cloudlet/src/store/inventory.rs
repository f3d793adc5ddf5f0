//! Admits and evicts. Three things list what the node holds: the index for lookups, the placement
//! for space, and the catalog for restarts. The store's one global lock keeps them in step.
//!
//! A hit does not take that lock. It reads the index, and leaves a note in a lock-free queue.

use std::{collections::BTreeSet, sync::Arc};

use crossbeam_queue::ArrayQueue;
use parking_lot::{Mutex, MutexGuard};

use super::{
    disk::{Catalog, CatalogRecord, DataDir},
    entry::Entry,
    hit_counts::HitCounts,
    index::{Index, Removed},
};
use crate::{
    Clock, Strategy, Timestamp,
    discovery::Changes,
    dissemination::Placement,
    replacement::Candidate,
    types::{Asker, Claim, KeyHash, Rank, Slot},
};

/// Hits wait in a queue until [`Inventory::lock_with_hits`]. Beyond this many, they go uncounted.
const HIT_QUEUE: usize = 16 * 1024;

/// The most variants of one URL. One more displaces the oldest.
const MAX_VARIANTS: usize = 16;

/// The variant of a slot that stands for a file outside the store. No object's variant hashes to
/// this, but by a chance of one in 2⁶⁴.
pub(super) const EXTERNAL_FILE: u64 = u64::MAX;

/// Tells whether another node of the site holds a key.
pub(crate) type Elsewhere = Box<dyn Fn(KeyHash) -> bool + Send + Sync>;

pub(super) struct Inventory {
    pub(super) index: Index,
    /// Absent without a disk tier.
    pub(super) catalog: Option<Catalog>,
    state: Mutex<State>,
    hits: ArrayQueue<(Candidate, Asker)>,
    capacity: u64,
    elsewhere: Elsewhere,
    clock: Clock,
    /// Dropped last, so that the folder stays locked for as long as anything can claim space in it.
    pub(super) dir: DataDir,
}

struct State {
    placement: Placement,
    /// For the digest.
    changes: Changes,
    hit_counts: HitCounts,
    /// The external files that have lost their space, until their owner hears of it.
    evicted_files: Vec<u64>,
    /// The entries that have no validator, by when they expire and so become useless.
    perishing: BTreeSet<(Timestamp, Slot)>,
}

impl Inventory {
    pub(super) fn new(
        dir: DataDir,
        index: Index,
        catalog: Option<Catalog>,
        capacity: u64,
        strategy: &Strategy,
        elsewhere: Elsewhere,
        clock: Clock,
    ) -> Self {
        let state = Mutex::new(State {
            placement: Placement::new(strategy, capacity),
            changes: Changes::new(),
            hit_counts: HitCounts::default(),
            evicted_files: Vec::new(),
            perishing: BTreeSet::new(),
        });
        let hits = ArrayQueue::new(HIT_QUEUE);
        Self { index, catalog, state, hits, capacity, elsewhere, clock, dir }
    }

    /// Counts a request, without taking a lock.
    pub(super) fn note_hit(&self, copy: Candidate, asker: Asker) {
        _ = self.hits.push((copy, asker));
    }

    pub(super) fn lock(&self) -> InventoryGuard<'_> {
        InventoryGuard { inventory: self, state: self.state.lock() }
    }

    /// Locks, and tells the placement of all hits so far. For whatever depends on popularity.
    pub(super) fn lock_with_hits(&self) -> InventoryGuard<'_> {
        let mut state = self.state.lock();
        for (copy, asker) in std::iter::from_fn(|| self.hits.pop()).take(HIT_QUEUE) {
            state.placement.visit(copy, asker);
            if asker == Asker::Client {
                state.hit_counts.count(copy.slot);
            }
        }
        InventoryGuard { inventory: self, state }
    }

    /// Evicts `entry`, unless it is gone or replaced already.
    pub(super) fn remove(&self, entry: &Entry) {
        let mut guard = self.lock();
        if self.index.contains(entry) {
            guard.evict(entry.slot);
        }
    }

    /// Queues the record of `entry` for the catalog, unless the entry is gone or replaced already.
    pub(super) fn commit(&self, entry: &Entry) {
        let _guard = self.lock();
        if let Some(catalog) = &self.catalog
            && self.index.contains(entry)
        {
            catalog.set(entry.slot, entry.record());
        }
    }

    /// Freezes the idle entries of the index. Blocks.
    pub(super) fn freeze(&self) {
        self.index.freeze(|| self.lock());
    }
}

/// The global lock, and all that can be done only under it.
pub(super) struct InventoryGuard<'a> {
    inventory: &'a Inventory,
    state: MutexGuard<'a, State>,
}

impl InventoryGuard<'_> {
    /// Claims space for `copy`, and evicts what has to make room. False if it is refused.
    pub(super) fn admit(&mut self, copy: Candidate, claim: Claim) -> bool {
        self.evict_perished_for(copy);
        let elsewhere = &self.inventory.elsewhere;
        let victims = self.state.placement.claim(copy, claim, &|slot| elsewhere(slot.key));
        let Some(victims) = victims else { return false };
        victims.into_iter().for_each(|victim| self.unlink(victim));
        true
    }

    /// Lists an entry that has been admitted.
    pub(super) fn link(&mut self, entry: Arc<Entry>) {
        self.state.perishing.extend(entry.perishes.map(|at| (at, entry.slot)));
        self.state.changes.insert(entry.slot.key, true);
        if let Some(oldest) = self.inventory.index.insert(entry, MAX_VARIANTS) {
            self.evict(oldest);
        }
    }

    pub(super) fn evict(&mut self, slot: Slot) {
        self.state.placement.remove(slot);
        self.unlink(slot);
    }

    /// Pins or unpins a key, also for later runs. Returns whether it is pinned now.
    pub(super) fn set_pin(&mut self, key: KeyHash, pin: bool) -> bool {
        let is_pinned = self.state.placement.set_pin(key, pin);
        if let Some(catalog) = &self.inventory.catalog {
            let record = || CatalogRecord { pinned: true, ..CatalogRecord::default() };
            catalog.set(Slot::of_pin(key), is_pinned.then(record));
        }
        is_pinned
    }

    /// The rank of the copy that `peer` gets of the object in `slot`.
    pub(super) fn rank_for(&mut self, slot: Slot, peer: u8) -> Rank {
        let elsewhere = &self.inventory.elsewhere;
        self.state.placement.rank_for(slot, peer, &|slot| elsewhere(slot.key))
    }

    pub(super) fn placement(&mut self) -> &mut Placement {
        &mut self.state.placement
    }

    pub(super) fn hit_counts(&mut self) -> &mut HitCounts {
        &mut self.state.hit_counts
    }

    /// The ids of the external files that have lost their space.
    pub(super) fn evicted_files(&mut self) -> &mut Vec<u64> {
        &mut self.state.evicted_files
    }

    /// The keys that have come and gone since the last call.
    pub(super) fn take_changes(&mut self) -> Changes {
        std::mem::take(&mut self.state.changes)
    }

    /// While `copy` does not fit, evicts entries that have expired and cannot be revalidated. They
    /// go before any that the policy would choose.
    fn evict_perished_for(&mut self, copy: Candidate) {
        let now = self.inventory.clock.now();
        let capacity = self.inventory.capacity;
        while copy.size <= capacity
            && self.state.placement.used() + copy.size > capacity
            && let Some(&(expired_at, useless)) = self.state.perishing.first()
            && expired_at <= now
            && useless != copy.slot
        {
            self.state.perishing.pop_first();
            if !self.state.placement.is_pinned(useless) {
                self.evict(useless);
            }
        }
    }

    /// Takes a slot that the placement no longer holds out of the index and the catalog.
    fn unlink(&mut self, slot: Slot) {
        if slot.variant == EXTERNAL_FILE {
            return self.state.evicted_files.push(slot.key.0);
        }
        let Some(Removed { entry, was_last }) = self.inventory.index.remove(slot) else { return };
        if was_last {
            self.state.changes.insert(slot.key, false);
        }
        if let Some(at) = entry.perishes {
            self.state.perishing.remove(&(at, slot));
        }
        // Dropping the entry frees its space on disk. The catalog hears of the removal before that,
        // so it never lists two owners for one extent.
        if let Some(catalog) = &self.inventory.catalog {
            catalog.set(slot, None);
        }
        // A reader may still hold the entry, but goes on from disk. Left in RAM, the entry would
        // push out something that the policy keeps.
        entry.leave_ram();
    }
}
