//! Has fills of one key take turns at finding or making its entry in the store. Two that bring
//! different ranges would otherwise each make one, and the second would replace the first.

use tokio::sync::{Mutex, MutexGuard};

use crate::types::KeyHash;

pub(super) struct KeyLocks([Mutex<()>; 64]);

impl KeyLocks {
    pub(super) fn new() -> Self {
        Self(std::array::from_fn(|_| Mutex::new(())))
    }

    pub(super) async fn lock(&self, key: KeyHash) -> MutexGuard<'_, ()> {
        self.0[key.0 as usize % self.0.len()].lock().await
    }
}
