//! The record of a small object, in as little memory as it takes.

use std::{collections::BTreeMap, num::NonZeroU64};

use super::{
    record::{Blob, CatalogRecord, Extent},
    space::GRAIN,
};

const LENGTH_BITS: u32 = 21;

/// A head and at most one slice, each in one extent.
#[derive(Clone, Copy)]
pub(in crate::store) struct CompactRecord {
    head: CompactBlob,
    slice: Option<CompactBlob>,
    perishes_millis: Option<NonZeroU64>,
    mark: u64,
}

#[derive(Clone, Copy)]
struct CompactBlob {
    /// The offset in grains, and then the length.
    place: NonZeroU64,
    checksum: u64,
}

impl CompactBlob {
    fn of(blob: &Blob) -> Option<Self> {
        let [Extent { offset, len: len @ ..=0x1f_ffff }] = blob.extents[..] else { return None };
        let place = (offset / GRAIN).checked_mul(1 << LENGTH_BITS)? | u64::from(len);
        Some(Self { place: place.try_into().ok()?, checksum: blob.checksum })
    }

    fn blob(self) -> Blob {
        let grains = self.place.get() >> LENGTH_BITS;
        let len = self.place.get() % (1 << LENGTH_BITS);
        let extent = Extent { offset: grains * GRAIN, len: len as u32 };
        Blob { extents: vec![extent], checksum: self.checksum }
    }
}

impl CompactRecord {
    pub(in crate::store) fn of(record: &CatalogRecord) -> Option<Self> {
        let slice = match record.slices.last_key_value() {
            _ if !record.pieces.is_empty() => return None,
            None => None,
            Some((0, blob)) => Some(CompactBlob::of(blob)?),
            Some(_) => return None,
        };
        let perishes_millis = record.perishes_millis.map(NonZeroU64::try_from).transpose().ok()?;
        Some(Self {
            head: CompactBlob::of(record.head.as_ref()?)?,
            slice,
            perishes_millis,
            mark: record.mark,
        })
    }

    pub(in crate::store) fn record(self) -> CatalogRecord {
        CatalogRecord {
            head: Some(self.head.blob()),
            slices: self.slice.into_iter().map(|slice| (0, slice.blob())).collect(),
            perishes_millis: self.perishes_millis.map(NonZeroU64::get),
            pinned: false,
            mark: self.mark,
            pieces: BTreeMap::new(),
        }
    }
}
