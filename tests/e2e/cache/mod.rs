//! What is stored, for how long, and how it is purged.

mod demand;
mod freshness;
mod large;
mod purge;
mod sharing;
mod store;
