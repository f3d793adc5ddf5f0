//! The copies that do not compete for their space: pinned ones, and those in a period of grace.

use std::collections::BTreeMap;

use foldhash::HashMap;

use crate::{replacement::Candidate, types::Slot};

#[derive(Default)]
pub(super) struct Protected {
    /// Each with its place in `graces`, unless it is pinned.
    copies: HashMap<Slot, (Candidate, Option<Grace>)>,
    graces: BTreeMap<Grace, Slot>,
    granted: u64,
    bytes: u64,
}

/// When a period of grace ends, in the node's count of requests, and the order of granting.
type Grace = (u64, u64);

impl Protected {
    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(super) fn size_of(&self, slot: Slot) -> u64 {
        self.copies.get(&slot).map_or(0, |(copy, _)| copy.size)
    }

    pub(super) fn is_pinned(&self, slot: Slot) -> bool {
        matches!(self.copies.get(&slot), Some((_, None)))
    }

    pub(super) fn grace_ends(&self, slot: Slot) -> Option<u64> {
        Some(self.copies.get(&slot)?.1?.0)
    }

    /// Pins a copy, or else gives it grace until `grace_ends`.
    pub(super) fn insert(&mut self, copy: Candidate, grace_ends: Option<u64>) {
        self.remove(copy.slot);
        self.granted += 1;
        let grace = grace_ends.map(|ends| (ends, self.granted));
        self.graces.extend(grace.map(|grace| (grace, copy.slot)));
        self.copies.insert(copy.slot, (copy, grace));
        self.bytes += copy.size;
    }

    pub(super) fn remove(&mut self, slot: Slot) -> Option<Candidate> {
        let (copy, grace) = self.copies.remove(&slot)?;
        if let Some(grace) = grace {
            self.graces.remove(&grace);
        }
        self.bytes -= copy.size;
        Some(copy)
    }

    /// Takes out the copy whose grace ends first, if that is by `now`. Passes over `except`.
    pub(super) fn end_a_grace(&mut self, now: u64, except: Slot) -> Option<Candidate> {
        let (&(ends, _), &slot) = self.graces.iter().find(|(_, slot)| **slot != except)?;
        if ends <= now { self.remove(slot) } else { None }
    }

    pub(super) fn slots(&self) -> impl Iterator<Item = Slot> {
        self.copies.keys().copied()
    }
}
