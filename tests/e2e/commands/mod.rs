//! The commands of the `cloudlet` binary.

mod bench;
mod usage;
