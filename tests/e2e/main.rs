//! Drives real `cloudlet` processes through their sockets.

#![allow(clippy::unwrap_used, reason = "helpers fail a test by panicking, as tests do")]

mod bench;
mod caching;
mod cli;
mod economics;
mod faults;
mod freshness;
mod grpc;
mod harness;
mod large;
mod operate;
mod placement;
mod proxy;
mod purge;
mod sdk;
mod site;
mod store;
mod vm;
