//! What is stored, for how long, and how it is purged.

mod freshness;
mod large;
mod purge;
mod sharing;
mod store;
