//! A Cloudlet node: the sockets around [`cloudlet_core`].
//!
//! [`Settings`] resolve to a [`Config`], from which [`Node::start`] brings up the HTTP and gRPC
//! doors, the admin address and, given a cluster key, the node's part in its site.

mod admin;
mod config;
mod doors;
mod ledger;
mod mdns;
mod net;
mod node;
mod origin;
mod reload;
mod rights;
mod routes;
#[cfg(test)]
#[allow(clippy::unwrap_used, reason = "helpers fail a test by panicking, as tests do")]
mod simulation;
mod site;
mod telemetry;
mod tollgate;
mod wire;

pub use config::{Config, ConfigError, Settings, generate_secret, read_text};
pub use doors::access::state_token;
pub use ledger::{Settlement, settle};
pub use node::{Addresses, Node, StartError};
pub use telemetry::Traces;
