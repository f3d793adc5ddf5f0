//! A Cloudlet node: the sockets around [`cloudlet_core`].
//!
//! [`Settings`] resolve to a [`Config`], from which [`Node::start`] brings up the HTTP and gRPC
//! doors, the admin address and, given a cluster key, the node's part in its site.

// The modules are in layers. None uses a module of a later group.

mod hex;
mod net;
mod settings;
mod wire;

mod rights;
mod routes;

mod config;

mod ledger;
mod telemetry;

mod origin;

mod site;

mod pipeline;

mod admin;
mod doors;

mod node;

#[cfg(test)]
#[allow(clippy::unwrap_used, reason = "helpers fail a test by panicking, as tests do")]
mod simulation;

pub use config::{Config, Settings, generate_secret};
pub use doors::state_token;
pub use ledger::{Settlement, settle};
pub use node::{Addresses, Node, StartError};
pub use settings::{ConfigError, read_text};
pub use site::LeftBehind;
pub use telemetry::Traces;
