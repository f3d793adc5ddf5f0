//! The disk tier: one file of blobs, and a catalog that says whose they are.
//!
//! Neither is ever trusted. Every blob and record has a checksum, so a crash at any point can lose
//! objects but cannot make one wrong, and no write has to wait for another to be synced.

mod blobs;
mod catalog;
mod compact;
mod folder;
mod record;
mod space;

pub(super) use self::{
    blobs::Blobs,
    catalog::Catalog,
    compact::CompactRecord,
    record::{Blob, CatalogRecord},
};
pub use folder::{DataDir, OpenError};
pub(crate) use record::{decode_head, encode_head};

/// Claims the space of whatever record `input` is, and gives it back.
#[cfg(feature = "fuzzing")]
pub(crate) fn fuzz_record(input: &[u8]) {
    const CAPACITY: u32 = 1 << 20;
    let Ok(record) = <CatalogRecord as prost::Message>::decode(input) else { return };
    let mut space = space::Space::new(CAPACITY.into());
    let blobs = record.head.iter().chain(record.slices.values()).chain(record.pieces.values());
    let extents: Vec<_> = blobs.flat_map(|blob| &blob.extents).collect();
    let claimed: Vec<_> = extents.iter().filter(|extent| space.claim(***extent)).collect();
    if let Some(compact) = CompactRecord::of(&record).filter(|_| claimed.len() == extents.len()) {
        assert!(CatalogRecord { pinned: record.pinned, ..compact.record() } == record);
    }
    claimed.into_iter().for_each(|extent| space.release(**extent));
    assert!(space.take(CAPACITY).is_some_and(|all| all.len() == 1));
}
