//! BLAKE3 that skips long runs of zeros, and still gives the file's ordinary hash.

use blake3::hazmat::{
    ChainingValue, HasherExt, Mode, merge_subtrees_non_root, merge_subtrees_root,
};

use crate::zero_table::{self, BLOCK};

static ZEROS: [u8; 64 * 1024] = [0; 64 * 1024];

/// Gives the same hash as [`blake3::Hasher`] does for the same bytes.
#[derive(Default)]
pub struct Hasher {
    /// The length and value of each subtree before `block`, from left to right.
    subtrees: Vec<(u64, ChainingValue)>,
    /// Where they end.
    block_start: u64,
    /// A full block stays here until more follows, because a file's only block is the tree's root.
    block: blake3::Hasher,
    /// The zeros after that, which wait to be joined by more.
    zeros: u64,
}

impl Hasher {
    /// Adds bytes.
    pub fn update(&mut self, bytes: &[u8]) {
        self.hash_zeros();
        self.hash(bytes);
    }

    /// Adds so many zeros.
    pub fn update_zeros(&mut self, count: u64) {
        self.zeros += count;
    }

    /// How many bytes have been added.
    pub fn count(&self) -> u64 {
        self.block_start + self.block.count() + self.zeros
    }

    /// The hash of all of them.
    pub fn finalize(mut self) -> [u8; 32] {
        self.hash_zeros();
        if !self.subtrees.is_empty() && self.block.count() > 0 {
            self.close_block();
        }
        let [(_, first), middle @ .., (_, last)] = &self.subtrees[..] else {
            return self.block.finalize().into();
        };
        let join = |right, (_, left): &(u64, _)| merge_subtrees_non_root(left, &right, Mode::Hash);
        merge_subtrees_root(first, &middle.iter().rfold(*last, join), Mode::Hash).into()
    }

    fn hash(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (now, rest) = bytes.split_at(bytes.len().min(self.make_room()));
            self.block.update(now);
            bytes = rest;
        }
    }

    fn hash_zeros(&mut self) {
        while self.zeros > 0 {
            let room = self.make_room();
            // The first block may be the only one, and the table has no roots.
            let known = (self.block_start > 0 && self.block.count() == 0)
                .then(|| zero_table::block_at(self.block_start))
                .flatten();
            if let Some((len, value)) = known.filter(|&(len, _)| len <= self.zeros) {
                self.push(len, value);
                self.zeros -= len;
            } else {
                let count = self.zeros.min(room.min(ZEROS.len()) as u64);
                self.block.update(&ZEROS[..count as usize]);
                self.zeros -= count;
            }
        }
    }

    /// Starts the next block if this one is full, and says how much more the block takes.
    fn make_room(&mut self) -> usize {
        if self.block.count() == BLOCK {
            self.close_block();
        }
        (BLOCK - self.block.count()) as usize
    }

    fn close_block(&mut self) {
        self.push(self.block.count(), self.block.finalize_non_root());
    }

    /// Two subtrees of one size are joined only once a third follows, since they may be the root's.
    fn push(&mut self, len: u64, value: ChainingValue) {
        while let [.., (left_len, left), (right_len, right)] = self.subtrees[..]
            && left_len == right_len
        {
            self.subtrees.truncate(self.subtrees.len() - 2);
            self.subtrees.push((2 * left_len, merge_subtrees_non_root(&left, &right, Mode::Hash)));
        }
        self.subtrees.push((len, value));
        self.block_start += len;
        self.block = blake3::Hasher::new();
        // Only the last block can be short, and nothing follows that.
        if len.is_multiple_of(BLOCK) {
            self.block.set_input_offset(self.block_start);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_mix_of_data_and_zeros_has_its_ordinary_hash() {
        const B: u64 = BLOCK;
        // The lengths of data, zeros, data and so on.
        let files: [&[u64]; 12] = [
            &[],
            &[5],
            &[0, 5],
            &[0, B],
            &[B],
            &[B, 1],
            &[0, 2 * B],
            &[B + 1, 3 * B - 1],
            &[7, 5 * B, 1],
            &[B, B, B],
            &[1, B / 2, 0, 3 * B, 1025, 4 * B - 3],
            &[0, 7 * B, B + 9],
        ];
        for lengths in files {
            let mut ours = Hasher::default();
            let mut plain = blake3::Hasher::new();
            for (&len, is_data) in lengths.iter().zip([true, false].into_iter().cycle()) {
                let bytes = vec![u8::from(is_data); len as usize];
                plain.update(&bytes);
                if is_data { ours.update(&bytes) } else { ours.update_zeros(len) }
            }
            assert_eq!(ours.count(), plain.count());
            assert_eq!(ours.finalize(), *plain.finalize().as_bytes(), "{lengths:?}");
        }
    }
}
