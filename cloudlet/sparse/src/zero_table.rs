//! The BLAKE3 chaining values of blocks of zeros, for every place in a file of up to 1 TiB.
//!
//! BLAKE3 mixes the position into every KiB, so there is no formula for the hash of a hole. But the
//! hash is a tree, and the value of a subtree of zeros depends only on its place and size. So it is
//! the same in every file, and `zero_table.bin` lists those values in the order of [`blocks`].

use std::ops::Range;

use blake3::hazmat::{ChainingValue, HasherExt};

/// Smaller blocks would leave less to hash at the ends of a hole, and make the table larger.
pub(crate) const BLOCK: u64 = 8 << 20;

/// The size of the blocks in each stretch of a file. Few files reach the second.
const TIERS: [(Range<u64>, u64); 2] = [(0..128 << 30, BLOCK), (128 << 30..1 << 40, 16 * BLOCK)];

static TABLE: &[u8] = include_bytes!("zero_table.bin");

/// The length and value of the block of zeros that starts at `offset`, if the table has one.
pub(crate) fn block_at(offset: u64) -> Option<(u64, ChainingValue)> {
    let mut earlier = 0;
    for (Range { start, end }, len) in TIERS {
        if offset < end {
            let number = earlier + (offset - start) / len;
            let value = *TABLE.as_chunks().0.get(number as usize)?;
            return offset.is_multiple_of(len).then_some((len, value));
        }
        earlier += (end - start) / len;
    }
    None
}

fn blocks() -> impl Iterator<Item = Range<u64>> {
    TIERS.into_iter().flat_map(|(tier, len)| tier.step_by(len as usize).map(move |at| at..at + len))
}

fn compute(block: Range<u64>) -> ChainingValue {
    let zeros = vec![0; 1 << 16];
    let mut hasher = blake3::Hasher::new();
    hasher.set_input_offset(block.start);
    block.step_by(zeros.len()).for_each(|_| _ = hasher.update(&zeros));
    hasher.finalize_non_root()
}

/// Works the table out anew, by hashing 1 TiB of zeros. That takes some minutes.
pub fn compute_zero_table() -> Vec<u8> {
    blocks().flat_map(compute).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_has_every_block_and_its_samples_are_right() {
        let blocks: Vec<_> = blocks().collect();
        assert_eq!(TABLE.len(), blocks.len() * size_of::<ChainingValue>());
        let first_large = blocks.iter().position(|it| it.end - it.start > BLOCK).unwrap();
        for number in (1..first_large).step_by(997).chain([first_large - 1, first_large]) {
            let block = blocks[number].clone();
            assert_eq!(block_at(block.start), Some((block.end - block.start, compute(block))));
        }
        let last = blocks.last().unwrap();
        assert_eq!(block_at(last.start).unwrap().1, compute(last.clone()));
        assert_eq!([last.start + BLOCK, last.end, 1].map(block_at), [None; 3]);
    }
}
