//! What a node holds: an index over a RAM tier and a disk tier.
//!
//! The index is the only authority on what exists. A lookup takes one shard's read lock; every
//! change goes through the [`books`].

mod books;
mod cold;
mod disk;
mod entry;
mod find;
mod hot;
mod recovery;
mod room;
#[cfg(test)]
mod tests;
mod tiers;

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use cloudlet_http::Variant;
use crossbeam_queue::ArrayQueue;
use dashmap::DashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;

use self::{
    books::Books,
    cold::Cold,
    disk::{Catalog, Record},
    recovery::Recovery,
    tiers::{Content, Kind, Tiers},
};
pub(crate) use self::{
    disk::{decode_head, encode_head},
    entry::Entry,
    find::Stored,
    room::{Lodger, Room, Terms},
};
use crate::{
    ByteSize, Clock, Request, Strategy, Timestamp,
    consistency::{
        Head,
        purge::{Mark, Purges},
    },
    discovery::Changes,
    dissemination::Placement,
    replacement::Candidate,
    types::{Asker, Claim, KeyHash, Rank, SLICE, Slot},
};
#[cfg(feature = "fuzzing")]
pub(crate) use disk::fuzz_record;
pub use disk::{DataDir, OpenError};

/// Hits wait in a queue until the books are next locked. Beyond this many, they go uncounted.
const HIT_QUEUE: usize = 16 * 1024;

const NO_DISK: &str =
    "the disk could not be written at the start; objects stay in RAM until a restart";

/// Tells whether another node of the site holds a key.
pub(crate) type Elsewhere = Box<dyn Fn(KeyHash) -> bool + Send + Sync>;

pub(crate) struct Store {
    /// The variants of each key, newest first.
    index: DashMap<KeyHash, SmallVec<[Arc<Entry>; 1]>>,
    /// Locked after the books, and before the index.
    cold: Mutex<Cold>,
    books: Mutex<Books>,
    hits: ArrayQueue<(Candidate, Asker)>,
    elsewhere: Elsewhere,
    purges: Arc<Purges>,
    clock: Clock,
    tiers: Arc<Tiers>,
    catalog: Option<Catalog>,
    recovery: Recovery,
    dir: DataDir,
    lacks_its_disk: bool,
}

impl Store {
    /// Opens the store with an empty index, which [`Store::recover`] fills.
    pub(crate) fn open(
        dir: DataDir,
        memory: ByteSize,
        disk: ByteSize,
        strategy: &Strategy,
        elsewhere: Elsewhere,
        purges: Arc<Purges>,
        clock: Clock,
    ) -> Result<Self, OpenError> {
        let (blobs, catalog) = match (disk.bytes() > 0 && dir.exists()).then(|| dir.objects(disk)) {
            Some(Err(error)) if error.is_of_a_failed_disk() => {
                tracing::warn!("{error}");
                (None, None)
            }
            files => files.transpose()?.unzip(),
        };
        let lacks_its_disk = disk.bytes() > 0 && blobs.is_none();
        if lacks_its_disk {
            tracing::warn!("{NO_DISK}");
        }
        let tiers = Arc::new(Tiers::new(memory, blobs));
        Ok(Self {
            index: DashMap::new(),
            cold: Mutex::default(),
            books: Mutex::new(Books::new(Placement::new(strategy, tiers.capacity()))),
            elsewhere,
            purges,
            clock,
            hits: ArrayQueue::new(HIT_QUEUE),
            recovery: Recovery::new(catalog.is_some()),
            tiers,
            catalog,
            dir,
            lacks_its_disk,
        })
    }

    /// Counts a request for an object, without taking a lock.
    pub(crate) fn note_visit(&self, copy: Candidate, request: &Request) {
        if let Some(asker) = request.asker {
            let prices =
                request.rules.tariff.map_or(copy.prices, |tariff| tariff.weights(copy.size));
            _ = self.hits.push((Candidate { prices, ..copy }, asker));
        }
    }

    /// What a copy of an object with `bytes` of its body would be to the placement.
    pub(crate) fn candidate(&self, key: KeyHash, head: &Head, bytes: u64, rank: Rank) -> Candidate {
        let slot = Slot { key, variant: head.variant.as_ref().map_or(0, Variant::id) };
        let size =
            self.tiers.charge(Kind::Head, Content::of_head(head).map_or(0, |head| head.len()));
        Candidate::new(slot, size + self.tiers.body_charge(bytes), rank)
    }

    /// Removes the version in `slot`, and starts an entry for the next. It is not in the index yet.
    pub(crate) fn begin(
        &self,
        slot: Slot,
        claim: Claim,
        perishes: Option<Timestamp>,
    ) -> Arc<Entry> {
        self.evict(&mut self.books(), slot);
        Arc::new(Entry::new(slot, claim, perishes))
    }

    /// Puts a new entry in the index, with room for `copy`, unless the placement refuses it.
    /// Its head is written by [`Store::commit`], so that no client waits for the disk.
    pub(crate) fn enter(
        &self,
        entry: &Arc<Entry>,
        copy: Candidate,
        head: &Arc<Head>,
        mark: Mark,
    ) -> bool {
        let Some(head) = self.tiers.unwritten(head) else { return false };
        let mut books = self.books();
        self.evict(&mut books, copy.slot);
        if !self.admit(&mut books, copy, entry.claim) {
            return false;
        }
        entry.set_head(head, mark);
        entry.set_reserved(copy.size);
        self.link(&mut books, entry.clone());
        true
    }

