//! Who has an object: its home, the home's directory, and the peers' digests.

mod digest;
mod home;

use std::{collections::HashMap, str::FromStr, sync::Arc, time::Duration};

use parking_lot::RwLock;

use self::digest::Digest;
pub(crate) use self::{digest::Publisher, home::home};
use crate::{Member, NodeName, ParseError, types::KeyHash};
pub use digest::{DigestError, DigestFollower, DigestUpdate};

/// How many keys a home's directory remembers, and how many holders of each.
const DIRECTORY_KEYS: u64 = 32 * 1024;
const DIRECTORY_HOLDERS: usize = 3;
const DIRECTORY_IDLE: Duration = Duration::from_secs(60 * 60);

/// How a node learns which peers hold an object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DiscoveryMode {
    /// Peers send each other Bloom filters of their keys.
    #[default]
    Digest,
    /// A node asks all its peers at once on every miss, and keeps no digests.
    Query,
}

impl FromStr for DiscoveryMode {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match text.to_ascii_lowercase().as_str() {
            "digest" => Ok(Self::Digest),
            "query" => Ok(Self::Query),
            _ => Err(ParseError("expected digest or query")),
        }
    }
}

/// The keys that have come (`true`) or gone, for the digest.
pub(crate) type Changes = HashMap<KeyHash, bool>;

/// One peer's digest, or `None` until it has arrived whole.
type SharedDigest = Arc<RwLock<Option<Digest>>>;

/// What this node knows about its peers' contents.
pub(crate) struct Discovery {
    digests: RwLock<HashMap<NodeName, SharedDigest>>,
    /// The nodes that last fetched each key through this one, its home.
    directory: moka::sync::Cache<KeyHash, Vec<NodeName>>,
}

/// The peers that may hold a key.
#[derive(Debug, Default)]
pub(crate) struct Leads {
    /// Listed in the directory, or by their digest.
    pub(crate) likely: Vec<NodeName>,
    /// Without a digest here, so only a query can tell. In query mode, that is all of them.
    pub(crate) unknown: Vec<NodeName>,
}

impl Discovery {
    pub(crate) fn new() -> Self {
        let directory = moka::sync::Cache::builder()
            .max_capacity(DIRECTORY_KEYS)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .time_to_idle(DIRECTORY_IDLE)
            .build();
        Self { digests: RwLock::default(), directory }
    }

    /// Starts over with the digest of `peer`.
    pub(crate) fn follow(&self, peer: NodeName) -> DigestFollower {
        let digest = SharedDigest::default();
        let mut digests = self.digests.write();
        digests.retain(|_, followed| Arc::strong_count(followed) > 1);
        digests.insert(peer, digest.clone());
        DigestFollower::new(digest)
    }

    pub(crate) fn note_holder(&self, key: KeyHash, holder: &NodeName) {
        self.directory.entry(key).and_upsert_with(|known| {
            let known = known.into_iter().flat_map(moka::Entry::into_value);
            let others = known.filter(|name| name != holder);
            [holder.clone()].into_iter().chain(others).take(DIRECTORY_HOLDERS).collect()
        });
    }

    /// Whether one of `peers` holds `key`, or `None` if digests are missing that would tell.
    pub(crate) fn is_held(&self, key: KeyHash, peers: &[Member]) -> Option<bool> {
        let digests = self.digests.read();
        let mut answer = Some(false);
        for Member { name, .. } in peers {
            match lists(&digests, name, key) {
                Some(true) => return Some(true),
                Some(false) => {}
                None => answer = None,
            }
        }
        answer
    }

    pub(crate) fn leads(&self, key: KeyHash, peers: &[Member]) -> Leads {
        let noted = self.directory.get(&key).unwrap_or_default();
        let digests = self.digests.read();
        let mut leads = Leads::default();
        for Member { name, .. } in peers {
            let listed = lists(&digests, name, key);
            if listed == Some(true) || noted.contains(name) {
                leads.likely.push(name.clone());
            } else if listed.is_none() {
                leads.unknown.push(name.clone());
            }
        }
        // Without this, the first peer in the list would serve every object that it holds.
        let first = key.0 as usize % leads.likely.len().max(1);
        leads.likely.rotate_left(first);
        leads
    }
}

/// Whether the digest of `peer` lists `key`, or `None` if that digest is not at hand.
fn lists(digests: &HashMap<NodeName, SharedDigest>, peer: &NodeName, key: KeyHash) -> Option<bool> {
    Some(digests.get(peer)?.read().as_ref()?.lists(key))
}
