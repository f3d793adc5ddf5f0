//! One request's reply, as the scheduler sees it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cloudlet_core::Awaited;
use http::Uri;

use super::Urgency;

/// Less than this is on its way before any limit could act on it.
const DOWNLOAD: u64 = 32 * 1024;

/// A request would wait too long behind a reply with so much to come.
const LONG_BACKLOG: u64 = 128 * 1024;

/// A reply up to this size goes before longer ones of the same urgency.
const SHORT: u64 = 256 * 1024;

/// No reply is so long.
const UNKNOWN: u64 = u64::MAX;

/// What a request says of its reply, before that comes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Plain,
    /// A part of something longer, so it does not go first for being short.
    Part,
    /// A warm-up or a prefetch. Those come in crowds, so each is a download however short it is.
    Bulk,
}

pub(crate) struct Transfer {
    uri: Uri,
    kind: Kind,
    urgency: Urgency,
    awaited: Awaited,
    length: AtomicU64,
    received: AtomicU64,
}

impl Transfer {
    /// `length` is what the body is expected to have, until the reply's head tells.
    pub(crate) fn new(
        uri: Uri,
        kind: Kind,
        urgency: Urgency,
        awaited: Awaited,
        length: Option<u64>,
    ) -> Self {
        let length = length.unwrap_or(UNKNOWN).into();
        Self { uri, kind, urgency, awaited, length, received: AtomicU64::new(0) }
    }

    pub(crate) fn uri(&self) -> &Uri {
        &self.uri
    }

    /// The URL without its query, which may hold a secret.
    pub(super) fn public_url(&self) -> String {
        let scheme = self.uri.scheme_str().unwrap_or_default();
        let host = self.uri.authority().map_or("", |authority| authority.as_str());
        format!("{scheme}://{host}{}", self.uri.path())
    }

    pub(crate) fn length(&self) -> Option<u64> {
        Some(self.length.load(Relaxed)).filter(|&length| length != UNKNOWN)
    }

    pub(super) fn set_length(&self, length: Option<u64>) {
        self.length.store(length.unwrap_or(UNKNOWN), Relaxed);
    }

    pub(crate) fn received(&self) -> u64 {
        self.received.load(Relaxed)
    }

    pub(super) fn count(&self, bytes: u64) {
        self.received.fetch_add(bytes, Relaxed);
    }

    /// The body's size. Without a length, as much again is expected as has come.
    fn size(&self) -> u64 {
        self.length().unwrap_or(2 * self.received())
    }

    /// What is still to come.
    pub(crate) fn backlog(&self) -> u64 {
        self.size().saturating_sub(self.received())
    }

    pub(super) fn is_download(&self) -> bool {
        self.size() > DOWNLOAD || self.is_bulk()
    }

    /// Whether it is bulk work that no client has joined.
    pub(crate) fn is_bulk(&self) -> bool {
        self.kind == Kind::Bulk && !self.is_awaited()
    }

    pub(crate) fn has_long_backlog(&self) -> bool {
        self.backlog() > LONG_BACKLOG
    }

    /// Whether a small request on the same connection would be slowed by it.
    pub(crate) fn holds_others_up(&self) -> bool {
        self.has_long_backlog() || (self.is_download() && !self.is_awaited())
    }

    pub(super) fn is_awaited(&self) -> bool {
        self.awaited.get()
    }

    pub(super) fn urgency(&self) -> Urgency {
        match self.is_awaited() {
            true if self.kind == Kind::Plain && self.size() <= SHORT => self.urgency.when_short(),
            true => self.urgency,
            false => Urgency::BACKGROUND,
        }
    }
}
