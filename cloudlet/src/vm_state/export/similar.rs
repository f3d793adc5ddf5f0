//! Finds the parent's chunk that is most like a new one.
//!
//! The page at the same address will not do: a guest that has booted afresh has much the same
//! pages, with other pointers in them, at other addresses.

use foldhash::HashMap;

/// A chunk's sketch is the least hash of its 8-byte words, in each of so many classes.
const FEATURES: usize = 8;

/// The features that two chunks must share.
const AGREEING: usize = 2;

/// That is 2 GiB of pages, in about 75 MiB.
const MAX_FEATURES: usize = 4 << 20;

#[derive(Default)]
pub(super) struct Similar(HashMap<u32, u32>);

impl Similar {
    pub(super) fn is_full(&self) -> bool {
        self.0.len() >= MAX_FEATURES
    }

    pub(super) fn add(&mut self, chunk: &[u8], number: u32) {
        self.0.extend(sketch(chunk).map(|feature| (feature, number)));
    }

    /// The number of the chunk that shares most features with `chunk`.
    pub(super) fn find(&self, chunk: &[u8]) -> Option<u32> {
        let mut votes: Vec<_> = sketch(chunk).filter_map(|f| self.0.get(&f).copied()).collect();
        votes.sort_unstable();
        let most = votes.chunk_by(u32::eq).max_by_key(|same| same.len())?;
        (most.len() >= AGREEING).then_some(most[0])
    }
}

fn sketch(chunk: &[u8]) -> impl Iterator<Item = u32> {
    let mut least = [u64::MAX; FEATURES];
    for word in chunk.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word)).filter(|&w| w != 0)
    {
        let hash = (word ^ word >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let class = &mut least[(hash >> 61) as usize];
        *class = hash.min(*class);
    }
    least.into_iter().filter(|&hash| hash != u64::MAX).map(|hash| (hash >> 32 ^ hash) as u32)
}
