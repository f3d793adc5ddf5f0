//! The HTTP caching rules: what may be stored, for whom, and for how long.
//!
//! Everything here is synchronous, and is handed the time.

mod conditional;
mod directives;
mod head;
mod hop_by_hop;
#[cfg(test)]
pub(crate) mod tests;
mod variant;

use std::{str::FromStr, time::Duration};

use http::{HeaderMap, HeaderName};

pub(crate) use self::{
    conditional::{CONDITIONS, Selection},
    directives::Directives,
    head::{Arrival, Head},
    variant::Variant,
};
use crate::ParseError;
pub use hop_by_hop::strip_hop_by_hop;

/// How long a route's objects stay fresh. No mode overrides `no-store`, `private` or `no-cache`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// As long as the origin says. If it does not say, an estimate from how often the object
    /// changes.
    #[default]
    Adaptive,
    /// RFC 9111 alone.
    Http,
    /// One TTL for everything.
    Fixed,
    /// Not at all: every request is validated.
    Poll,
    /// Until the object is invalidated.
    Push,
}

impl Mode {
    /// The mode's name in the configuration.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Adaptive => "adaptive",
            Self::Http => "http",
            Self::Fixed => "fixed",
            Self::Poll => "poll",
            Self::Push => "push",
        }
    }
}

impl FromStr for Mode {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut all = [Self::Adaptive, Self::Http, Self::Fixed, Self::Poll, Self::Push].into_iter();
        let named = all.find(|mode| mode.as_str().eq_ignore_ascii_case(text));
        named.ok_or(ParseError("expected adaptive, http, fixed, poll or push"))
    }
}

/// A route's caching settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rules {
    /// How long objects stay fresh.
    pub mode: Mode,
    /// The lifetime under [`Mode::Fixed`].
    pub ttl: Duration,
    /// Whether a reply with `Set-Cookie` may be stored and replayed.
    pub store_set_cookie: bool,
}

impl Default for Rules {
    fn default() -> Self {
        Self { mode: Mode::default(), ttl: Duration::from_secs(60), store_set_cookie: false }
    }
}

/// Removes the digests of a message's content, which no longer hold once a part stands for the
/// whole, or the whole is cut to a part.
pub(crate) fn strip_content_digests(headers: &mut HeaderMap) {
    headers.remove("content-digest");
    headers.remove("content-md5");
}

/// The members of a comma-separated header, across all its lines. A quoted comma separates nothing.
fn members<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    headers.get_all(name).into_iter().flat_map(|line| {
        let (mut quoted, mut escaped) = (false, false);
        let separates = move |&byte: &u8| {
            match byte {
                _ if escaped => escaped = false,
                b'\\' => escaped = quoted,
                b'"' => quoted = !quoted,
                _ => {}
            }
            byte == b',' && !quoted
        };
        line.as_bytes().split(separates).map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
    })
}
