//! Remembers what became of recent fetches, so that a node can say why it lacks an object.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{consistency::StoreOutcome, types::KeyHash};

/// A key's outcome stays until that of another key takes its place.
const PLACES: usize = 16 * 1024;

/// Each place has a key's hash, with an outcome for its lowest byte.
pub(crate) struct StoreOutcomes(Box<[AtomicU64]>);

impl StoreOutcomes {
    pub(super) fn new() -> Self {
        Self((0..PLACES).map(|_| 0.into()).collect())
    }

    pub(crate) fn note(&self, key: KeyHash, outcome: StoreOutcome) {
        self.place(key).store(packed(key, outcome), Relaxed);
    }

    pub(crate) fn of(&self, key: KeyHash) -> Option<StoreOutcome> {
        let noted = self.place(key).load(Relaxed);
        StoreOutcome::ALL.into_iter().find(|&outcome| noted == packed(key, outcome))
    }

    fn place(&self, key: KeyHash) -> &AtomicU64 {
        &self.0[key.0 as usize % PLACES]
    }
}

fn packed(key: KeyHash, outcome: StoreOutcome) -> u64 {
    key.0 & !0xff | outcome as u64
}
