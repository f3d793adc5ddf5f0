//! One object in the index: its head, and the pieces of its body that are here.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{
            AtomicBool, AtomicU32,
            Ordering::{Relaxed, SeqCst},
        },
    },
};

use bytes::{Buf, Bytes};
use parking_lot::RwLock;
use smallvec::SmallVec;

use super::{
    disk::{Blob, CatalogRecord, CompactRecord},
    pieces::{Piece, Pieces},
    tiers::{Part, PartKind, Tiers},
};
use crate::{
    Timestamp,
    consistency::purge::Mark,
    replacement::Candidate,
    types::{Claim, Rank, SLICE, Slot, slice_around},
};

/// One version of one object. Pieces of another version never get in: that gets a new entry.
pub(crate) struct Entry {
    pub(crate) slot: Slot,
    /// The grounds on which it asks for more space as it grows.
    pub(super) claim: Claim,
    /// When it expires, if it has no validator to be renewed by.
    pub(super) perishes: Option<Timestamp>,
    parts: RwLock<Parts>,
    /// The requests that it has answered since it got its head.
    reads: AtomicU32,
    /// It has been purged, and stays only as the dictionary for its next version.
    is_retired: AtomicBool,
}

#[derive(Default)]
struct Parts {
    /// Absent only until the entry is in the index.
    head: Option<Arc<Part>>,
    /// No purge up to here applies to that head.
    mark: Mark,
    pieces: Pieces<Arc<Part>>,
    /// What the pieces take, and what the policy has granted for the whole entry.
    body_charge: u64,
    reserved: u64,
}

impl Parts {
    fn gaps(&self, span: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.pieces.gaps(span, |part| !part.is_lost())
    }

    /// Forgets the pieces within `span` whose part `is_gone`.
    fn forget(&mut self, span: &Range<u64>, is_gone: impl Fn(&Arc<Part>) -> bool) {
        let gone = self.pieces.remove(span, is_gone);
        self.body_charge -= gone.iter().map(|part| part.charge()).sum::<u64>();
    }
}

impl Entry {
    pub(super) fn new(slot: Slot, claim: Claim, perishes: Option<Timestamp>) -> Self {
        Self {
            slot,
            claim,
            perishes,
            parts: RwLock::default(),
            reads: AtomicU32::new(0),
            is_retired: false.into(),
        }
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
        let add = |start, is_slice, blob: Blob| {
            let len = blob.len();
            let part = Arc::new(part(PartKind::Slice, blob)?);
            Piece::new(start, len, is_slice, part).map(|piece| entry.add(piece))
        };
        for (number, blob) in record.slices {
            add(number.checked_mul(SLICE)?, true, blob)?;
        }
        for (start, blob) in record.pieces {
            add(start, false, blob)?;
        }
        entry.set_reserved(entry.charge_with(&(0..0), tiers));
        Some(entry)
    }

    /// Hands its disk space over to a compact record. `None` if a part is in use or not on disk, or if
    /// such a record cannot describe the entry.
    pub(super) fn freeze(&mut self) -> Option<CompactRecord> {
        let compact = CompactRecord::of(&self.record()?)?;
        let Parts { head, pieces, body_charge, reserved, .. } = self.parts.get_mut();
        let head = Arc::get_mut(head.as_mut()?)
            .filter(|head| head.charge() + *body_charge == *reserved)?;
        let slices =
            pieces.parts_mut().map(|part| Arc::get_mut(part).filter(|part| part.blob().is_some()));
        let slices: SmallVec<[_; 1]> = slices.collect::<Option<_>>()?;
        slices.into_iter().chain([head]).for_each(Part::disown);
        Some(compact)
    }

    /// False if it was retired already.
    pub(super) fn retire(&self) -> bool {
        !self.is_retired.swap(true, SeqCst)
    }

