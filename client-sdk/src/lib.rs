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

mod builder;
mod changed;
mod client;
mod cloud;
mod device;
mod error;
mod fleet;
mod race;
mod reply;
mod request;
mod resume;
pub mod states;
mod tls;
mod token;
#[cfg(feature = "opentelemetry")]
mod trace;

pub use builder::ClientBuilder;
pub use client::Client;
pub use device::DeviceCache;
pub use error::Error;
pub use fleet::CloudletStatus;
pub use http::{HeaderMap, Method, StatusCode};
pub use reply::{Reply, Source};
pub use request::{Reach, Request};

#[cfg(doctest)]
#[doc = include_str!("../../docs/sdk.md")]
struct Manual;
