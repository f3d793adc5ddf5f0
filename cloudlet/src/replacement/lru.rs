//! Least recently used, as a baseline: admits whatever fits in the node.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::{Asker, Candidate, Holders, Policy, Rank, Slot};

#[derive(Default)]
pub(super) struct Lru {
    by_last_use: BTreeMap<u64, Candidate>,
    last_use: HashMap<Slot, u64>,
    now: u64,
    used: u64,
}

impl Lru {
    fn take(&mut self, slot: Slot) -> Option<Candidate> {
        let copy = self.by_last_use.remove(&self.last_use.remove(&slot)?)?;
        self.used -= copy.size;
        Some(copy)
    }

    fn put(&mut self, copy: Candidate) {
        self.now += 1;
        self.used += copy.size;
        self.last_use.insert(copy.slot, self.now);
        self.by_last_use.insert(self.now, copy);
    }
}

impl Policy for Lru {
    fn visit(&mut self, copy: Candidate, _: Asker, _: u64) {
        if let Some(held) = self.take(copy.slot) {
            self.put(held);
        }
    }

    fn admit(&mut self, copy: Candidate, capacity: u64, site: Holders) -> Option<Vec<Slot>> {
        let rest = capacity.checked_sub(copy.size)?;
        let rank = self.take(copy.slot).map_or(copy.rank, |held| held.rank);
        let victims = self.shrink(rest, site);
        self.put(Candidate { rank, ..copy });
        Some(victims)
    }

    fn shrink(&mut self, capacity: u64, _: Holders) -> Vec<Slot> {
        let evict = || {
            let oldest = self.by_last_use.values().next().filter(|_| self.used > capacity)?.slot;
            self.take(oldest).map(|victim| victim.slot)
        };
        std::iter::from_fn(evict).collect()
    }

    fn remove(&mut self, slot: Slot) {
        self.take(slot);
    }

    fn used(&self) -> u64 {
        self.used
    }

    fn ranked(&self) -> Vec<(Slot, Rank, f32)> {
        self.by_last_use.values().rev().map(|copy| (copy.slot, copy.rank, 0.0)).collect()
    }
}
