//! Reads `Cache-Control`.

use std::time::Duration;

use http::{HeaderMap, header};

use super::members;
use crate::range::number;

/// The `Cache-Control` directives of a request or a reply.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Directives {
    pub(crate) no_store: bool,
    pub(crate) no_cache: bool,
    pub(crate) private: bool,
    pub(crate) public: bool,
    pub(crate) must_revalidate: bool,
    pub(crate) max_age: Option<Seconds>,
    pub(crate) s_maxage: Option<Seconds>,
    pub(crate) min_fresh: Option<Seconds>,
}

impl Directives {
    pub(crate) fn of_reply(headers: &HeaderMap) -> Self {
        let mut found = Self::default();
        for directive in members(headers, &header::CACHE_CONTROL) {
            let mut parts = directive.splitn(2, |&byte| byte == b'=');
            let name = parts.next().unwrap_or_default().trim_ascii();
            // A malformed lifetime counts as none left, and of two the first counts (RFC 9111, 4.2.1).
            let seconds = || parts.next().and_then(Seconds::parse).unwrap_or_default();
            // `private="field"` and `no-cache="field"` are taken to cover the whole reply.
            match name.to_ascii_lowercase().as_slice() {
                b"no-store" => found.no_store = true,
                b"no-cache" => found.no_cache = true,
                b"private" => found.private = true,
                b"public" => found.public = true,
                b"must-revalidate" => found.must_revalidate = true,
                b"max-age" => _ = found.max_age.get_or_insert_with(seconds),
                b"s-maxage" => _ = found.s_maxage.get_or_insert_with(seconds),
                b"min-fresh" => _ = found.min_fresh.get_or_insert_with(seconds),
                _ => {}
            }
        }
        found
    }

    pub(crate) fn of_request(headers: &HeaderMap) -> Self {
        if headers.contains_key(header::CACHE_CONTROL) {
            return Self::of_reply(headers);
        }
        let no_cache =
            members(headers, &header::PRAGMA).any(|p| p.eq_ignore_ascii_case(b"no-cache"));
        Self { no_cache, ..Self::default() }
    }

    /// Whether a request accepts nothing that the origin has not confirmed for it.
    pub(crate) fn demands_validation(&self) -> bool {
        self.no_cache || self.max_age == Some(Seconds(0))
    }
}

/// HTTP's delta-seconds, which stop at 2³¹ rather than overflow (RFC 9111, 1.2.2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Seconds(u32);

impl Seconds {
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        let seconds = number(str::from_utf8(text).ok()?.trim_matches('"'))?;
        Some(Self(seconds.min(1 << 31) as u32))
    }

    pub(crate) fn duration(self) -> Duration {
        Duration::from_secs(self.0.into())
    }
}
