//! A map for millions of small entries.
//!
//! A hash map's table may be half empty, and is there twice while it grows. Here the table has only
//! the numbers of the entries, which lie side by side in blocks that never move.

use std::hash::{BuildHasher, Hash};

use foldhash::fast::RandomState;
use hashbrown::HashTable;

const BLOCK: usize = 4096;

pub(crate) struct DenseMap<K, V> {
    numbers: HashTable<u32>,
    /// All are full but the last, and none is empty.
    blocks: Vec<Vec<(K, V)>>,
    hasher: RandomState,
}

impl<K, V> Default for DenseMap<K, V> {
    fn default() -> Self {
        Self { numbers: HashTable::new(), blocks: Vec::new(), hasher: RandomState::default() }
    }
}

fn at<T>(blocks: &[Vec<T>], number: u32) -> &T {
    &blocks[number as usize / BLOCK][number as usize % BLOCK]
}

impl<K: Copy + Eq + Hash, V> DenseMap<K, V> {
    pub(crate) fn len(&self) -> usize {
        self.numbers.len()
    }

    pub(crate) fn get(&self, key: K) -> Option<&V> {
        self.find(key).map(|number| &at(&self.blocks, number).1)
    }

    pub(crate) fn get_mut(&mut self, key: K) -> Option<&mut V> {
        self.find(key).map(|number| &mut self.at_mut(number).1)
    }

    pub(crate) fn get_or_insert(&mut self, key: K, value: V) -> &mut V {
        let number = self.find(key).unwrap_or_else(|| self.push(key, value));
        &mut self.at_mut(number).1
    }

    pub(crate) fn remove(&mut self, key: K) -> Option<V> {
        self.find(key).and_then(|number| self.remove_at(number))
    }

    pub(crate) fn retain(&mut self, keep: impl Fn(K, &V) -> bool) {
        for number in (0..self.len() as u32).rev() {
            let (key, value) = at(&self.blocks, number);
            if !keep(*key, value) {
                self.remove_at(number);
            }
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (K, &V)> {
        self.blocks.iter().flatten().map(|(key, value)| (*key, value))
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = (K, &mut V)> {
        self.blocks.iter_mut().flatten().map(|(key, value)| (*key, value))
    }

    fn find(&self, key: K) -> Option<u32> {
        self.numbers.find(self.hasher.hash_one(key), |&n| at(&self.blocks, n).0 == key).copied()
    }

    fn at_mut(&mut self, number: u32) -> &mut (K, V) {
        &mut self.blocks[number as usize / BLOCK][number as usize % BLOCK]
    }

    fn push(&mut self, key: K, value: V) -> u32 {
        let number = self.len() as u32;
        let Self { numbers, blocks, hasher } = self;
        match blocks.last_mut().filter(|last| last.len() < BLOCK) {
            Some(last) => last.push((key, value)),
            None => blocks.push(vec![(key, value)]),
        }
        numbers.insert_unique(hasher.hash_one(key), number, |&n| hasher.hash_one(at(blocks, n).0));
        number
    }

    /// The last entry takes its place.
    fn remove_at(&mut self, number: u32) -> Option<V> {
        let hash = self.hasher.hash_one(at(&self.blocks, number).0);
        self.numbers.find_entry(hash, |&n| n == number).ok()?.remove();
        let last = self.blocks.last_mut()?.pop()?;
        let last_number = self.len() as u32;
        self.blocks.pop_if(|block| block.is_empty());
        if number == last_number {
            return Some(last.1);
        }
        *self.numbers.find_mut(self.hasher.hash_one(last.0), |&n| n == last_number)? = number;
        Some(std::mem::replace(self.at_mut(number), last).1)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn it_holds_what_a_plain_map_would() {
        let mut dense = DenseMap::default();
        let mut plain = BTreeMap::new();
        let mut rng = SmallRng::seed_from_u64(1);
        for step in 1..100_000_u32 {
            let key = rng.random_range(0..4 * BLOCK);
            match rng.random_range(0..4) {
                0 => assert_eq!(dense.remove(key), plain.remove(&key)),
                1 => assert_eq!(dense.get(key), plain.get(&key)),
                _ => assert_eq!(dense.get_or_insert(key, step), plain.entry(key).or_insert(step)),
            }
            if step.is_multiple_of(30_000) {
                dense.retain(|_, value| value.is_multiple_of(5));
                plain.retain(|_, value| value.is_multiple_of(5));
            }
        }
        assert_eq!(BTreeMap::from_iter(dense.iter().map(|(key, &value)| (key, value))), plain);
    }
}
