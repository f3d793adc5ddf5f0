//! The rules of HTTP caching (RFC 9110 and 9111) that a Cloudlet node and its SDK share.
//!
//! Everything here is a function of headers. Nothing does I/O or reads a clock.

pub mod age;
pub mod coding;
pub mod date;
mod directives;
mod fields;
mod hop_by_hop;
pub mod methods;
pub mod personal;
pub mod private;
pub mod punctuation;
pub mod range;
mod tags;
pub mod validators;
mod vary;

pub use self::{
    directives::{Directives, Seconds},
    fields::{MAX_LENGTH, members, number},
    hop_by_hop::{is_hop_by_hop, strip_hop_by_hop},
    tags::{HIDDEN_TAGS, TAGS, tags},
    validators::Validators,
    vary::Variant,
};

/// In a stored reply: those of its header names that the origin did not spell in Title-Case. A node
/// takes it off before a client gets the reply.
pub const SPELLING: http::HeaderName = http::HeaderName::from_static("cloudlet-spelling");

#[cfg(test)]
fn headers(lines: &str) -> http::HeaderMap {
    let parse = |line: &str| {
        let (name, value) = line.split_once(':').unwrap();
        (name.parse().unwrap(), value.trim().parse().unwrap())
    };
    lines.lines().map(parse).collect()
}
