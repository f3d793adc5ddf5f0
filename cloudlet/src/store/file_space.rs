//! Lends the node's space to files that the store does not manage, such as the packs of VM states.
//! They compete with objects under the same policy, unless they are pinned.

use std::sync::Arc;

use super::{
    inventory::{EXTERNAL_FILE, Inventory},
    tiers::Tiers,
};
use crate::{
    replacement::Candidate,
    types::{Asker, Claim, KeyHash, Rank, Slot},
};

/// A file outside the store that takes some of the node's space.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ExternalFile {
    /// Takes the place of a key's hash, so no key must hash to it.
    pub(crate) id: u64,
    pub(crate) size: u64,
}

/// For how long a file keeps its space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Retention {
    /// For as long as its requests earn it. The claim counts as the first.
    Earned,
    /// The same, for a file that is on disk already: an earlier run kept it, or it was pinned.
    Recovered,
    /// Until it is released, or claimed again with another retention.
    Pinned,
}

#[derive(Clone)]
pub(crate) struct FileSpace {
    inventory: Arc<Inventory>,
    tiers: Arc<Tiers>,
}

impl FileSpace {
    pub(super) fn new(inventory: Arc<Inventory>, tiers: Arc<Tiers>) -> Self {
        Self { inventory, tiers }
    }

    /// Asks for space, or for another retention. If it is refused, the file has what it had before.
    pub(crate) fn claim(&self, file: ExternalFile, retention: Retention) -> bool {
        let Some(copy) = self.candidate(file) else { return false };
        let mut inventory = self.inventory.lock_with_hits();
        inventory.evicted_files().retain(|&id| id != file.id);
        let claim =
            if retention == Retention::Recovered { Claim::Recovered } else { Claim::Earned };
        if retention == Retention::Earned {
            inventory.placement().visit(copy, Asker::Client);
        }
        inventory.placement().set_pin(copy.slot.key, retention == Retention::Pinned);
        let has_space = inventory.admit(copy, claim);
        if retention == Retention::Pinned && !inventory.placement().is_pinned(copy.slot) {
            inventory.placement().set_pin(copy.slot.key, false);
            return false;
        }
        has_space
    }

    /// Counts a request for a file.
    pub(crate) fn visit(&self, file: ExternalFile, asker: Asker) {
        if let Some(copy) = self.candidate(file) {
            self.inventory.note_hit(copy, asker);
        }
    }

    pub(crate) fn release(&self, id: u64) {
        let mut inventory = self.inventory.lock();
        inventory.placement().set_pin(KeyHash(id), false);
        inventory.placement().remove(slot_of(id));
    }

    /// The files that have lost their space since the last call, and must be deleted.
    pub(crate) fn take_evicted(&self) -> Vec<u64> {
        std::mem::take(self.inventory.lock().evicted_files())
    }

    /// Gives the file system back what evicted objects have left free in the data file. Blocks.
    pub(crate) fn punch_holes(&self) {
        if let Some(disk) = self.tiers.disk() {
            disk.punch_holes();
        }
    }

    /// `None` without a disk. Where RAM is the larger tier, the placement counts in RAM's size, and
    /// a file takes the same share of that as it does of the disk.
    fn candidate(&self, ExternalFile { id, size }: ExternalFile) -> Option<Candidate> {
        let disk = self.tiers.disk()?.capacity();
        let size =
            (u128::from(size) * u128::from(self.tiers.capacity())).checked_div(disk.into())?;
        Some(Candidate::new(slot_of(id), size.try_into().ok()?, Rank::Primary))
    }
}

fn slot_of(id: u64) -> Slot {
    Slot { key: KeyHash(id), variant: EXTERNAL_FILE }
}