    /// Claims the space of a key's copies anew, having pinned or unpinned it if `pin` says so.
    pub(crate) async fn reclaim(self: &Arc<Self>, key: KeyHash, claim: Claim, pin: Option<bool>) {
        let entries = self.variants(key).await;
        if let Some(pin) = pin {
            let mut books = self.books();
            let record = books
                .placement
                .set_pin(key, pin)
                .then(|| Record { pinned: true, ..Record::default() });
            self.catalog.as_ref().inspect(|catalog| catalog.set(Slot::of_pin(key), record));
        }
        for entry in entries {
            let mut books = self.books();
            if self.is_linked(&entry) && !self.admit(&mut books, entry.candidate(), claim) {
                self.evict(&mut books, entry.slot);
            }
        }
    }

    pub(crate) fn is_pinned(&self, entry: &Entry) -> bool {
        self.books.lock().placement.is_pinned(entry.slot)
    }

    /// The rank of the copy that `peer` gets of the object in `slot`.
    pub(crate) fn rank_for(&self, slot: Slot, peer: u8) -> Rank {
        self.books().placement.rank_for(slot, peer, &|slot| (self.elsewhere)(slot.key))
    }

    pub(crate) fn ranked(&self) -> Vec<(Slot, Rank, Claim)> {
        self.books().placement.ranked()
    }

    pub(crate) fn note_fetch(
        &self,
        from_origin: bool,
        head: Duration,
        body: Option<(u64, Duration)>,
    ) {
        self.books.lock().placement.note_fetch(from_origin, head, body);
    }

    pub(crate) fn reprice(&self) {
        self.books.lock().placement.reprice();
    }

    /// Makes room in `entry` for the slices of `span` that it lacks. False if there is none.
    pub(crate) fn reserve(&self, entry: &Entry, span: &Range<u64>) -> bool {
        let charge = entry.charge_with(span, &self.tiers);
        let mut books = self.books();
        if !self.is_linked(entry) {
            return false;
        }
        charge <= entry.reserved() || {
            let admitted = self.admit(
                &mut books,
                Candidate { size: charge, ..entry.candidate() },
                entry.claim,
            );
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

    /// Gives `entry` a newer head for the same body, from a fetch that began at `mark`.
    pub(crate) async fn set_head(&self, entry: &Entry, head: &Head, mark: Mark) {
        match Content::of_head(head) {
            Some(content) => entry.set_head(self.tiers.put(content).await, mark),
            None => self.remove(entry),
        }
    }

    /// Has `entry`, as it is now, found again after a restart.
    pub(crate) async fn commit(&self, entry: &Entry) {
        if let Some((stand_in, _)) = entry.head()
            && let Some(content) = stand_in.unwritten.as_deref().and_then(Content::of_head)
        {
            entry.swap_head(&stand_in, self.tiers.put(content).await);
        }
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

    pub(crate) fn disk_problem(&self) -> Option<&'static str> {
        let is_failing = self.tiers.disk().is_some_and(disk::Blobs::is_failing)
            || self.catalog.as_ref().is_some_and(Catalog::is_failing);
        match () {
            () if self.lacks_its_disk => Some(NO_DISK),
            () if is_failing => Some("the disk refuses writes; new objects stay in RAM"),
            () if self.purges.is_failing() => {
                Some("the disk refuses writes; purges are applied, but not confirmed")
            }
            () => None,
        }
    }

    pub(crate) fn uncommitted(&self) -> usize {
        self.catalog.as_ref().map_or(0, Catalog::backlog)
    }

    /// Tells the placement of recent hits, and returns what has changed since the last call.
    pub(crate) fn settle(&self) -> Changes {
        std::mem::take(&mut self.books().changes)
    }

    pub(crate) fn keys(&self) -> Vec<KeyHash> {
        let cold = self.cold.lock();
        let mut keys = Vec::with_capacity(cold.frozen.len() + self.index.len());
        keys.extend(cold.frozen.iter().map(|(key, _)| key));
        keys.extend(self.index.iter().map(|variants| *variants.key()));
        keys
    }

    /// Some keys, as good as random, and the space that each takes.
    pub(crate) fn sample(&self, count: usize) -> Vec<(KeyHash, u64)> {
        let (step, cold) = (self.len().div_ceil(count).max(1), self.cold.lock());
        let space = |variants: &[Arc<Entry>]| variants.iter().map(|entry| entry.reserved()).sum();
        let warm =
            self.index.iter().take(self.index.len() / step).map(|all| (*all.key(), space(&all)));
        let frozen = cold.frozen.iter().step_by(step).map(|(key, (_, compact))| {
            let Record { head, slices, .. } = compact.record();
            (
                key,
                head.iter()
                    .chain(slices.values())
                    .map(|blob| self.tiers.charge(Kind::Slice, blob.len()))
                    .sum(),
            )
        });
        warm.chain(frozen).collect()
    }

    pub(crate) fn hottest(&self) -> Vec<(Slot, u32)> {
        self.books().hot.ranked()
    }

    pub(crate) fn cool(&self) {
        self.books().hot.halve();
    }

    pub(crate) fn dir(&self) -> &DataDir {
        &self.dir
    }

    pub(crate) fn len(&self) -> usize {
        self.cold.lock().frozen.len() + self.index.len()
    }

    pub(crate) fn used(&self) -> ByteSize {
        ByteSize::new(self.books.lock().placement.used())
    }

    pub(crate) fn capacity(&self) -> ByteSize {
        ByteSize::new(self.tiers.capacity())
    }

    pub(crate) fn memory_used(&self) -> ByteSize {
        ByteSize::new(self.tiers.memory_used())
    }
}

#[cfg(test)]
impl Store {
    /// Takes the store's one global lock.
    pub(crate) fn hold_books(&self) -> impl Drop {
        self.books.lock()
    }
}
