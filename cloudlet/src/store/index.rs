//! Maps each key to its variants. A lookup takes the read lock of one shard.
//!
//! An entry takes about 400 bytes. To keep the index small, one that nobody is using, and whose
//! head has left RAM, is **frozen** into 64 until its key is next looked up. A key is either live
//! or frozen, never both, and changes between the two only under the lock of the frozen keys.

use std::sync::{
    Arc, LazyLock,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use dashmap::DashMap;
use parking_lot::Mutex;
use smallvec::{SmallVec, smallvec};

use super::{
    disk::{Blob, CatalogRecord, CompactRecord},
    entry::Entry,
    tiers::{PartKind, Tiers},
};
use crate::{
    consistency::KEPT_FOR_CHILDREN,
    dense::DenseMap,
    types::{KeyHash, Slot},
};

/// The live keys are searched for idle ones once they have grown by an eighth, and by at least this.
const LEAST_GROWTH: usize = 4096;

/// How many keys are frozen under one lock.
const FREEZE_BATCH: usize = 128;

/// The variants of one key, newest first.
pub(super) type Variants = SmallVec<[Arc<Entry>; 1]>;

pub(super) struct Index {
    live: DashMap<KeyHash, Variants>,
    /// Locked after the inventory, and before any shard of `live`.
    frozen: Mutex<Frozen>,
    /// How many keys have a body that is [`KEPT_FOR_CHILDREN`].
    dictionaries: AtomicUsize,
    tiers: Arc<Tiers>,
}

#[derive(Default)]
struct Frozen {
    /// With the id of the key's one variant.
    records: DenseMap<KeyHash, (u64, CompactRecord)>,
    /// How many keys were left live by the last freeze.
    left_live: usize,
}

/// An entry that has been taken out of the index.
pub(super) struct Removed {
    pub(super) entry: Arc<Entry>,
    /// Its key has no variant left.
    pub(super) was_last: bool,
}

impl Index {
    pub(super) fn new(tiers: Arc<Tiers>) -> Self {
        Self { live: DashMap::new(), frozen: Mutex::default(), dictionaries: 0.into(), tiers }
    }

    pub(super) fn variants(&self, key: KeyHash) -> Variants {
        self.live.get(&key).map(|variants| variants.clone()).unwrap_or_else(|| self.thaw(key))
    }

    /// Whether this very entry is listed. One that anybody holds is never frozen.
    pub(super) fn contains(&self, entry: &Entry) -> bool {
        let variants = self.live.get(&entry.slot.key);
        variants.is_some_and(|all| all.iter().any(|listed| std::ptr::eq(&**listed, entry)))
    }

    /// Adds the newest variant of a key. If the key then has more than `most`, returns the slot of
    /// the one that is too many. Only the inventory calls this, under its lock.
    pub(super) fn insert(&self, entry: Arc<Entry>, most: usize) -> Option<Slot> {
        self.thaw(entry.slot.key);
        self.dictionaries.fetch_add(is_kept_for_children(entry.slot).into(), Relaxed);
        let mut variants = self.live.entry(entry.slot.key).or_default();
        variants.insert(0, entry);
        variants.get(most).map(|oldest| oldest.slot)
    }

    /// Only the inventory calls this, under its lock.
    pub(super) fn remove(&self, slot: Slot) -> Option<Removed> {
        self.thaw(slot.key);
        let dashmap::Entry::Occupied(mut variants) = self.live.entry(slot.key) else { return None };
        let at = variants.get().iter().position(|entry| entry.slot == slot)?;
        let entry = variants.get_mut().remove(at);
        self.dictionaries.fetch_sub(is_kept_for_children(slot).into(), Relaxed);
        let was_last = variants.get().is_empty();
        if was_last {
            variants.remove();
        }
        Some(Removed { entry, was_last })
    }

    /// The number of keys.
    pub(super) fn len(&self) -> usize {
        self.frozen.lock().records.len() + self.live_len()
    }

    /// The number of keys that a client could ask for.
    pub(super) fn objects(&self) -> usize {
        self.len().saturating_sub(self.dictionaries.load(Relaxed))
    }

    /// The number of keys that are not frozen.
    pub(super) fn live_len(&self) -> usize {
        self.live.len()
    }

    pub(super) fn keys(&self) -> Vec<KeyHash> {
        let frozen = self.frozen.lock();
        let mut keys = Vec::with_capacity(frozen.records.len() + self.live.len());
        keys.extend(frozen.records.iter().map(|(key, _)| key));
        keys.extend(self.live.iter().map(|variants| *variants.key()));
        keys
    }

    /// About `count` keys, as good as random, and the space that each takes.
    pub(super) fn sample(&self, count: usize) -> Vec<(KeyHash, u64)> {
        let step = self.len().div_ceil(count).max(1);
        let frozen = self.frozen.lock();
        let reserved = |variants: &[Arc<Entry>]| variants.iter().map(|one| one.reserved()).sum();
        let charge = |CatalogRecord { head, slices, .. }| {
            let blobs = head.iter().chain(slices.values());
            blobs.map(|blob| self.tiers.charge(PartKind::Slice, blob.len())).sum()
        };
        let live = self.live.iter().take(self.live.len() / step);
        let live = live.map(|variants| (*variants.key(), reserved(&variants)));
        let records = frozen.records.iter().step_by(step);
        live.chain(records.map(|(key, (_, compact))| (key, charge(compact.record())))).collect()
    }

    pub(super) fn has_much_to_freeze(&self) -> bool {
        let live = self.live.len();
        let left = &mut self.frozen.lock().left_live;
        *left = live.min(*left);
        self.tiers.disk().is_some() && live > *left + LEAST_GROWTH.max(*left / 8)
    }

    /// Freezes all that can be, a batch at a time. `lock` must keep out insertions and removals for
    /// as long as its guard lives. Blocks.
    pub(super) fn freeze<Guard>(&self, lock: impl Fn() -> Guard) {
        let idle = self.live.iter().filter(|all| matches!(&all[..], [only] if !only.is_in_ram()));
        let keys: Vec<_> = idle.map(|variants| *variants.key()).collect();
        let mut left_live = self.live.len().saturating_sub(keys.len());
        for batch in keys.chunks(FREEZE_BATCH) {
            let _guard = lock();
            let mut frozen = self.frozen.lock();
            for &key in batch {
                let gone = self.live.remove_if_mut(&key, |_, variants| {
                    let [only] = &mut variants[..] else { return false };
                    let record = Arc::get_mut(only)
                        .and_then(|only| Some((only.slot.variant, only.freeze()?)));
                    record.map(|record| frozen.records.get_or_insert(key, record)).is_some()
                });
                left_live += usize::from(gone.is_none());
            }
        }
        self.frozen.lock().left_live = left_live;
    }

    /// Makes a key live if it is frozen, and returns its variants.
    fn thaw(&self, key: KeyHash) -> Variants {
        let mut frozen = self.frozen.lock();
        let entry = frozen.records.remove(key).and_then(|(variant, compact)| {
            let part = |kind: PartKind, blob: Blob| Some(self.tiers.own(kind, blob));
            Entry::from_record(Slot { key, variant }, compact.record(), &self.tiers, part)
        });
        if let Some(entry) = entry {
            self.live.insert(key, smallvec![Arc::new(entry)]);
        }
        self.live.get(&key).map(|variants| variants.clone()).unwrap_or_default()
    }
}

fn is_kept_for_children(slot: Slot) -> bool {
    static ID: LazyLock<u64> = LazyLock::new(|| KEPT_FOR_CHILDREN.id());
    slot.variant == *ID
}
