//! Tools to see what a cache does: a demo cloud behind a slow link, local sites, a load
//! generator and a simulator.

mod bench;
mod client;
mod cloud;
mod content;
mod demand;
mod demo;
mod error;
mod link;
mod modes;
mod pace;
mod plot;
mod progress;
mod report;
mod sim;
mod site;
mod trace;
mod workload;
mod zipf;

pub use bench::Bench;
pub use client::{Target, UrlTemplate};
pub use cloud::Cloud;
pub use demo::{Comparison, Demo};
pub use error::Error;
pub use link::{Bandwidth, Link};
pub use modes::{ModeComparison, ModeStudy, Updates};
pub use pace::Pace;
pub use progress::{byte_bar, progress_bar};
pub use report::{Report, Threshold};
pub use sim::{Axis, Comparisons, Contacts, Design, Outcome, Simulation, Sweep, Tiers, Traffic};
pub use site::{Door, LocalSite, NodeProcess};
pub use workload::Workload;
pub use zipf::Zipf;
