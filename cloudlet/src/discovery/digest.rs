//! Bloom filters of a node's keys: publishing ours, and following a peer's.
//!
//! A follower gets the whole filter once, and then only the keys that come and go. A filter cannot
//! forget a key, so those that have gone are listed beside it until it is rebuilt.

use std::collections::HashSet;

use bytes::Bytes;
use fastbloom::BloomFilter;
use futures_util::Stream;
use tokio::sync::watch;

use super::Changes;
use super::SharedDigest;
use crate::types::KeyHash;

/// With 11 hashes, a full filter wrongly lists one key in 2,000. That must be rare, since a miss
/// consults up to 63 filters.
const BITS_PER_KEY: usize = 16;
const HASHES: u32 = 11;
/// Room for 16 million keys. A larger store gets more false hits, not a larger filter.
const MAX_BYTES: usize = 32 << 20;
const MIN_CHURN: usize = 1024;
const PIECE_BYTES: usize = 64 * 1024;

/// One step in following a digest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DigestUpdate {
    /// The next bytes of a filter. Pieces may be cut anywhere.
    Piece {
        /// The size of the whole filter.
        total: u64,
        /// Where this piece starts; 0 starts a new filter.
        offset: u64,
        /// The bytes.
        data: Bytes,
    },
    /// The hashes of keys stored since the filter was sent.
    Added(Vec<u64>),
    /// The hashes of keys that are no longer stored.
    Removed(Vec<u64>),
}

