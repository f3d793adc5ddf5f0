//! Admits and evicts. Every change to the index is made here, under the one lock that keeps the
//! index, the placement and the catalog in step.

use std::{collections::BTreeSet, sync::Arc};

use parking_lot::MutexGuard;

use super::{Entry, HIT_QUEUE, Store, hot::Hot, room::LODGER};
use crate::{
    Timestamp,
    discovery::Changes,
    dissemination::Placement,
    replacement::Candidate,
    types::{Asker, Claim, Slot},
};

/// The most variants of one URL. One more displaces the oldest.
const MAX_VARIANTS: usize = 16;

pub(super) struct Books {
    pub(super) placement: Placement,
    pub(super) changes: Changes,
    pub(super) hot: Hot,
    /// The files that have lost their space, until their owner hears of it.
    pub(super) lodgers_evicted: Vec<u64>,
    /// The entries that have no validator, by when they expire and so become useless.
    perishing: BTreeSet<(Timestamp, Slot)>,
}

impl Books {
    pub(super) fn new(placement: Placement) -> Self {
        Self {
            placement,
            changes: Changes::new(),
            hot: Hot::default(),
            lodgers_evicted: Vec::new(),
            perishing: BTreeSet::new(),
        }
    }
}

impl Store {
    /// Locks the books, with the placement told of all hits so far.
    pub(super) fn books(&self) -> MutexGuard<'_, Books> {
        let mut books = self.books.lock();
        for (copy, asker) in std::iter::from_fn(|| self.hits.pop()).take(HIT_QUEUE) {
            books.placement.visit(copy, asker);
            if asker == Asker::Client {
                books.hot.count(copy.slot);
            }
        }
        books
    }

    pub(super) fn admit(&self, books: &mut Books, copy: Candidate, claim: Claim) -> bool {
        let (now, capacity) = (self.clock.now(), self.tiers.capacity());
        while copy.size <= capacity
            && books.placement.used() + copy.size > capacity
            && let Some(&(_, useless)) =
                books.perishing.first().filter(|&&(at, slot)| at <= now && slot != copy.slot)
            && books.perishing.pop_first().is_some()
        {
            if !books.placement.is_pinned(useless) {
                self.evict(books, useless);
            }
        }
        let victims = books.placement.claim(copy, claim, &|slot| (self.elsewhere)(slot.key));
        victims
            .map(|victims| victims.into_iter().for_each(|victim| self.unlink(books, victim)))
            .is_some()
    }

    pub(super) fn evict(&self, books: &mut Books, slot: Slot) {
        books.placement.remove(slot);
        self.unlink(books, slot);
    }

    pub(super) fn is_linked(&self, entry: &Entry) -> bool {
        let variants = self.index.get(&entry.slot.key);
        variants.is_some_and(|all| all.iter().any(|linked| std::ptr::eq(&**linked, entry)))
    }

    pub(super) fn link(&self, books: &mut Books, entry: Arc<Entry>) {
        let key = entry.slot.key;
        self.thaw(key);
        books.perishing.extend(entry.perishes.map(|at| (at, entry.slot)));
        books.changes.insert(key, true);
        let surplus = {
            let mut variants = self.index.entry(key).or_default();
            variants.insert(0, entry);
            variants.get(MAX_VARIANTS).map(|oldest| oldest.slot)
        };
        if let Some(oldest) = surplus {
            self.evict(books, oldest);
        }
    }

    pub(super) fn unlink(&self, books: &mut Books, slot: Slot) {
        if slot.variant == LODGER {
            return books.lodgers_evicted.push(slot.key.0);
        }
        self.thaw(slot.key);
        let dashmap::Entry::Occupied(mut variants) = self.index.entry(slot.key) else { return };
        let Some(at) = variants.get().iter().position(|entry| entry.slot == slot) else { return };
        let entry = variants.get_mut().remove(at);
        if variants.get().is_empty() {
            variants.remove();
            books.changes.insert(slot.key, false);
        } else {
            drop(variants);
        }
        if let Some(at) = entry.perishes {
            books.perishing.remove(&(at, slot));
        }
        // The catalog hears of it before the space is freed, so it never lists two owners for it.
        if let Some(catalog) = &self.catalog {
            catalog.set(slot, None);
        }
        // Left in RAM for the sake of a reader, it would push out something that the policy keeps.
        entry.leave_ram();
    }
}
