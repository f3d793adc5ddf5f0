//! What an object is stored and looked up under.

use xxhash_rust::xxh3::xxh3_64;

/// The origin URL of an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    hash: KeyHash,
    url: String,
}

impl Key {
    /// Makes the key for an absolute origin URL, which is compared byte for byte.
    pub fn new(url: impl Into<String>) -> Self {
        let url = url.into();
        Self { hash: KeyHash(xxh3_64(url.as_bytes())), url }
    }

    /// The origin URL.
    pub fn url(&self) -> &str {
        &self.url
    }

    pub(crate) fn hash(&self) -> KeyHash {
        self.hash
    }
}

/// Stands for a key in indexes, in digests and in the choice of a home.
///
/// Hashes may collide, so whatever is found by one is checked against the whole URL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct KeyHash(pub(crate) u64);
