//! Remembers which replies could not be shared, so that the next requests for them are not
//! collapsed only to be released again. Varnish calls this hit-for-miss.

use std::time::Duration;

use crate::{Request, types::KeyHash};

const REMEMBERED_FOR: Duration = Duration::from_secs(10);
const MAX_KEYS: u64 = 16 * 1024;

pub(crate) struct UncacheableKeys(moka::sync::Cache<(KeyHash, Terms), ()>);

/// Whether a request is authorized, is personal, and is an app's personal one. Each has stricter
/// rules, so its reply says nothing about the others.
type Terms = [bool; 3];

impl UncacheableKeys {
    pub(super) fn new() -> Self {
        let keys = moka::sync::Cache::builder()
            .max_capacity(MAX_KEYS)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .time_to_live(REMEMBERED_FOR);
        Self(keys.build())
    }

    pub(crate) fn contains(&self, request: &Request) -> bool {
        self.0.contains_key(&key_of(request))
    }

    pub(crate) fn insert(&self, request: &Request) {
        self.0.insert(key_of(request), ());
    }

    pub(super) fn remove(&self, request: &Request) {
        self.0.invalidate(&key_of(request));
    }
}

fn key_of(request: &Request) -> (KeyHash, Terms) {
    let is_personal = request.is_personal();
    (request.key.hash(), [request.authorized, is_personal, is_personal && request.is_from_app()])
}
