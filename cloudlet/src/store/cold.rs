//! Keeps the index small. An entry takes about 400 bytes, so one that nobody is using, and whose
//! head has left RAM, is **frozen** into 64 until its key is next looked up.
//!
//! A key is in the index or frozen, never both, and moves only under the lock here.

use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::{
    Entry, Store,
    disk::{Blob, Compact},
    tiers::Kind,
};
use crate::{
    dense::DenseMap,
    types::{KeyHash, Slot},
};

/// The index is looked through once it has grown by an eighth, and by at least this.
const LEAST_GROWTH: usize = 4096;

/// How many keys are frozen under one lock.
const BATCH: usize = 128;

#[derive(Default)]
pub(super) struct Cold {
    /// With the id of the key's one variant.
    pub(super) frozen: DenseMap<KeyHash, (u64, Compact)>,
    /// The size of the index after it was last looked through.
    left: usize,
}

impl Store {
    /// The variants of a key that the index has just been found to lack.
    pub(super) fn thaw(&self, key: KeyHash) -> SmallVec<[Arc<Entry>; 1]> {
        let mut cold = self.cold.lock();
        let entry = cold.frozen.remove(key).and_then(|(variant, compact)| {
            let part = |kind: Kind, blob: Blob| Some(self.tiers.own(kind, blob));
            Entry::from_record(Slot { key, variant }, compact.record(), &self.tiers, part)
        });
        if let Some(entry) = entry {
            self.index.insert(key, smallvec![Arc::new(entry)]);
        }
        self.index.get(&key).map(|variants| variants.clone()).unwrap_or_default()
    }

    pub(crate) fn has_much_to_freeze(&self) -> bool {
        let (len, left) = (self.index.len(), &mut self.cold.lock().left);
        *left = len.min(*left);
        self.tiers.disk().is_some() && len > *left + LEAST_GROWTH.max(*left / 8)
    }

    /// Freezes all that can be. Blocks.
    pub(crate) fn freeze(&self) {
        let idle = self.index.iter().filter(|all| matches!(&all[..], [only] if !only.is_in_ram()));
        let keys: Vec<_> = idle.map(|variants| *variants.key()).collect();
        let left = self.index.len().saturating_sub(keys.len());
        let mut stayed = 0;
        for batch in keys.chunks(BATCH) {
            let (_books, mut cold) = (self.books.lock(), self.cold.lock());
            for &key in batch {
                let gone = self.index.remove_if_mut(&key, |_, variants| {
                    let [only] = &mut variants[..] else { return false };
                    let frozen = Arc::get_mut(only)
                        .and_then(|only| Some((only.slot.variant, only.freeze()?)));
                    frozen.map(|frozen| cold.frozen.get_or_insert(key, frozen)).is_some()
                });
                stayed += usize::from(gone.is_none());
            }
        }
        self.cold.lock().left = left + stayed;
    }
}
