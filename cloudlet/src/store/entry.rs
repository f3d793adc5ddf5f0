//! One object in the index: its head, and the slices of its body that are here.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use parking_lot::RwLock;
use smallvec::SmallVec;

use super::{
    disk::{Blob, CatalogRecord, CompactRecord},
    tiers::{Part, PartKind, Tiers},
};
use crate::{
    Timestamp,
    consistency::purge::Mark,
    replacement::Candidate,
    types::{Claim, Rank, SLICE, Slot, slices_of},
};

/// One version of one object. Slices of another version never get in: that gets a new entry.
pub(crate) struct Entry {
    pub(crate) slot: Slot,
    /// The grounds on which it asks for more space as it grows.
    pub(super) claim: Claim,
    /// When it expires, if it has no validator to be renewed by.
    pub(super) perishes: Option<Timestamp>,
    parts: RwLock<Parts>,
    /// The requests that it has answered since it got its head.
    reads: AtomicU32,
}

#[derive(Default)]
struct Parts {
    /// Absent only until the entry is in the index.
    head: Option<Arc<Part>>,
    /// No purge up to here applies to that head.
    mark: Mark,
    /// Sorted by slice number.
    slices: SmallVec<[(u64, Arc<Part>); 1]>,
    /// What the slices take, and what the policy has granted for the whole entry.
    slice_charge: u64,
    reserved: u64,
}

impl Parts {
    fn position(&self, number: u64) -> Result<usize, usize> {
        self.slices.binary_search_by_key(&number, |(number, _)| *number)
    }
}

impl Entry {
    pub(super) fn new(slot: Slot, claim: Claim, perishes: Option<Timestamp>) -> Self {
        Self { slot, claim, perishes, parts: RwLock::default(), reads: AtomicU32::new(0) }
    }

    /// The entry that `record` describes, if `part` accepts each of its blobs.
    pub(super) fn from_record(
        slot: Slot,
        record: CatalogRecord,
        tiers: &Tiers,
        part: impl Fn(PartKind, Blob) -> Option<Part>,
    ) -> Option<Self> {
        let entry = Self::new(slot, Claim::Earned, record.perishes_millis.map(Timestamp));
        entry.set_head(part(PartKind::Head, record.head?)?, Mark(record.mark));
        for (number, blob) in record.slices {
            entry.set_slice(number, part(PartKind::Slice, blob)?);
        }
        entry.set_reserved(entry.charge_with(&(0..0), tiers));
        Some(entry)
    }

    /// Hands its disk space over to a compact record. `None` if a part is in use or not on disk, or if
    /// such a record cannot describe the entry.
    pub(super) fn freeze(&mut self) -> Option<CompactRecord> {
        let compact = CompactRecord::of(&self.record()?)?;
        let Parts { head, slices, slice_charge, reserved, .. } = self.parts.get_mut();
        let head = Arc::get_mut(head.as_mut()?)
            .filter(|head| head.charge() + *slice_charge == *reserved)?;
        let slices = slices
            .iter_mut()
            .map(|(_, part)| Arc::get_mut(part).filter(|part| part.blob().is_some()));
        let slices: SmallVec<[_; 1]> = slices.collect::<Option<_>>()?;
        slices.into_iter().chain([head]).for_each(Part::disown);
        Some(compact)
    }

    pub(super) fn is_in_ram(&self) -> bool {
        self.parts.read().head.as_ref().is_some_and(|head| head.is_in_ram())
    }

    /// This entry, as the placement sees it. The rank counts only if it is not held yet, and a
    /// secondary copy is promoted if it proves to be the site's last.
    pub(crate) fn candidate(&self) -> Candidate {
        Candidate::new(self.slot, self.reserved(), Rank::Secondary)
    }

    pub(super) fn head(&self) -> Option<(Arc<Part>, Mark)> {
        let parts = self.parts.read();
        Some((parts.head.clone()?, parts.mark))
    }

    /// Notes that `head` is clear up to `mark`, unless another has replaced it.
    pub(super) fn advance(&self, head: &Arc<Part>, mark: Mark) {
        let mut parts = self.parts.write();
        if parts.head.as_ref().is_some_and(|present| Arc::ptr_eq(present, head)) {
            parts.mark = parts.mark.max(mark);
        }
    }