/// A peer sent something that is not a digest.
#[derive(Debug, thiserror::Error)]
#[error("malformed digest: {0}")]
pub struct DigestError(&'static str);

/// Keeps this node's digest in step with its store.
pub(crate) struct Publisher(watch::Sender<Published>);

struct Published {
    generation: u64,
    filter: BloomFilter,
    /// The keys that have come (`true`) or gone since the filter was built.
    log: Vec<(u64, bool)>,
    /// How long the log may get before the filter is rebuilt.
    churn: usize,
}

impl Published {
    fn build(generation: u64, keys: &[KeyHash]) -> Self {
        let churn = MIN_CHURN.max(keys.len() / 4);
        let words = ((keys.len() + churn) * BITS_PER_KEY).div_ceil(64).min(MAX_BYTES / 8);
        let mut filter = filter(vec![0; words]);
        for key in keys {
            filter.insert_hash(key.0);
        }
        Self { generation, filter, log: Vec::new(), churn }
    }
}

impl Publisher {
    pub(crate) fn new() -> Self {
        Self(watch::Sender::new(Published::build(0, &[])))
    }

    /// Publishes `changes`. Calls `all_keys` if it is time to rebuild. For one caller at a time.
    pub(crate) fn update(&self, changes: Changes, all_keys: impl FnOnce() -> Vec<KeyHash>) {
        let mut next_generation = None;
        self.0.send_if_modified(|published| {
            if published.log.len() + changes.len() > published.churn {
                next_generation = Some(published.generation + 1);
                return false;
            }
            // A new follower uses the filter as soon as it is whole, before the log has come.
            for (key, _) in changes.iter().filter(|(_, stored)| **stored) {
                published.filter.insert_hash(key.0);
            }
            for stored in [true, false] {
                let keys = changes.iter().filter(|(_, is_stored)| **is_stored == stored);
                published.log.extend(keys.map(|(key, _)| (key.0, stored)));
            }
            !changes.is_empty()
        });
        if let Some(generation) = next_generation {
            self.0.send_replace(Published::build(generation, &all_keys()));
        }
    }

    /// The digest as it is now, and then every change to it. Nothing queues up for a slow follower.
    pub(crate) fn updates(&self) -> impl Stream<Item = DigestUpdate> + use<> {
        let mut published = self.0.subscribe();
        async_stream::stream! {
            let mut generation = None;
            let mut sent = 0;
            loop {
                let updates: Vec<_> = {
                    let now = published.borrow_and_update();
                    let mut updates = Vec::new();
                    if generation.replace(now.generation) != Some(now.generation) {
                        updates = pieces(&now.filter);
                        sent = 0;
                    }
                    updates.extend(batches(&now.log[sent..]));
                    sent = now.log.len();
                    updates
                };
                for update in updates {
                    yield update;
                }
                if published.changed().await.is_err() {
                    break;
                }
            }
        }
    }
}

/// Keys arrive already hashed, so the filter's own hasher goes unused.
fn filter(words: Vec<u64>) -> BloomFilter {
    BloomFilter::from_vec(words).seed(&0).hashes(HASHES)
}

fn pieces(filter: &BloomFilter) -> Vec<DigestUpdate> {
    let bytes: Bytes = filter.iter().flat_map(u64::to_le_bytes).collect();
    let piece = |offset: usize| DigestUpdate::Piece {
        total: bytes.len() as u64,
        offset: offset as u64,
        data: bytes.slice(offset..bytes.len().min(offset + PIECE_BYTES)),
    };
    (0..bytes.len()).step_by(PIECE_BYTES).map(piece).collect()
}

fn batches(log: &[(u64, bool)]) -> impl Iterator<Item = DigestUpdate> {
    log.chunk_by(|a, b| a.1 == b.1).flat_map(|run| run.chunks(PIECE_BYTES / 8)).map(|batch| {
        let keys = batch.iter().map(|&(key, _)| key).collect();
        if batch[0].1 { DigestUpdate::Added(keys) } else { DigestUpdate::Removed(keys) }
    })
}

/// What a peer holds.
pub(super) struct Digest {
    filter: BloomFilter,
    removed: HashSet<u64>,
}

impl Digest {
    pub(super) fn lists(&self, key: KeyHash) -> bool {
        self.filter.contains_hash(key.0) && !self.removed.contains(&key.0)
    }

    fn add(&mut self, key: u64) {
        self.filter.insert_hash(key);
        self.removed.remove(&key);
    }

    fn remove(&mut self, key: u64) {
        // A peer that keeps to the protocol rebuilds its filter long before this.
        if self.removed.len() < self.filter.num_bits() / BITS_PER_KEY {
            self.removed.insert(key);
        }
    }
}

/// Assembles a peer's digest for the read path, which forgets the digest when this is dropped.
pub struct DigestFollower {
    digest: SharedDigest,
    arriving: Vec<u8>,
}

impl DigestFollower {
    pub(super) fn new(digest: SharedDigest) -> Self {
        Self { digest, arriving: Vec::new() }
    }

    /// Takes the peer's next update. A filter replaces the one before only once it is whole.
    pub fn apply(&mut self, update: DigestUpdate) -> Result<(), DigestError> {
        match update {
            DigestUpdate::Piece { total, offset, data } => self.append(total, offset, &data),
            DigestUpdate::Added(keys) => self.change(keys, Digest::add),
            DigestUpdate::Removed(keys) => self.change(keys, Digest::remove),
        }
    }

    fn change(&self, keys: Vec<u64>, change: fn(&mut Digest, u64)) -> Result<(), DigestError> {
        let mut digest = self.digest.write();
        let digest = digest.as_mut().ok_or(DigestError("keys came before the filter"))?;
        keys.into_iter().for_each(|key| change(digest, key));
        Ok(())
    }

    fn append(&mut self, total: u64, offset: u64, data: &[u8]) -> Result<(), DigestError> {
        if !(1..=MAX_BYTES as u64).contains(&total) || !total.is_multiple_of(8) {
            return Err(DigestError("the size is not 8 bytes to 32 MiB, in whole words"));
        }
        if offset == 0 {
            self.arriving.clear();
        }
        if offset != self.arriving.len() as u64 || offset + data.len() as u64 > total {
            return Err(DigestError("a piece does not continue the one before"));
        }
        self.arriving.extend_from_slice(data);
        if self.arriving.len() as u64 == total {
            let bytes = std::mem::take(&mut self.arriving);
            let words = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
            *self.digest.write() = Some(Digest { filter: filter(words), removed: HashSet::new() });
        }
        Ok(())
    }
}

impl Drop for DigestFollower {
    fn drop(&mut self) {
        *self.digest.write() = None;
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, StreamExt};

    use super::*;
    use crate::Key;

    fn keys(numbers: std::ops::Range<u32>) -> Vec<KeyHash> {
        numbers.map(|n| Key::new(n.to_string()).hash()).collect()
    }

    #[test]
    fn a_follower_tracks_additions_removals_and_rebuilds() {
        let publisher = Publisher::new();
        let digest = SharedDigest::default();
        let mut updates = publisher.updates().boxed();
        let mut follower = DigestFollower::new(digest.clone());
        let mut listed_after = |added, removed, all, asked| {
            let changes = |numbers, stored| keys(numbers).into_iter().map(move |key| (key, stored));
            publisher.update(changes(added, true).chain(changes(removed, false)).collect(), || {
                keys(all)
            });
            while let Some(Some(update)) = updates.next().now_or_never() {
                follower.apply(update).unwrap();
            }
            let digest = digest.read();
            keys(asked).iter().filter(|key| digest.as_ref().unwrap().lists(**key)).count()
        };
        assert_eq!(listed_after(0..10, 0..0, 0..10, 0..100), 10);
        assert_eq!(listed_after(10..20, 0..5, 5..20, 0..100), 15);
        assert_eq!(listed_after(0..1, 0..0, 0..20, 0..100), 16);
        assert_eq!(listed_after(1..50_000, 0..0, 0..50_000, 0..50_000), 50_000);
        assert!(listed_after(0..0, 0..40_000, 40_000..50_000, 0..40_000) < 40);
    }

    #[test]
    fn the_filter_alone_lists_keys_stored_since_it_was_built() {
        let publisher = Publisher::new();
        let digest = SharedDigest::default();
        let key = keys(0..1)[0];
        publisher.update([(key, true)].into(), Vec::new);
        let mut follower = DigestFollower::new(digest.clone());
        follower
            .apply(publisher.updates().boxed().next().now_or_never().unwrap().unwrap())
            .unwrap();
        assert!(digest.read().as_ref().unwrap().lists(key));
    }

    /// Nodes of different versions read each other's filters, so the bits must never move.
    #[test]
    fn a_key_always_sets_the_same_bits() {
        let mut filter = filter(vec![0; 2]);
        filter.insert_hash(Key::new("http://origin/a").hash().0);
        assert_eq!(filter.as_slice(), [567_435_040_391_168, 576_496_211_553_419_280]);
    }

    #[test]
    fn a_malformed_digest_is_refused() {
        let piece =
            |total, offset, len| DigestUpdate::Piece { total, offset, data: vec![0; len].into() };
        let too_early = DigestUpdate::Added(vec![1]);
        for update in [
            piece(0, 0, 0),
            piece(7, 0, 7),
            piece(1 << 40, 0, 8),
            piece(8, 0, 9),
            piece(16, 8, 8),
            too_early,
        ] {
            assert!(DigestFollower::new(SharedDigest::default()).apply(update).is_err());
        }
    }
}
