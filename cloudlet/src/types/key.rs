//! What an object is stored and looked up under.

use bytes::Bytes;
use http::{HeaderMap, header};
use xxhash_rust::xxh3::xxh3_64;

/// In a key's name, what follows the URL starts with one of these. No URL has either.
const BEFORE_PARTITION: char = '\t';
const BEFORE_INPUT: char = ' ';

/// The origin URL of an object, with its partition if it is in one, and the input if it is the
/// result of a computation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    hash: KeyHash,
    name: String,
    url_len: usize,
    input: Option<Bytes>,
}

impl Key {
    /// Makes the key for an absolute origin URL, which is compared byte for byte.
    pub fn new(url: impl Into<String>) -> Self {
        let name = url.into();
        Self { hash: KeyHash(xxh3_64(name.as_bytes())), url_len: name.len(), name, input: None }
    }

    /// The key that has this [name](Key::name), without any input.
    pub(crate) fn named(name: impl Into<String>) -> Self {
        let key = Self::new(name);
        Self { url_len: Self::url_in(&key.name).len(), ..key }
    }

    /// The key for this URL in `partition`, which is text without white space.
    ///
    /// Partitions keep apart the objects that one URL has, for example under several host names.
    /// A purge of the URL covers them all.
    #[must_use]
    pub fn in_partition(&self, partition: &str) -> Self {
        Self::named(format!("{}{BEFORE_PARTITION}{partition}", self.url()))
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
        Self { input: Some(input), ..Self::named(format!("{}{BEFORE_INPUT}{digest}", self.name)) }
    }

    /// The origin URL.
    pub fn url(&self) -> &str {
        &self.name[..self.url_len]
    }

    /// The partition, if the key is in one.
    pub fn partition(&self) -> Option<&str> {
        self.name[self.url_len..].strip_prefix(BEFORE_PARTITION)?.split(BEFORE_INPUT).next()
    }

    /// What is posted to the URL, if anything is.
    pub fn input(&self) -> Option<&Bytes> {
        self.input.as_ref()
    }

    /// The URL's scheme, host and port.
    pub fn root(&self) -> &str {
        Self::root_in(self.url())
    }

    /// The names and values in the query of `url`, as they are written.
    pub(crate) fn parameters_in(url: &str) -> impl Iterator<Item = (&str, &str)> {
        let query = url.split_once('?').map_or("", |(_, query)| query);
        query.split('&').filter_map(|pair| pair.split_once('='))
    }

    pub(crate) fn root_in(url: &str) -> &str {
        url.match_indices('/').nth(2).map_or("", |(at, _)| &url[..at])
    }

    /// The URL, followed by the partition and a hash of the input if there are such.
    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn url_in(name: &str) -> &str {
        name.split_once([BEFORE_PARTITION, BEFORE_INPUT]).map_or(name, |(url, _)| url)
    }

    pub(crate) fn has_input(name: &str) -> bool {
        name.contains(BEFORE_INPUT)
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
