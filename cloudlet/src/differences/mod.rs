//! Sends a changed object across the link as its difference from one that the site has (RFC 9842).
//!
//! The [`Receiver`] offers the best of the site's [`Dictionaries`] with a fill's request, and
//! decodes the reply, so the rest of the cache sees only the origin's own bytes. Most origins make
//! no differences. A parent beside the origin makes them instead, with its [`Encoder`].

mod codec;
mod dictionaries;
mod encoder;
mod expected;
mod fields;
mod gathered;
mod receiver;
mod similar;

pub(crate) use self::{
    dictionaries::Dictionaries,
    encoder::{Encoder, Taken},
    receiver::Receiver,
};
#[cfg(feature = "fuzzing")]
pub use codec::fuzz as differences;
