//! Remembers what became of recent fetches, so that a node can say why it lacks an object.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{consistency::StoreOutcome, types::KeyHash};

/// A key's fate stays until that of another key takes its place.
const PLACES: usize = 16 * 1024;

/// Each place has a key's hash, with a fate for its lowest byte.
pub(super) struct Fates(Box<[AtomicU64]>);

impl Fates {
    pub(super) fn new() -> Self {
        Self((0..PLACES).map(|_| 0.into()).collect())
    }

    pub(super) fn note(&self, key: KeyHash, fate: StoreOutcome) {
        self.place(key).store(key.0 & !0xff | fate as u64, Relaxed);
    }

    pub(super) fn of(&self, key: KeyHash) -> Option<StoreOutcome> {
        let noted = self.place(key).load(Relaxed);
        StoreOutcome::ALL.into_iter().find(|&fate| noted == key.0 & !0xff | fate as u64)
    }

    fn place(&self, key: KeyHash) -> &AtomicU64 {
        &self.0[key.0 as usize % PLACES]
    }
}
