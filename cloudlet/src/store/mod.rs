//! What a node holds: an index over a RAM tier and a disk tier.
//!
//! The index is the only authority on what exists. A lookup takes one shard's read lock; every
//! change takes the lock on the books, which keeps index, policy and catalog in step.

mod disk;
mod entry;
mod recovery;
#[cfg(test)]
mod tests;
mod tiers;

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use crossbeam_queue::ArrayQueue;
use dashmap::DashMap;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

pub(crate) use self::entry::{Entry, Slot};
use self::{
    disk::Catalog,
    recovery::Recovery,
    tiers::{Content, Kind, Tiers},
};
use crate::{
    ByteSize, Request,
    consistency::{Head, Variant},
    key::KeyHash,
    range::SLICE,
    replacement::{Gdsf, Policy},
};
pub use disk::{DataDir, OpenError};

/// The most variants of one URL. One more displaces the oldest.
const MAX_VARIANTS: usize = 16;

/// Hits wait in a queue until the policy is next locked. Beyond this many, they go uncounted.
const HIT_QUEUE: usize = 32 * 1024;

pub(crate) struct Store {
    /// The variants of each key, newest first.
    index: DashMap<KeyHash, SmallVec<[Arc<Entry>; 1]>>,
    books: Mutex<Books>,
    hits: ArrayQueue<Slot>,
    tiers: Arc<Tiers>,
    catalog: Option<Catalog>,
    recovery: Recovery,
    _locked: DataDir,
}

struct Books {
    policy: Box<dyn Policy>,
    changes: Changes,
}

/// How the set of stored keys has changed, for the digest.
#[derive(Debug, Default)]
pub(crate) struct Changes {
    pub(crate) added: Vec<KeyHash>,
    pub(crate) removed: usize,
}

/// A stored object. It stays readable while it is held, even if it is evicted meanwhile.
#[derive(Clone)]
pub(crate) struct Stored {
    pub(crate) head: Arc<Head>,
    pub(crate) entry: Arc<Entry>,
}

impl Store {
    /// Opens the store with an empty index, which [`Store::recover`] fills.
    pub(crate) fn open(dir: DataDir, memory: ByteSize, disk: ByteSize) -> Result<Self, OpenError> {
        let (blobs, catalog) = (disk.bytes() > 0).then(|| dir.objects(disk)).transpose()?.unzip();
        let tiers = Arc::new(Tiers::new(memory, blobs));
        let policy = Box::new(Gdsf::new(tiers.capacity()));
        Ok(Self {
            index: DashMap::new(),
            books: Mutex::new(Books { policy, changes: Changes::default() }),
            hits: ArrayQueue::new(HIT_QUEUE),
            recovery: Recovery::new(catalog.is_some()),
            tiers,
            catalog,
            _locked: dir,
        })
    }

    /// The newest copy that suits `request`, fresh or not, whole or not.
    pub(crate) async fn find(self: &Arc<Self>, request: &Request) -> Option<Stored> {
        for entry in self.variants(request.key.hash()).await {
            match entry.head().await {
                Some(head) if head.suits(request) => return Some(Stored { head, entry }),
                Some(_) => {}
                None => self.remove(&entry),
            }
        }
        None
    }

    /// What the origin has varied on for this key, if a copy is here to tell.
    pub(crate) async fn any_variant(self: &Arc<Self>, key: KeyHash) -> Option<Variant> {
        self.variants(key).await.first()?.head().await?.variant.clone()
    }

    pub(crate) fn note_hit(&self, entry: &Entry) {
        _ = self.hits.push(entry.slot);
    }

    /// Starts an object, with room for `bytes` of its body, unless the policy refuses it. Either
    /// way, the version before it is gone.
    pub(crate) async fn begin(&self, key: KeyHash, head: &Head, bytes: u64) -> Option<Arc<Entry>> {
        let slot = Slot { key, variant: head.variant.as_ref()?.id() };
        let content = Content::of_head(head);
        let charge = content.as_ref().map(|head| self.tiers.charge(Kind::Head, head.len()));
        let charge = charge.map(|head| head + self.tiers.body_charge(bytes));
        let entry = {
            let mut books = self.books();
            self.unlink(&mut books, slot);
            if !charge.is_some_and(|charge| self.admit(&mut books, slot, charge)) {
                books.policy.remove(slot);
                return None;
            }
            let entry = Arc::new(Entry::new(slot, charge?));
            self.link(&mut books, entry.clone());
            entry
        };
        entry.set_head(self.tiers.put(content?).await);
        Some(entry)
    }

    /// Makes room in `entry` for the slices of `span` that it lacks. False if there is none.
    pub(crate) fn reserve(&self, entry: &Entry, span: &Range<u64>) -> bool {
        let charge = entry.charge_with(span, &self.tiers);
        let mut books = self.books();
        if !self.is_linked(entry) {
            return false;
        }
        charge <= entry.reserved() || {
            let admitted = self.admit(&mut books, entry.slot, charge);
            if admitted {
                entry.set_reserved(charge);
            }
            admitted
        }
    }

