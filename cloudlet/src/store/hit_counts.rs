//! Counts the requests for the objects that get most, for an operator to see.

use foldhash::HashMap;

use crate::types::Slot;

/// When so many are being counted, the less popular half is forgotten.
const COUNTED: usize = 1024;

#[derive(Default)]
pub(super) struct HitCounts(HashMap<Slot, u32>);

impl HitCounts {
    pub(super) fn count(&mut self, slot: Slot) {
        let count = self.0.entry(slot).or_default();
        *count = count.saturating_add(1);
        if self.0.len() == COUNTED {
            let mut counts: Vec<_> = self.0.values().copied().collect();
            let median = *counts.select_nth_unstable(COUNTED / 2).1;
            self.0.retain(|_, count| *count > median);
        }
    }

    pub(super) fn halve(&mut self) {
        self.0.retain(|_, count| {
            *count /= 2;
            *count > 0
        });
    }

    /// The hottest first.
    pub(super) fn ranked(&self) -> Vec<(Slot, u32)> {
        let mut all: Vec<_> = self.0.iter().map(|(&slot, &count)| (slot, count)).collect();
        all.sort_unstable_by_key(|&(slot, count)| (u32::MAX - count, slot));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scan_neither_grows_it_nor_flushes_what_is_hot() {
        let mut counts = HitCounts::default();
        let slot = |number| Slot::simulated(number, 0);
        for number in 1..=100_000 {
            counts.count(slot(if number % 100 == 0 { 0 } else { number }));
        }
        assert!(counts.0.len() < COUNTED);
        assert_eq!(counts.ranked()[0], (slot(0), 1000));
    }
}
