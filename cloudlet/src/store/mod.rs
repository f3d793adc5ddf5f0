//! What a node holds: an index over a RAM tier and a disk tier.
//!
//! The bytes of heads and slices are in the [`tiers`], and an [`entry`] owns those of one object.
//! It may have only [`pieces`] of some slices.
//! The [`index`] is the only authority on which entries exist. A lookup reads it under one shard's
//! lock, and passes the [`purge_check`]. Every change goes through the [`inventory`], which has the
//! one global lock. After a start, [`recovery`] fills the index from the catalog.

mod disk;
mod entry;
mod file_space;
mod hit_counts;
mod index;
mod inventory;
mod pieces;
mod purge_check;
mod recovery;
mod stored;
#[cfg(test)]
mod tests;
mod tiers;

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use cloudlet_http::Variant;
use tokio::sync::Semaphore;

use self::{
    disk::{Blobs, Catalog},
    index::{Index, Variants},
    inventory::{EXTERNAL_FILE, Inventory},
    pieces::Piece,
    purge_check::PurgeCheck,
    recovery::Recovery,
    tiers::{Content, PartKind, Tiers},
};
pub(crate) use self::{
    disk::{decode_head, encode_head},
    entry::Entry,
    file_space::{ExternalFile, FileSpace, Retention},
    inventory::Elsewhere,
    stored::Stored,
};
use crate::{
    ByteSize, Clock, Request, Strategy, Timestamp,
    consistency::{
        Head,
        purge::{Mark, Purges},
    },
    discovery::Changes,
    replacement::Candidate,
    types::{Asker, Claim, KeyHash, Rank, Slot, slice_around},
};
#[cfg(feature = "fuzzing")]
pub(crate) use disk::fuzz_record;
pub use disk::{DataDir, OpenError};

const NO_DISK: &str =
    "the disk could not be written at the start; objects stay in RAM until a restart";

/// How many pieces are joined with their neighbours at a time, since each needs up to a slice for that.
const MERGES_AT_ONCE: usize = 4;

pub(crate) struct Store {
    tiers: Arc<Tiers>,
    recovery: Arc<Recovery>,
    purge_check: PurgeCheck,
    purges: Arc<Purges>,
    inventory: Arc<Inventory>,
    clock: Clock,
    lacks_its_disk: bool,
    merges: Semaphore,
}