    pub(super) fn is_retired(&self) -> bool {
        self.is_retired.load(SeqCst)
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

    /// The bytes from `at` to the end of their piece. A piece that proves lost or damaged is
    /// forgotten, to be fetched again.
    pub(crate) async fn read_from(&self, at: u64) -> Option<Bytes> {
        let (span, part) =
            self.parts.read().pieces.at(at).map(|it| (it.span(), it.part.clone()))?;
        let Some(mut bytes) = part.slice().await else {
            self.parts.write().forget(&span, |present| Arc::ptr_eq(present, &part));
            return None;
        };
        bytes.advance((at - span.start) as usize);
        Some(bytes)
    }

    /// All of `span`, which should be short. It is a copy only if it takes several pieces.
    pub(crate) async fn read(&self, span: &Range<u64>) -> Option<Bytes> {
        let len = (span.end - span.start) as usize;
        if len == 0 {
            return Some(Bytes::new());
        }
        let mut first = self.read_from(span.start).await?;
        if first.len() >= len {
            first.truncate(len);
            return Some(first);
        }
        let mut joined = Vec::with_capacity(len);
        joined.extend_from_slice(&first);
        while joined.len() < len {
            let next = self.read_from(span.start + joined.len() as u64).await?;
            joined.extend_from_slice(&next[..next.len().min(len - joined.len())]);
        }
        Some(joined.into())
    }

    /// The first stretch of `span` that this entry lacks.
    pub(crate) fn first_gap(&self, span: &Range<u64>) -> Option<Range<u64>> {
        self.parts.read().gaps(span).next()
    }

    /// That stretch, and as many of the next as have at most `bridge` stored bytes before them.
    pub(crate) fn first_gaps(&self, span: &Range<u64>, bridge: u64) -> Option<Range<u64>> {
        let parts = self.parts.read();
        let mut gaps = parts.gaps(span).peekable();
        let mut joined = gaps.next()?;
        while let Some(next) = gaps.next_if(|next| next.start - joined.end <= bridge) {
            joined.end = next.end;
        }
        Some(joined)
    }

    /// What to write as one piece when the bytes `new` of a body of `length` have come. `None` if
    /// one piece has them all already.
    pub(super) fn piece_for(&self, new: Range<u64>, length: Option<u64>) -> Option<Range<u64>> {
        let mut parts = self.parts.write();
        parts.forget(&slice_around(new.start, length), |part| part.is_lost());
        let has_all = |old: &Piece<Arc<Part>>| old.span().end >= new.end && old.part.is_reliable();
        let is_new = !parts.pieces.at(new.start).is_some_and(has_all);
        is_new.then(|| parts.pieces.merged(new, length))
    }

    pub(super) fn leave_ram(&self) {
        let parts = self.parts.read();
        parts
            .head
            .iter()
            .chain(parts.pieces.iter().map(|piece| &piece.part))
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

    pub(super) fn add(&self, piece: Piece<Arc<Part>>) {
        let mut parts = self.parts.write();
        parts.body_charge += piece.part.charge();
        let gone = parts.pieces.insert(piece);
        parts.body_charge -= gone.iter().map(|part| part.charge()).sum::<u64>();
    }

    /// What this entry will take once it holds all of `span`.
    pub(super) fn charge_with(&self, span: &Range<u64>, tiers: &Tiers) -> u64 {
        let parts = self.parts.read();
        let present: u64 = parts.pieces.within(span).iter().map(|piece| piece.part.charge()).sum();
        let head = parts.head.as_ref().map_or(0, |head| head.charge());
        head + parts.body_charge + tiers.body_charge(span.end - span.start).saturating_sub(present)
    }

    pub(super) fn reserved(&self) -> u64 {
        self.parts.read().reserved
    }

    pub(super) fn set_reserved(&self, charge: u64) {
        self.parts.write().reserved = charge;
    }

    /// Where the parts are on disk, if the head is there. A retired entry does not outlast a restart.
    pub(super) fn record(&self) -> Option<CatalogRecord> {
        let parts = self.parts.read();
        let head = parts.head.as_ref().filter(|_| !self.is_retired())?.blob()?.clone();
        let blobs = |are_slices| {
            let pieces = parts.pieces.iter().filter(move |piece| piece.is_slice == are_slices);
            pieces.filter_map(|piece| Some((piece.span().start, piece.part.blob()?.clone())))
        };
        Some(CatalogRecord {
            head: Some(head),
            slices: blobs(true).map(|(start, blob)| (start / SLICE, blob)).collect(),
            pieces: blobs(false).collect(),
            perishes_millis: self.perishes.map(Timestamp::as_millis),
            pinned: false,
            mark: parts.mark.0,
        })
    }
}
