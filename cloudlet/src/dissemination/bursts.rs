//! Notices an object that has suddenly become hot, long before decayed counts would.

use crate::types::Slot;

/// An object is hot if it makes so many of so many consecutive requests.
const HOT: u8 = 32;
const WINDOW: u16 = 256;

/// Each counter belongs to the slot that has the majority among those that share it.
pub(super) struct Bursts {
    counters: [(Option<Slot>, u8); 32],
    seen: u16,
}

impl Bursts {
    pub(super) fn new() -> Self {
        Self { counters: [(None, 0); 32], seen: 0 }
    }

    pub(super) fn count(&mut self, slot: Slot) {
        if self.seen == WINDOW {
            *self = Self::new();
        }
        self.seen += 1;
        let (owner, count) = &mut self.counters[self.index(slot)];
        if *owner == Some(slot) || *count == 0 {
            *owner = Some(slot);
            *count = count.saturating_add(1);
        } else {
            *count -= 1;
        }
    }

    pub(super) fn is_hot(&self, slot: Slot) -> bool {
        let (owner, count) = self.counters[self.index(slot)];
        owner == Some(slot) && count >= HOT
    }

    fn index(&self, slot: Slot) -> usize {
        (slot.key.0 >> 32) as usize % self.counters.len()
    }
}