/// Opening, and looking copies up.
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
        let index = Index::new(tiers.clone());
        let inventory = Arc::new(Inventory::new(
            dir,
            index,
            catalog,
            tiers.capacity(),
            strategy,
            elsewhere,
            clock,
        ));
        let recovery = Arc::new(Recovery::new(inventory.clone(), tiers.clone(), purges.clone()));
        let purge_check = PurgeCheck::new(inventory.clone(), purges.clone());
        let merges = Semaphore::new(MERGES_AT_ONCE);
        Ok(Self { tiers, recovery, purge_check, purges, inventory, clock, lacks_its_disk, merges })
    }

    /// Reads the whole catalog. Until then it is unknown which space is free, and new objects
    /// stay in RAM.
    pub(crate) async fn recover(&self) {
        self.recovery.run().await;
    }

    /// The newest copy that suits `request`, fresh or not, whole or not.
    pub(crate) async fn find(&self, request: &Request) -> Option<Stored> {
        for entry in self.variants(request.key.hash()).await {
            if let Some(mut stored) =
                self.purge_check.load(entry).await.filter(|s| s.head.suits(request))
            {
                if request.rules.lease.is_some() {
                    let now = self.clock.now();
                    let leased = self.purges.under_lease(&stored.head, &request.rules, now);
                    stored.purge_status = stored.purge_status.max(leased);
                }
                return Some(stored);
            }
        }
        None
    }

    /// The copy that has other slices of the body that `head` describes.
    pub(crate) async fn find_version(&self, request: &Request, head: &Head) -> Option<Stored> {
        let same = |stored: &Stored| {
            stored.head.is_same_version(head) && stored.head.variant == head.variant
        };
        self.find(request).await.filter(same)
    }

    /// What the origin has varied on for this key, if a copy is here to tell.
    pub(crate) async fn any_variant(&self, key: KeyHash) -> Option<Variant> {
        let newest = self.variants(key).await.into_iter().next()?;
        self.purge_check.load(newest).await?.head.variant.clone()
    }

    /// Every variant of a key.
    pub(crate) async fn copies(&self, key: KeyHash) -> Vec<Stored> {
        let mut copies = Vec::new();
        for entry in self.variants(key).await {
            copies.extend(self.purge_check.load(entry).await);
        }
        copies
    }

    /// The whole copies of a key that are dictionaries. They may have been purged, and answer no request.
    pub(crate) async fn dictionaries(&self, key: KeyHash) -> Vec<Stored> {
        let mut dictionaries = Vec::new();
        for entry in self.variants(key).await {
            dictionaries.extend(self.purge_check.load_dictionary(entry).await);
        }
        dictionaries
    }

    /// The copy in one slot.
    pub(crate) async fn at(&self, slot: Slot) -> Option<Stored> {
        let entry =
            self.inventory.index.variants(slot.key).into_iter().find(|entry| entry.slot == slot)?;
        self.purge_check.load(entry).await
    }

    /// Counts a request for an object, without taking a lock.
    pub(crate) fn note_visit(&self, copy: Candidate, request: &Request) {
        if let Some(asker) = request.asker {
            let prices =
                request.rules.tariff.map_or(copy.prices, |tariff| tariff.weights(copy.size));
            self.inventory.note_hit(Candidate { prices, ..copy }, asker);
        }
    }

    /// The same for a use that is no request's.
    pub(crate) fn note_use(&self, copy: Candidate) {
        self.inventory.note_hit(copy, Asker::Peer(0));
    }

    async fn variants(&self, key: KeyHash) -> Variants {
        self.recovery.recover_key(key).await;
        self.inventory.index.variants(key)
    }
}

/// Storing and removing. A new object takes `begin`, `enter`, `add` for each slice, and `commit`.
impl Store {
    /// What a copy of an object with `bytes` of its body would be to the placement.
    pub(crate) fn candidate(&self, key: KeyHash, head: &Head, bytes: u64, rank: Rank) -> Candidate {
        let slot = Slot { key, variant: head.variant.as_ref().map_or(0, Variant::id) };
        let head_len = Content::of_head(head).map_or(0, |head| head.len());
        let size = self.tiers.charge(PartKind::Head, head_len) + self.tiers.body_charge(bytes);
        Candidate::new(slot, size, rank)
    }

    /// Removes the version in `slot`, and starts an entry for the next. It is not in the index yet.
    pub(crate) fn begin(
        &self,
        slot: Slot,
        claim: Claim,
        perishes: Option<Timestamp>,
    ) -> Arc<Entry> {
        self.inventory.lock_with_hits().evict(slot);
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
        let mut inventory = self.inventory.lock_with_hits();
        inventory.evict(copy.slot);
        if !inventory.admit(copy, entry.claim) {
            return false;
        }
        entry.set_head(head, mark);
        entry.set_reserved(copy.size);
        inventory.link(entry.clone());
        true
    }

    /// Makes room in `entry` for the bytes of `span` that it lacks. False if there is none.
    pub(crate) fn reserve(&self, entry: &Entry, span: &Range<u64>) -> bool {
        let charge = entry.charge_with(span, &self.tiers);
        let mut inventory = self.inventory.lock_with_hits();
        if !self.inventory.index.contains(entry) {
            return false;
        }
        if charge > entry.reserved() {
            if !inventory.admit(Candidate { size: charge, ..entry.candidate() }, entry.claim) {
                return false;
            }
            entry.set_reserved(charge);
        }
        true
    }

    /// Gives back the room that `entry` has for bytes that will not come.
    pub(crate) fn release_unused(&self, entry: &Entry) {
        let mut inventory = self.inventory.lock_with_hits();
        let size = entry.charge_with(&(0..0), &self.tiers);
        if self.inventory.index.contains(entry)
            && size < entry.reserved()
            && inventory.admit(Candidate { size, ..entry.candidate() }, Claim::Earned)
        {
            entry.set_reserved(size);
        }
    }

