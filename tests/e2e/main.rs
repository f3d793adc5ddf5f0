//! Drives real `cloudlet` processes through their sockets.

#![allow(clippy::unwrap_used, reason = "helpers fail a test by panicking, as tests do")]

mod apps;
mod cache;
mod commands;
mod doors;
mod economics;
mod faults;
mod harness;
mod link;
mod operate;
mod sdk;
mod sharing;
mod site;
mod vm;
