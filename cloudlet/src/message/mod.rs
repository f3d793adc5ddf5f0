//! What goes into the read path, and what comes out.

mod interim;
mod reply;
mod request;

pub(crate) use self::reply::Forward;
pub use self::{
    interim::{Interim, InterimSender, relay_interims},
    reply::{Body, ByteStream, Reply, Source},
    request::Request,
};
