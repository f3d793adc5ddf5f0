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
//! Calls must run within a tokio runtime.

mod client;
mod cloud;
mod cloudlet;
mod error;
mod reply;
pub mod states;

pub use client::{Client, ClientBuilder, Get};
pub use error::Error;
pub use http::{HeaderMap, StatusCode};
pub use reply::{Reply, Source};
