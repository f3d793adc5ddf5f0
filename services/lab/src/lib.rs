//! Tools to see what a cache does: a demo cloud behind a slow link, local sites, and a load
//! generator.

mod bench;
mod client;
mod cloud;
mod content;
mod demo;
mod error;
mod link;
mod report;
mod site;
mod trace;
mod workload;

pub use bench::{Bench, Pace};
pub use client::{Target, UrlTemplate};
pub use cloud::Cloud;
pub use demo::{Comparison, Demo};
pub use error::Error;
pub use link::{Bandwidth, Link};
pub use report::Report;
pub use site::{Door, LocalSite, NodeProcess};
pub use workload::Workload;
