//! Remembers what became of recent fetches, so that a node can say why it lacks an object.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cloudlet_http::personal::Sharing;

use crate::{
    Request,
    consistency::{Head, StoreOutcome},
    types::KeyHash,
};

/// A key's outcome stays until that of another key takes its place.
const PLACES: usize = 16 * 1024;

/// For so many keys it is remembered what made a request personal.
const CAUSES: u64 = 1024;

pub(crate) struct StoreOutcomes {
    /// Each has a key's hash, with an outcome for its lowest byte.
    places: Box<[AtomicU64]>,
    why_personal: moka::sync::Cache<KeyHash, String>,
}

impl StoreOutcomes {
    pub(super) fn new() -> Self {
        let why_personal = moka::sync::Cache::builder()
            .max_capacity(CAUSES)
            .eviction_policy(moka::policy::EvictionPolicy::lru());
        Self { places: (0..PLACES).map(|_| 0.into()).collect(), why_personal: why_personal.build() }
    }

    /// Notes what made `request` personal, if that has kept `head` from being shared.
    pub(super) fn note_personal(&self, head: &Head, request: &Request) {
        if (request.authorized && !head.suits(request) || head.sharing(request) != Sharing::Shared)
            && let Some(why) = request.why_personal()
        {
            self.why_personal.insert(request.key.hash(), why);
        }
    }

    pub(crate) fn why_personal(&self, key: KeyHash) -> Option<String> {
        self.why_personal.get(&key)
    }

    pub(crate) fn note(&self, key: KeyHash, outcome: StoreOutcome) {
        self.place(key).store(packed(key, outcome), Relaxed);
    }

    pub(crate) fn of(&self, key: KeyHash) -> Option<StoreOutcome> {
        let noted = self.place(key).load(Relaxed);
        StoreOutcome::ALL.into_iter().find(|&outcome| noted == packed(key, outcome))
    }

    fn place(&self, key: KeyHash) -> &AtomicU64 {
        &self.places[key.0 as usize % PLACES]
    }
}

fn packed(key: KeyHash, outcome: StoreOutcome) -> u64 {
    key.0 & !0xff | outcome as u64
}
