//! Greedy-Dual-Size-Frequency (Cherkasova, 1998): keeps what has the most hits per byte.

use std::collections::{BTreeSet, HashMap};

use super::Policy;
use crate::store::Slot;

pub(crate) struct Gdsf {
    capacity: u64,
    used: u64,
    /// The priority of the last victim. New priorities start from it, so old hits lose weight.
    floor: f64,
    kept: HashMap<Slot, Kept>,
    /// Ordered by the priority's bits, which order as the priority does: it is never negative.
    queue: BTreeSet<(u64, Slot)>,
}

struct Kept {
    size: u64,
    hits: u64,
    priority: u64,
}

impl Gdsf {
    pub(crate) fn new(capacity: u64) -> Self {
        Self { capacity, used: 0, floor: 0.0, kept: HashMap::new(), queue: BTreeSet::new() }
    }

    fn insert(&mut self, slot: Slot, size: u64, hits: u64) {
        let priority = (self.floor + hits as f64 / size.max(1) as f64).to_bits();
        self.used += size;
        self.queue.insert((priority, slot));
        self.kept.insert(slot, Kept { size, hits, priority });
    }

    fn take(&mut self, slot: Slot) -> Option<Kept> {
        let kept = self.kept.remove(&slot)?;
        self.queue.remove(&(kept.priority, slot));
        self.used -= kept.size;
        Some(kept)
    }
}

impl Policy for Gdsf {
    fn hit(&mut self, slot: Slot) {
        if let Some(kept) = self.take(slot) {
            self.insert(slot, kept.size, kept.hits + 1);
        }
    }

    fn admit(&mut self, slot: Slot, size: u64) -> Option<Vec<Slot>> {
        let others = self.used - self.kept.get(&slot).map_or(0, |kept| kept.size);
        // One object may take all the free space, but may not clear most of the cache for itself.
        if others + size > self.capacity && size > self.capacity / 2 {
            return None;
        }
        let hits = self.take(slot).map_or(1, |kept| kept.hits);
        let mut victims = Vec::new();
        while self.used + size > self.capacity
            && let Some(&(priority, victim)) = self.queue.first()
        {
            self.floor = f64::from_bits(priority);
            self.take(victim);
            victims.push(victim);
        }
        self.insert(slot, size, hits);
        Some(victims)
    }

    fn remove(&mut self, slot: Slot) {
        self.take(slot);
    }

    fn used(&self) -> u64 {
        self.used
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::key::KeyHash;

    fn slot(key: u64) -> Slot {
        Slot { key: KeyHash(key), variant: 0 }
    }

    #[test]
    fn the_object_with_the_fewest_hits_per_byte_leaves() {
        let mut policy = Gdsf::new(100);
        for (key, size) in [(1, 40), (2, 40), (3, 20)] {
            assert_eq!(policy.admit(slot(key), size), Some(vec![]));
        }
        policy.hit(slot(1));
        assert_eq!(policy.admit(slot(4), 30), Some(vec![slot(2)]));
        assert_eq!(policy.used(), 90);
    }

    #[test]
    fn a_once_popular_object_ages_out() {
        let mut policy = Gdsf::new(20);
        policy.admit(slot(0), 10);
        (0..5).for_each(|_| policy.hit(slot(0)));
        let left_at = (1..20).find(|&key| policy.admit(slot(key), 10).unwrap() == [slot(0)]);
        assert!(matches!(left_at, Some(6..=8)), "{left_at:?}");
    }

    #[test]
    fn a_giant_takes_free_space_but_displaces_nothing() {
        let mut policy = Gdsf::new(100);
        policy.admit(slot(1), 20);
        assert_eq!(policy.admit(slot(2), 81), None);
        assert_eq!(policy.admit(slot(2), 80), Some(vec![]));
    }
}