    /// Adds the slice that starts at `offset`. True if it can be relied on to be read back.
    pub(crate) async fn add_slice(&self, entry: &Entry, offset: u64, bytes: Bytes) -> bool {
        if !self.reserve(entry, &(offset..offset + bytes.len() as u64)) {
            return false;
        }
        let part = self.tiers.put(Content::Slice(bytes)).await;
        let reliable = part.is_reliable();
        entry.set_slice(offset / SLICE, part);
        reliable
    }

    /// Gives `entry` a newer head for the same body.
    pub(crate) async fn set_head(&self, entry: &Entry, head: &Head) {
        match Content::of_head(head) {
            Some(content) => entry.set_head(self.tiers.put(content).await),
            None => self.remove(entry),
        }
    }

    /// Has `entry`, as it is now, found again after a restart.
    pub(crate) fn commit(&self, entry: &Entry) {
        let _books = self.books.lock();
        if let Some(catalog) = &self.catalog
            && self.is_linked(entry)
        {
            catalog.set(entry.slot, entry.record());
        }
    }

    pub(crate) fn remove(&self, entry: &Entry) {
        let mut books = self.books.lock();
        if self.is_linked(entry) {
            self.evict(&mut books, entry.slot);
        }
    }

    /// Removes every variant of a key.
    pub(crate) async fn remove_key(self: &Arc<Self>, key: KeyHash) {
        for entry in self.variants(key).await {
            self.remove(&entry);
        }
    }

    /// Writes committed entries to the catalog, in batches, for ever.
    pub(crate) async fn keep_catalog(&self) {
        if let Some(catalog) = &self.catalog {
            catalog.run().await;
        }
    }

    pub(crate) async fn flush(&self) {
        if let Some(catalog) = &self.catalog {
            catalog.flush().await;
        }
    }

    pub(crate) fn uncommitted(&self) -> usize {
        self.catalog.as_ref().map_or(0, Catalog::backlog)
    }

    /// Tells the policy of recent hits, and returns what has changed since the last call.
    pub(crate) fn settle(&self) -> Changes {
        std::mem::take(&mut self.books().changes)
    }

    pub(crate) fn keys(&self) -> Vec<KeyHash> {
        self.index.iter().map(|variants| *variants.key()).collect()
    }

    pub(crate) fn len(&self) -> usize {
        self.index.len()
    }

    pub(crate) fn used(&self) -> ByteSize {
        ByteSize::new(self.books.lock().policy.used())
    }

    pub(crate) fn capacity(&self) -> ByteSize {
        ByteSize::new(self.tiers.capacity())
    }

    pub(crate) fn memory_used(&self) -> ByteSize {
        ByteSize::new(self.tiers.memory_used())
    }

    async fn variants(self: &Arc<Self>, key: KeyHash) -> SmallVec<[Arc<Entry>; 1]> {
        self.recover_key(key).await;
        let variants = self.index.get(&key);
        variants.iter().flat_map(|all| all.iter()).filter(|e| e.has_head()).cloned().collect()
    }

    /// Locks the books, with the policy up to date.
    fn books(&self) -> MutexGuard<'_, Books> {
        let mut books = self.books.lock();
        for slot in std::iter::from_fn(|| self.hits.pop()).take(HIT_QUEUE) {
            books.policy.hit(slot);
        }
        books
    }

    fn admit(&self, books: &mut Books, slot: Slot, charge: u64) -> bool {
        let Some(victims) = books.policy.admit(slot, charge) else { return false };
        victims.into_iter().for_each(|victim| self.unlink(books, victim));
        true
    }

    fn evict(&self, books: &mut Books, slot: Slot) {
        books.policy.remove(slot);
        self.unlink(books, slot);
    }

    fn is_linked(&self, entry: &Entry) -> bool {
        let variants = self.index.get(&entry.slot.key);
        variants.is_some_and(|all| all.iter().any(|linked| std::ptr::eq(&**linked, entry)))
    }

    fn link(&self, books: &mut Books, entry: Arc<Entry>) {
        let key = entry.slot.key;
        let surplus = {
            let mut variants = self.index.entry(key).or_default();
            variants.insert(0, entry);
            if variants.len() == 1 {
                books.changes.added.push(key);
            }
            variants.get(MAX_VARIANTS).map(|oldest| oldest.slot)
        };
        if let Some(oldest) = surplus {
            self.evict(books, oldest);
        }
    }

    fn unlink(&self, books: &mut Books, slot: Slot) {
        let dashmap::Entry::Occupied(mut variants) = self.index.entry(slot.key) else { return };
        let Some(at) = variants.get().iter().position(|entry| entry.slot == slot) else { return };
        let entry = variants.get_mut().remove(at);
        if variants.get().is_empty() {
            variants.remove();
            books.changes.removed += 1;
        } else {
            drop(variants);
        }
        // The catalog hears of it before the space is freed, so it never lists two owners for it.
        if let Some(catalog) = &self.catalog {
            catalog.set(slot, None);
        }
        drop(entry);
    }
}

#[cfg(test)]
impl Store {
    /// Takes the store's one global lock.
    pub(crate) fn hold_books(&self) -> impl Drop {
        self.books.lock()
    }
}
