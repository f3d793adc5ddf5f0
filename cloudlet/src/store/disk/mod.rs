//! The disk tier: one file of blobs, and a catalog that says whose they are.
//!
//! Neither is ever trusted. Every blob and record has a checksum, so a crash at any point can lose
//! objects but cannot make one wrong, and no write has to wait for another to be synced.

mod blobs;
mod catalog;
mod folder;
mod record;
mod space;

pub(super) use self::{
    blobs::Blobs,
    catalog::Catalog,
    record::{Blob, Record},
};
pub use folder::{DataDir, OpenError};
pub(crate) use record::{decode_head, encode_head};
