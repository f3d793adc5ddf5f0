//! The copies in memory and on disk, and which of them leave.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Instant,
};

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use tokio::task::spawn_blocking;

use super::{
    copy::CachedReply,
    folder::{Folder, Listed},
    key::Key,
    purge::{Purge, PurgeKeys},
};
use crate::Error;

/// Few enough that a search through all of them is quick.
const MAX_COPIES: usize = 4096;

/// A copy whose URL and tags are longer is not kept, since those stay in memory even while the
/// copy is only on disk.
const MAX_PURGE_KEYS: usize = 2048;

/// The purges that are remembered for the fetches that were under way when they came.
const MAX_RECENT: usize = 256;

/// The store, for async code.
#[derive(Clone)]
pub(super) struct SharedStore(Arc<Mutex<Store>>);

impl SharedStore {
    pub(super) fn new(memory: u64, disk: Option<(Folder, u64)>) -> Self {
        Self(Arc::new(Mutex::new(Store::new(memory, disk))))
    }

    /// Does `work` on a thread that may block. The result is the default one if the runtime is
    /// shutting down.
    pub(super) async fn with<T: Default + Send + 'static>(
        &self,
        work: impl FnOnce(&mut Store) -> T + Send + 'static,
    ) -> T {
        let store = self.0.clone();
        spawn_blocking(move || work(store.lock().loaded())).await.unwrap_or_default()
    }
}

/// A copy that the store has.
pub(super) struct Held {
    pub(super) copy: Arc<CachedReply>,
    /// A soft purge has covered it, so it must be validated, unless the device is offline.
    pub(super) is_doubted: bool,
}

/// Where a fetch began, so that the store can check its reply against what has happened since.
#[derive(Clone, Copy)]
pub(super) struct Since {
    pub(super) purges_seen: u64,
    /// When the app made the request.
    pub(super) made: Instant,
}

/// Every call may block.
pub(super) struct Store {
    entries: HashMap<Key, IndexedCopy>,
    memory: u64,
    disk: Option<(Folder, u64)>,
    is_loaded: bool,
    /// Counts reads and writes, to order the copies by their last use.
    uses: u64,
    /// Where the next report of purges starts.
    cursor: Bytes,
    purges_seen: u64,
    /// The last purges, the latest first.
    recent: VecDeque<Purge>,
    last_cleared: Option<Instant>,
}

struct IndexedCopy {
    purge_keys: PurgeKeys,
    in_memory: Option<Arc<CachedReply>>,
    is_on_disk: bool,
    is_doubted: bool,
    size: u64,
    last_use: u64,
}

impl Store {
    fn new(memory: u64, disk: Option<(Folder, u64)>) -> Self {
        Self {
            entries: HashMap::new(),
            memory,
            disk,
            is_loaded: false,
            uses: 0,
            cursor: Bytes::new(),
            purges_seen: 0,
            recent: VecDeque::new(),
            last_cleared: None,
        }
    }

    /// The folder is read on first use, so that building a client is quick.
    fn loaded(&mut self) -> &mut Self {
        if !std::mem::replace(&mut self.is_loaded, true)
            && let Some((folder, _)) = &self.disk
        {
            self.cursor = folder.cursor();
            for Listed { key, purge_keys, size, is_doubted } in folder.list() {
                self.uses += 1;
                let entry = IndexedCopy {
                    purge_keys,
                    in_memory: None,
                    is_on_disk: true,
                    is_doubted,
                    size,
                    last_use: self.uses,
                };
                self.entries.insert(key, entry);
            }
            self.trim();
        }
        self
    }

    pub(super) fn cursor(&self) -> Bytes {
        self.cursor.clone()
    }

    pub(super) fn purges_seen(&self) -> u64 {
        self.purges_seen
    }

    pub(super) fn has(&self, key: Key) -> bool {
        self.entries.contains_key(&key)
    }