    /// Adds the `bytes` at `offset` of a body of `length`, which lie in one slice. True if they can
    /// be relied on to be read back.
    pub(crate) async fn add(
        &self,
        entry: &Entry,
        offset: u64,
        bytes: Bytes,
        length: Option<u64>,
    ) -> bool {
        let new = offset..offset + bytes.len() as u64;
        let Some(merged) = entry.piece_for(new.clone(), length) else {
            return self.inventory.index.contains(entry);
        };
        let _turn = if merged == new { None } else { self.merges.acquire().await.ok() };
        let (span, bytes) = match with_neighbours(entry, &merged, offset, &bytes).await {
            Some(joined) => (merged, joined),
            None => (new, bytes),
        };
        if !self.reserve(entry, &span) {
            return false;
        }
        let len = bytes.len() as u64;
        let part = Arc::new(self.tiers.put(Content::Slice(bytes)).await);
        let is_reliable = part.is_reliable();
        let is_slice = span == slice_around(offset, length);
        let Some(piece) = Piece::new(span.start, len, is_slice, part) else { return false };
        entry.add(piece);
        is_reliable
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
            && let Some(content) = stand_in.unwritten_content()
        {
            entry.swap_head(&stand_in, self.tiers.put(content).await);
        }
        self.inventory.commit(entry);
    }

    /// Claims the space of a key's copies anew, having pinned or unpinned it if `pin` says so.
    /// True if it has been pinned.
    pub(crate) async fn reclaim(&self, key: KeyHash, claim: Claim, pin: Option<bool>) -> bool {
        let entries = self.variants(key).await;
        let is_pinned = pin.is_some_and(|pin| self.inventory.lock_with_hits().set_pin(key, pin));
        for entry in entries {
            let mut inventory = self.inventory.lock_with_hits();
            if self.inventory.index.contains(&entry) && !inventory.admit(entry.candidate(), claim) {
                inventory.evict(entry.slot);
            }
        }
        is_pinned
    }

    pub(crate) fn remove(&self, entry: &Entry) {
        self.inventory.remove(entry);
    }

    /// Takes every variant of a key out of use.
    pub(crate) async fn remove_key(&self, key: KeyHash) {
        for entry in self.variants(key).await {
            self.purge_check.discard(entry).await;
        }
    }

    /// The node's space, for files that the store does not manage.
    pub(crate) fn file_space(&self) -> FileSpace {
        FileSpace::new(self.inventory.clone(), self.tiers.clone())
    }
}

/// Upkeep, which the cache runs in the background.
impl Store {
    /// Writes committed entries to the catalog, in batches, for ever.
    pub(crate) async fn keep_catalog(&self) {
        if let Some(catalog) = &self.inventory.catalog {
            catalog.run().await;
        }
    }

    pub(crate) async fn flush(&self) {
        if let Some(catalog) = &self.inventory.catalog {
            catalog.flush().await;
        }
    }

    /// Checks every copy whose mark is before `goal` against the purge log.
    pub(crate) async fn sweep(&self, goal: Mark) {
        self.purge_check.sweep(goal).await;
    }

    /// Tells the placement of recent hits, and returns what has changed since the last call.
    pub(crate) fn settle(&self) -> Changes {
        self.inventory.lock_with_hits().take_changes()
    }

    /// Tells the placement how long a fetch took, which is what a miss costs.
    pub(crate) fn note_fetch(
        &self,
        from_origin: bool,
        head: Duration,
        body: Option<(u64, Duration)>,
    ) {
        self.inventory.lock().placement().note_fetch(from_origin, head, body);
    }

    pub(crate) fn reprice(&self) {
        self.inventory.lock().placement().reprice();
    }

    /// Halves the counts behind [`Store::hottest`].
    pub(crate) fn cool(&self) {
        self.inventory.lock_with_hits().hit_counts().halve();
    }

