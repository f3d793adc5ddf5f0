//! Hands out the free space of the data file.
//!
//! A blob may be split over several holes, so the file never needs compacting.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use super::record::Extent;

/// Space is taken in multiples of this. Small bodies thus share the file system's blocks.
pub(super) const GRAIN: u64 = 128;

pub(super) struct Space {
    /// Offset to length, of holes that never touch each other.
    holes: BTreeMap<u64, u64>,
    /// The same holes, as (length, offset).
    by_length: BTreeSet<(u64, u64)>,
    free: u64,
}

impl Space {
    pub(super) fn new(capacity: u64) -> Self {
        let mut space = Self { holes: BTreeMap::new(), by_length: BTreeSet::new(), free: 0 };
        space.add(0, capacity - capacity % GRAIN);
        space
    }

    /// Takes room for `len` bytes: the smallest hole that fits, or else the largest ones.
    pub(super) fn take(&mut self, len: u32) -> Option<Vec<Extent>> {
        if rounded(len) > self.free {
            return None;
        }
        let mut extents = Vec::with_capacity(1);
        let mut left = len;
        while left > 0 {
            let fitting = self.by_length.range((rounded(left), 0)..).next();
            let &(room, offset) = fitting.or(self.by_length.last())?;
            let extent = Extent { offset, len: room.min(left.into()) as u32 };
            self.claim(extent);
            extents.push(extent);
            left -= extent.len;
        }
        Some(extents)
    }

    /// Takes exactly this extent. False, with nothing taken, unless all of it is free.
    pub(super) fn claim(&mut self, Extent { offset, len }: Extent) -> bool {
        let Some((&start, &room)) = self.holes.range(..=offset).next_back() else { return false };
        let end = offset.saturating_add(rounded(len));
        if end > start + room || len == 0 || !offset.is_multiple_of(GRAIN) {
            return false;
        }
        self.remove(start, room);
        self.add(start, offset - start);
        self.add(end, start + room - end);
        true
    }

    pub(super) fn release(&mut self, Extent { offset, len }: Extent) {
        let mut start = offset;
        let mut end = offset + rounded(len);
        if let Some((&before, &room)) = self.holes.range(..start).next_back()
            && before + room == start
        {
            self.remove(before, room);
            start = before;
        }
        if let Some(&room) = self.holes.get(&end) {
            self.remove(end, room);
            end += room;
        }
        self.add(start, end - start);
    }

    /// The first hole from `offset` on that has at least `len` bytes.
    pub(super) fn hole_from(&self, offset: u64, len: u64) -> Option<Range<u64>> {
        let (&start, &room) = self.holes.range(offset..).find(|&(_, &room)| room >= len)?;
        Some(start..start + room)
    }

    fn add(&mut self, offset: u64, room: u64) {
        if room > 0 {
            self.holes.insert(offset, room);
            self.by_length.insert((room, offset));
            self.free += room;
        }
    }

    fn remove(&mut self, offset: u64, room: u64) {
        self.holes.remove(&offset);
        self.by_length.remove(&(room, offset));
        self.free -= room;
    }
}

fn rounded(len: u32) -> u64 {
    u64::from(len).next_multiple_of(GRAIN)
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    const CAPACITY: u64 = 64 * GRAIN;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn space_is_never_shared_lost_or_refused_while_free(
            steps in vec((1..2000u32, any::<Option<prop::sample::Index>>()), 0..100),
        ) {
            let mut space = Space::new(CAPACITY);
            let mut held = Vec::<Vec<Extent>>::new();
            for (len, release) in steps {
                if let Some(which) = release.filter(|_| !held.is_empty()) {
                    held.swap_remove(which.index(held.len())).into_iter().for_each(|e| space.release(e));
                }
                let used: u64 = held.iter().flatten().map(|extent| rounded(extent.len)).sum();
                let taken = space.take(len);
                prop_assert_eq!(taken.is_some(), used + rounded(len) <= CAPACITY);
                prop_assert!(taken.iter().all(|all| all.iter().map(|e| e.len).sum::<u32>() == len));
                held.extend(taken);

                let mut reloaded = Space::new(CAPACITY);
                prop_assert!(held.iter().flatten().all(|&extent| reloaded.claim(extent)));
                prop_assert!(held.iter().flatten().all(|&extent| !reloaded.claim(extent)));
                prop_assert_eq!(&reloaded.holes, &space.holes);
            }
        }
    }
}