    /// Puts `written` in the place of its stand-in, unless another head has replaced that.
    pub(super) fn swap_head(&self, stand_in: &Arc<Part>, written: Part) {
        if let Some(head) =
            self.parts.write().head.as_mut().filter(|head| Arc::ptr_eq(head, stand_in))
        {
            *head = Arc::new(written);
        }
    }

    pub(crate) fn reads(&self) -> u32 {
        self.reads.load(Relaxed)
    }

    /// Returns the new count. Threads that race may lose one, which is cheaper than being exact.
    pub(crate) fn count_read(&self) -> u32 {
        let reads = self.reads().saturating_add(1);
        self.reads.store(reads, Relaxed);
        reads
    }

    /// The slice with this number. One that proves lost or damaged is forgotten, to be fetched again.
    pub(crate) async fn slice(&self, number: u64) -> Option<Bytes> {
        let part = {
            let parts = self.parts.read();
            parts.slices[parts.position(number).ok()?].1.clone()
        };
        let bytes = part.slice().await;
        if bytes.is_none() {
            let mut parts = self.parts.write();
            if let Ok(at) = parts.position(number)
                && Arc::ptr_eq(&parts.slices[at].1, &part)
            {
                parts.slices.remove(at);
                parts.slice_charge -= part.charge();
            }
        }
        bytes
    }

    /// The first run of slices that `span` needs and this entry lacks, in bytes.
    pub(crate) fn first_gap(&self, span: &Range<u64>) -> Option<Range<u64>> {
        let parts = self.parts.read();
        let mut wanted = slices_of(span);
        let from = parts.position(wanted.start).unwrap_or_else(|next| next);
        for &(present, _) in parts.slices[from..].iter().filter(|(_, part)| !part.is_lost()) {
            if present != wanted.start || wanted.is_empty() {
                wanted.end = wanted.end.min(present);
                break;
            }
            wanted.start += 1;
        }
        (!wanted.is_empty()).then(|| wanted.start * SLICE..wanted.end * SLICE)
    }

    pub(super) fn leave_ram(&self) {
        let parts = self.parts.read();
        parts
            .head
            .iter()
            .chain(parts.slices.iter().map(|(_, part)| part))
            .for_each(|part| part.leave_ram());
    }

    pub(super) fn set_head(&self, part: Part, mark: Mark) {
        let mut parts = self.parts.write();
        parts.head = Some(Arc::new(part));
        parts.mark = mark;
        self.reads.store(0, Relaxed);
    }

    /// No purge up to this place in the journal applies to the entry.
    pub(crate) fn mark(&self) -> Mark {
        self.parts.read().mark
    }

    pub(super) fn set_slice(&self, number: u64, part: Part) {
        let mut parts = self.parts.write();
        parts.slice_charge += part.charge();
        match parts.position(number) {
            Ok(at) => {
                parts.slice_charge -=
                    std::mem::replace(&mut parts.slices[at].1, Arc::new(part)).charge()
            }
            Err(at) => parts.slices.insert(at, (number, Arc::new(part))),
        }
    }

    /// What this entry will take once it holds all of `span`.
    pub(super) fn charge_with(&self, span: &Range<u64>, tiers: &Tiers) -> u64 {
        let parts = self.parts.read();
        let wanted = slices_of(span);
        let [from, to] =
            [wanted.start, wanted.end].map(|n| parts.position(n).unwrap_or_else(|at| at));
        let present: u64 = parts.slices[from..to].iter().map(|(_, part)| part.charge()).sum();
        let head = parts.head.as_ref().map_or(0, |head| head.charge());
        head + parts.slice_charge + tiers.body_charge(span.end - span.start).saturating_sub(present)
    }

    pub(super) fn reserved(&self) -> u64 {
        self.parts.read().reserved
    }

    pub(super) fn set_reserved(&self, charge: u64) {
        self.parts.write().reserved = charge;
    }

    /// Where the parts are on disk, if the head is there.
    pub(super) fn record(&self) -> Option<CatalogRecord> {
        let parts = self.parts.read();
        let head = parts.head.as_ref()?.blob()?.clone();
        let slices = parts.slices.iter().filter_map(|(n, part)| Some((*n, part.blob()?.clone())));
        Some(CatalogRecord {
            head: Some(head),
            slices: slices.collect(),
            perishes_millis: self.perishes.map(Timestamp::as_millis),
            pinned: false,
            mark: parts.mark.0,
        })
    }
}