    pub(super) fn get(&mut self, key: Key) -> Option<Held> {
        let entry = self.entries.get_mut(&key)?;
        self.uses += 1;
        entry.last_use = self.uses;
        let is_doubted = entry.is_doubted;
        if let Some(copy) = &entry.in_memory {
            return Some(Held { copy: copy.clone(), is_doubted });
        }
        let copy =
            self.disk.as_ref().and_then(|(folder, _)| folder.read(key, is_doubted)).map(Arc::new);
        entry.in_memory = copy.clone().filter(|_| entry.size <= self.memory);
        match copy {
            Some(_) => self.trim(),
            None => self.remove(key),
        }
        Some(Held { copy: copy?, is_doubted })
    }

    /// Stores a copy whose fetch began at `since`, unless a later purge or clearing may cover it.
    pub(super) fn put(&mut self, key: Key, purge_keys: PurgeKeys, copy: CachedReply, since: Since) {
        if self.last_cleared.is_some_and(|cleared| since.made <= cleared) {
            return;
        }
        self.remove(key);
        let missed = (self.purges_seen - since.purges_seen) as usize;
        let is_purged = self.recent.iter().take(missed).any(|purge| purge.covers(&purge_keys));
        if is_purged || missed > self.recent.len() || purge_keys.encoded_len() > MAX_PURGE_KEYS {
            return;
        }
        let file = Folder::encode(&purge_keys, &copy);
        let size = file.len() as u64;
        let is_on_disk = self
            .disk
            .as_ref()
            .is_some_and(|(folder, room)| size <= *room && folder.write(key, &file));
        let in_memory = (size <= self.memory).then(|| copy.into());
        self.uses += 1;
        let entry = IndexedCopy {
            purge_keys,
            in_memory,
            is_on_disk,
            is_doubted: false,
            size,
            last_use: self.uses,
        };
        self.entries.insert(key, entry);
        self.trim();
    }

    pub(super) fn remove(&mut self, key: Key) {
        if let (Some(entry), Some((folder, _))) = (self.entries.remove(&key), &self.disk) {
            folder.remove(key, entry.is_doubted);
        }
    }

    pub(super) fn clear(&mut self) -> Result<(), Error> {
        self.last_cleared = Some(Instant::now());
        self.entries.clear();
        self.disk.as_ref().map_or(Ok(()), |(folder, _)| folder.clear())
    }

    /// Applies `purges`, and only then moves on to `cursor`, so that a crash loses none.
    pub(super) fn apply(&mut self, purges: Vec<Purge>, cursor: Option<Bytes>) {
        let mut dropped = Vec::new();
        for (&key, entry) in &mut self.entries {
            match purges
                .iter()
                .filter(|purge| purge.covers(&entry.purge_keys))
                .map(|purge| purge.is_soft)
                .min()
            {
                Some(false) => dropped.push(key),
                Some(true) if !entry.is_doubted => {
                    entry.is_doubted = true;
                    self.disk.iter().for_each(|(folder, _)| folder.doubt(key));
                }
                _ => {}
            }
        }
        dropped.into_iter().for_each(|key| self.remove(key));
        self.purges_seen += purges.len() as u64;
        purges.into_iter().rev().take(MAX_RECENT).for_each(|purge| self.recent.push_front(purge));
        self.recent.truncate(MAX_RECENT);
        if let Some(cursor) = cursor.filter(|cursor| *cursor != self.cursor) {
            self.disk.iter().for_each(|(folder, _)| folder.set_cursor(&cursor));
            self.cursor = cursor;
        }
    }

    /// Leaves each tier with the most recently used copies that fit in it.
    fn trim(&mut self) {
        let mut by_use: Vec<_> = self.entries.iter_mut().collect();
        by_use.sort_unstable_by_key(|(_, entry)| u64::MAX - entry.last_use);
        let mut memory = 0;
        let mut disk = 0;
        let mut gone = Vec::new();
        for (rank, (&key, entry)) in by_use.into_iter().enumerate() {
            memory += entry.in_memory.as_ref().map_or(0, |_| entry.size);
            entry.in_memory.take_if(|_| memory > self.memory);
            disk += if entry.is_on_disk { Folder::space_for(entry.size) } else { 0 };
            let fits = match &self.disk {
                Some((_, room)) if entry.is_on_disk => disk <= *room,
                _ => entry.in_memory.is_some(),
            };
            gone.extend((!fits || rank >= MAX_COPIES).then_some(key));
        }
        gone.into_iter().for_each(|key| self.remove(key));
    }
}
