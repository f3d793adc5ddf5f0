//! What an object is stored and looked up under.

use bytes::Bytes;
use http::{HeaderMap, header};
use xxhash_rust::xxh3::xxh3_64;

/// The origin URL of an object, and the input too if it is the result of a computation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    hash: KeyHash,
    name: String,
    input: Option<Bytes>,
}

impl Key {
    /// Makes the key for an absolute origin URL, which is compared byte for byte.
    pub fn new(url: impl Into<String>) -> Self {
        let name = url.into();
        Self { hash: KeyHash(xxh3_64(name.as_bytes())), name, input: None }
    }

    /// The key for the result of posting `input` to this URL. The hash in its name is a
    /// cryptographic one, so that no client can find an input that passes for another's.
    pub(crate) fn with_input(&self, headers: &HeaderMap, input: Bytes) -> Self {
        let mut hasher = blake3::Hasher::new();
        for name in [header::CONTENT_TYPE, header::CONTENT_ENCODING] {
            for value in headers.get_all(name) {
                hasher.update(value.as_bytes()).update(b"\r");
            }
            hasher.update(b"\n");
        }
        let digest = hasher.update(&input).finalize();
        Self { input: Some(input), ..Self::new(format!("{} {digest}", self.url())) }
    }

    /// The origin URL.
    pub fn url(&self) -> &str {
        if self.input.is_some() { Self::url_in(&self.name) } else { &self.name }
    }

    /// What is posted to the URL, if anything is.
    pub fn input(&self) -> Option<&Bytes> {
        self.input.as_ref()
    }

    /// The URL's scheme, host and port.
    pub fn root(&self) -> &str {
        self.url().match_indices('/').nth(2).map_or("", |(at, _)| &self.name[..at])
    }

    /// The URL, followed by a space and a hash of the input if there is one. No URL has a space.
    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn url_in(name: &str) -> &str {
        name.split_once(' ').map_or(name, |(url, _)| url)
    }

    pub(crate) fn hash(&self) -> KeyHash {
        self.hash
    }
}

/// Stands for a key in indexes, in digests and in the choice of a home.
///
/// Hashes may collide, so whatever is found by one is checked against the whole name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct KeyHash(pub(crate) u64);
