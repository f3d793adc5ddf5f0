//! Lends the node's space to files that the store does not manage, such as the packs of VM states.
//! They compete with objects under the same policy, unless they are pinned.

use std::sync::Arc;

use super::Store;
use crate::{
    replacement::Candidate,
    types::{Asker, Claim, KeyHash, Rank, Slot},
};

/// No object's variant hashes to this, but by a chance of one in 2⁶⁴.
pub(super) const LODGER: u64 = u64::MAX;

/// A file that takes space, by an id that no key hashes to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lodger {
    pub(crate) id: u64,
    pub(crate) size: u64,
}

/// On what terms a file has its space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Terms {
    /// For as long as its requests earn it.
    Earned,
    /// The same, for one that an earlier run kept, or that was pinned until now.
    Proven,
    Pinned,
}

#[derive(Clone)]
pub(crate) struct Room(pub(crate) Arc<Store>);

impl Room {
    /// Asks for space, or for other terms. If it is refused, the file has what it had before.
    pub(crate) fn claim(&self, file: Lodger, terms: Terms) -> bool {
        let Some(copy) = self.candidate(file) else { return false };
        let (store, mut books) = (&self.0, self.0.books());
        books.lodgers_evicted.retain(|&id| id != file.id);
        let claim = if terms == Terms::Proven { Claim::Recovered } else { Claim::Earned };
        if terms == Terms::Earned {
            books.placement.visit(copy, Asker::Client);
        }
        books.placement.set_pin(copy.slot.key, terms == Terms::Pinned);
        let has_space = store.admit(&mut books, copy, claim);
        if terms == Terms::Pinned && !books.placement.is_pinned(copy.slot) {
            books.placement.set_pin(copy.slot.key, false);
            return false;
        }
        has_space
    }

    pub(crate) fn visit(&self, file: Lodger, asker: Asker) {
        _ = self.candidate(file).map(|copy| self.0.hits.push((copy, asker)));
    }

    pub(crate) fn release(&self, id: u64) {
        let mut books = self.0.books.lock();
        books.placement.set_pin(KeyHash(id), false);
        books.placement.remove(Slot { key: KeyHash(id), variant: LODGER });
    }

    /// The files that have lost their space since the last call, and must be deleted.
    pub(crate) fn take_evicted(&self) -> Vec<u64> {
        std::mem::take(&mut self.0.books.lock().lodgers_evicted)
    }

    /// Gives the file system back what evicted objects have left free in the data file. Blocks.
    pub(crate) fn vacate(&self) {
        self.0.tiers.disk().inspect(|disk| disk.punch_holes());
    }

    /// `None` without a disk. Where RAM is the larger tier, a file takes its share of that.
    fn candidate(&self, Lodger { id, size }: Lodger) -> Option<Candidate> {
        let (disk, capacity) = (self.0.tiers.disk()?.capacity(), self.0.tiers.capacity());
        let size =
            (u128::from(size) * u128::from(capacity)).checked_div(disk.into())?.try_into().ok()?;
        Some(Candidate::new(Slot { key: KeyHash(id), variant: LODGER }, size, Rank::Primary))
    }
}