    pub(crate) fn has_much_to_freeze(&self) -> bool {
        self.inventory.index.has_much_to_freeze()
    }

    /// Shrinks the index's idle entries. Blocks.
    pub(crate) fn freeze(&self) {
        self.inventory.freeze();
    }
}

/// Questions about what is stored.
impl Store {
    pub(crate) fn is_recovered(&self) -> bool {
        self.recovery.is_done()
    }

    pub(crate) async fn recovered(&self) {
        self.recovery.done().await;
    }

    pub(crate) fn is_pinned(&self, entry: &Entry) -> bool {
        self.inventory.lock().placement().is_pinned(entry.slot)
    }

    /// The keys that are pinned, whether or not a copy is here.
    pub(crate) fn pins(&self) -> Vec<KeyHash> {
        let mut inventory = self.inventory.lock();
        let placement = inventory.placement();
        let is_file = |&key: &KeyHash| placement.is_pinned(Slot { key, variant: EXTERNAL_FILE });
        let mut pins: Vec<_> = placement.pins().filter(|key| !is_file(key)).collect();
        pins.sort_unstable();
        pins
    }

    /// The rank of the copy that `peer` gets of the object in `slot`.
    pub(crate) fn rank_for(&self, slot: Slot, peer: u8) -> Rank {
        self.inventory.lock_with_hits().rank_for(slot, peer)
    }

    pub(crate) fn ranked(&self) -> Vec<(Slot, Rank, Claim)> {
        self.inventory.lock_with_hits().placement().ranked()
    }

    pub(crate) fn hottest(&self) -> Vec<(Slot, u32)> {
        self.inventory.lock_with_hits().hit_counts().ranked()
    }

    pub(crate) fn keys(&self) -> Vec<KeyHash> {
        self.inventory.index.keys()
    }

    /// Some keys, as good as random, and the space that each takes.
    pub(crate) fn sample(&self, count: usize) -> Vec<(KeyHash, u64)> {
        self.inventory.index.sample(count)
    }

    pub(crate) fn len(&self) -> usize {
        self.inventory.index.len()
    }

    pub(crate) fn objects(&self) -> usize {
        self.inventory.index.objects()
    }

    pub(crate) fn used(&self) -> ByteSize {
        ByteSize::new(self.inventory.lock().placement().used())
    }

    pub(crate) fn capacity(&self) -> ByteSize {
        ByteSize::new(self.tiers.capacity())
    }

    pub(crate) fn memory_used(&self) -> ByteSize {
        ByteSize::new(self.tiers.memory_used())
    }

    pub(crate) fn uncommitted(&self) -> usize {
        self.inventory.catalog.as_ref().map_or(0, Catalog::backlog)
    }

    pub(crate) fn disk_problem(&self) -> Option<&'static str> {
        let is_failing = self.tiers.disk().is_some_and(Blobs::is_failing)
            || self.inventory.catalog.as_ref().is_some_and(Catalog::is_failing);
        match () {
            () if self.lacks_its_disk => Some(NO_DISK),
            () if is_failing => Some("the disk refuses writes; new objects stay in RAM"),
            () if self.purges.is_failing() => {
                Some("the disk refuses writes; purges are applied, but not confirmed")
            }
            () => None,
        }
    }

    pub(crate) fn dir(&self) -> &DataDir {
        &self.inventory.dir
    }

    /// Takes the store's one global lock.
    #[cfg(test)]
    pub(crate) fn hold_global_lock(&self) -> impl Sized {
        self.inventory.lock()
    }
}

/// The bytes of `span`: the `new` ones at `offset`, between those that `entry` has. `None` if it
/// has lost any of them.
async fn with_neighbours(
    entry: &Entry,
    span: &Range<u64>,
    offset: u64,
    new: &Bytes,
) -> Option<Bytes> {
    let before = entry.read(&(span.start..offset)).await?;
    let after = entry.read(&(offset + new.len() as u64..span.end)).await?;
    let is_alone = before.is_empty() && after.is_empty();
    Some(if is_alone { new.clone() } else { [&before[..], new, &after].concat().into() })
}
