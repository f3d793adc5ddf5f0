//! Bloom filters of a node's keys: publishing ours, and following a peer's.
//!
//! A follower gets the whole filter once, and then only the keys that are added. A filter cannot
//! forget a key, so it is rebuilt once it is full or a good part of it is outdated.

use bytes::Bytes;
use fastbloom::BloomFilter;
use futures_util::Stream;
use tokio::sync::watch;

use super::SharedDigest;
use crate::{key::KeyHash, store::Changes};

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
    /// The keys stored since the filter was built, which it lists too.
    added: Vec<u64>,
    removed: usize,
    /// How many keys may come, or go, before the filter is rebuilt.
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
        Self { generation, filter, added: Vec::new(), removed: 0, churn }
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
            published.removed += changes.removed;
            if published.removed.max(published.added.len() + changes.added.len()) > published.churn
            {
                next_generation = Some(published.generation + 1);
                return false;
            }
            for key in &changes.added {
                published.filter.insert_hash(key.0);
                published.added.push(key.0);
            }
            !changes.added.is_empty()
        });
        if let Some(generation) = next_generation {
            self.0.send_replace(Published::build(generation, &all_keys()));
        }
    }

    /// The digest as it is now, and then every change to it. Nothing queues up for a slow follower.
    pub(crate) fn updates(&self) -> impl Stream<Item = DigestUpdate> + use<> {
        let mut published = self.0.subscribe();
        async_stream::stream! {
            let (mut generation, mut sent) = (None, 0);
            loop {
                let updates: Vec<_> = {
                    let now = published.borrow_and_update();
                    let from = std::mem::replace(&mut sent, now.added.len());
                    if generation.replace(now.generation) == Some(now.generation) {
                        let batches = now.added[from..].chunks(PIECE_BYTES / 8);
                        batches.map(|keys| DigestUpdate::Added(keys.to_vec())).collect()
                    } else {
                        pieces(&now.filter)
                    }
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
            DigestUpdate::Added(keys) => {
                let mut digest = self.digest.write();
                let filter = digest.as_mut().ok_or(DigestError("keys came before the filter"))?;
                keys.into_iter().for_each(|key| _ = filter.insert_hash(key));
                Ok(())
            }
        }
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
            *self.digest.write() = Some(filter(words));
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
    fn a_follower_tracks_additions_and_rebuilds() {
        let (publisher, digest) = (Publisher::new(), SharedDigest::default());
        let (mut updates, mut follower) =
            (publisher.updates().boxed(), DigestFollower::new(digest.clone()));
        let mut listed_after = |added, removed, all, asked| {
            publisher.update(Changes { added: keys(added), removed }, || keys(all));
            while let Some(Some(update)) = updates.next().now_or_never() {
                follower.apply(update).unwrap();
            }
            let digest = digest.read();
            keys(asked).iter().filter(|key| digest.as_ref().unwrap().contains_hash(key.0)).count()
        };
        assert_eq!(listed_after(0..10, 0, 0..10, 0..100), 10);
        assert_eq!(listed_after(10..20, 0, 0..20, 0..100), 20);
        assert_eq!(listed_after(20..50_000, 0, 0..50_000, 0..50_000), 50_000);
        assert!(listed_after(0..0, 40_000, 40_000..50_000, 0..40_000) < 40);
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
