//! The copies in memory and on disk, and which of them leave. Every call may block.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use bytes::Bytes;
use prost::Message;

use super::{Copy, Folder, Key, Label, Purge};

/// Few enough that a search through all of them is quick.
const MAX_COPIES: usize = 4096;

/// A longer URL and tags are not kept, since they stay in memory for a copy that is on disk.
const MAX_LABEL: usize = 2048;

/// The purges that are remembered for the fetches that were under way when they came.
const MAX_RECENT: usize = 256;

pub(super) struct Shelf {
    entries: HashMap<Key, Entry>,
    memory: u64,
    disk: Option<(Folder, u64)>,
    is_loaded: bool,
    uses: u64,
    cursor: Bytes,
    purges_seen: u64,
    recent: VecDeque<Purge>,
}

struct Entry {
    label: Label,
    in_memory: Option<Arc<Copy>>,
    is_on_disk: bool,
    /// It must be validated, unless the device is offline.
    is_doubted: bool,
    size: u64,
    last_use: u64,
}

impl Shelf {
    pub(super) fn new(memory: u64, disk: Option<(Folder, u64)>) -> Self {
        let (entries, cursor, recent) = Default::default();
        Self { entries, memory, disk, is_loaded: false, uses: 0, cursor, purges_seen: 0, recent }
    }

    /// The folder is read on first use, so that building a client is quick.
    pub(super) fn loaded(&mut self) -> &mut Self {
        if !std::mem::replace(&mut self.is_loaded, true)
            && let Some((folder, _)) = &self.disk
        {
            self.cursor = folder.cursor();
            for found in folder.list() {
                self.uses += 1;
                let (label, size, is_doubted) = (found.label, found.size, found.is_doubted);
                let entry = Entry {
                    label,
                    in_memory: None,
                    is_on_disk: true,
                    is_doubted,
                    size,
                    last_use: self.uses,
                };
                self.entries.insert(found.key, entry);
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

    /// A copy, and whether it is doubted.
    pub(super) fn get(&mut self, key: Key) -> Option<(Arc<Copy>, bool)> {
        let entry = self.entries.get_mut(&key)?;
        self.uses += 1;
        entry.last_use = self.uses;
        let is_doubted = entry.is_doubted;
        if let Some(copy) = &entry.in_memory {
            return Some((copy.clone(), is_doubted));
        }
        let copy =
            self.disk.as_ref().and_then(|(folder, _)| folder.read(key, is_doubted)).map(Arc::new);
        entry.in_memory = copy.clone().filter(|_| entry.size <= self.memory);
        match copy {
            Some(_) => self.trim(),
            None => self.remove(key),
        }
        Some((copy?, is_doubted))
    }

    /// Stores a copy whose fetch began when so many purges had been seen.
    pub(super) fn put(&mut self, key: Key, label: Label, copy: Copy, since: u64) {
        self.remove(key);
        let missed = (self.purges_seen - since) as usize;
        let is_purged = self.recent.iter().take(missed).any(|purge| purge.covers(&label));
        if is_purged || missed > self.recent.len() || label.encoded_len() > MAX_LABEL {
            return;
        }
        let file = Folder::encode(&label, &copy);
        let size = file.len() as u64;
        let is_on_disk = self
            .disk
            .as_ref()
            .is_some_and(|(folder, room)| size <= *room && folder.write(key, &file));
        let in_memory = (size <= self.memory).then(|| copy.into());
        self.uses += 1;
        let entry =
            Entry { label, in_memory, is_on_disk, is_doubted: false, size, last_use: self.uses };
        self.entries.insert(key, entry);
        self.trim();
    }

    pub(super) fn remove(&mut self, key: Key) {
        if let (Some(entry), Some((folder, _))) = (self.entries.remove(&key), &self.disk) {
            folder.remove(key, entry.is_doubted);
        }
    }

    /// Applies `purges`, and only then moves on to `cursor`, so that a crash loses none.
    pub(super) fn apply(&mut self, purges: Vec<Purge>, cursor: Option<Bytes>) {
        let mut dropped = Vec::new();
        for (&key, entry) in &mut self.entries {
            match purges
                .iter()
                .filter(|purge| purge.covers(&entry.label))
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
        let (mut memory, mut disk, mut gone) = (0, 0, Vec::new());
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
