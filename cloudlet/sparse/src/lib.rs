//! Reads and hashes sparse files in time that does not grow with their holes.
//!
//! This crate is shared by Cloudlet's nodes and its SDK, and is no part of their stable API.

mod extents;
mod hasher;
mod zero_table;

pub use self::{
    extents::{Extent, Extents},
    hasher::Hasher,
    zero_table::compute_zero_table,
};
