//! Fetches through a nearby cloudlet, and straight from the cloud when none answers.
//!
//! ```no_run
//! # async fn run() -> Result<(), cloudlet_sdk::Error> {
//! let client = cloudlet_sdk::Client::builder().cloudlet("127.0.0.1:7071").build()?;
//!
//! let reply = client.get("https://api.example.com/menu").header("accept", "text/html").await?;
//! println!("{} from {}", reply.status(), reply.source());
//! let body = reply.bytes().await?;
//! # Ok(())
//! # }
//! ```
//!
//! Calls must run within a tokio runtime. Dropping a future or a [`Reply`] cancels it.

// Each group of modules uses only itself and the groups above it.

mod error;
mod outgoing;
mod reply;
mod tls;
mod transfer;

mod cloud;
mod fleet;
mod token;
#[cfg(feature = "opentelemetry")]
mod trace;

mod download;
pub mod states;

mod device;

mod pipeline;

mod client;
mod request;

pub use client::{Client, ClientBuilder};
pub use device::DeviceCache;
pub use error::Error;
pub use fleet::CloudletStatus;
pub use http::{HeaderMap, Method, StatusCode};
pub use outgoing::Reach;
pub use reply::{Reply, Source};
pub use request::Request;

#[cfg(doctest)]
#[doc = include_str!("../../docs/sdk.md")]
struct Manual;
