//! Validators: telling versions apart, and answering conditional and range requests.

use std::{ops::Range, time::Duration};

use http::{HeaderMap, HeaderName, StatusCode, header};

use super::{Head, date::date, members};
use crate::Request;

/// The request headers that a node evaluates itself, against the whole object.
pub(crate) const CONDITIONS: [HeaderName; 4] =
    [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE, header::IF_RANGE, header::RANGE];

/// What a request selects from an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Selection {
    Whole,
    Part(Range<u64>),
    NotModified,
    Unsatisfiable,
}

impl Head {
    /// Whether the origin can be asked if this is still current.
    pub(crate) fn has_validator(&self) -> bool {
        let has_one = self.etag.is_some() || self.last_modified.is_some();
        has_one && self.status == StatusCode::OK && !self.is_computed
    }

    /// Makes `request` ask whether this is still current.
    pub(crate) fn add_conditions(&self, request: &mut HeaderMap) {
        for (validator, condition) in [
            (header::ETAG, header::IF_NONE_MATCH),
            (header::LAST_MODIFIED, header::IF_MODIFIED_SINCE),
        ] {
            if let Some(value) = self.headers.get(validator) {
                request.insert(condition, value.clone());
            }
        }
    }

    /// Whether a 304 with `headers` is about this version. `If-Modified-Since` also gets one from a
    /// sender whose version is older, or has changed within the same second.
    pub(crate) fn is_confirmed_by(&self, headers: &HeaderMap) -> bool {
        let theirs = date(headers, header::LAST_MODIFIED);
        match (&self.etag, headers.get(header::ETAG)) {
            (Some(ours), Some(theirs)) => opaque(ours.as_bytes()) == opaque(theirs.as_bytes()),
            (ours, _) => ours.is_some() || theirs.is_none() || theirs == self.last_modified,
        }
    }

    /// Whether parts from separate replies can be proved to belong to this very body.
    pub(crate) fn is_resumable(&self) -> bool {
        let strong = match &self.etag {
            Some(etag) => !etag.as_bytes().starts_with(b"W/"),
            None => self.has_strong_date(),
        };
        strong && self.has_validator() && self.length.is_some()
    }

    /// Whether `headers` carry this object's validators, be they weak or absent.
    pub(crate) fn has_validators_of(&self, headers: &HeaderMap) -> bool {
        let same = |name| self.headers.get(&name) == headers.get(&name);
        same(header::ETAG) && (self.etag.is_some() || same(header::LAST_MODIFIED))
    }

    /// Whether `other` is certain to have the same body, byte for byte.
    pub(crate) fn is_same_version(&self, other: &Self) -> bool {
        self.is_resumable()
            && other.is_resumable()
            && self.has_validators_of(&other.headers)
            && self.length == other.length
            && self.headers.get(header::CONTENT_ENCODING)
                == other.headers.get(header::CONTENT_ENCODING)
    }

    /// Evaluates the request's conditions and range (RFC 9110, 13.2.2).
    pub(crate) fn select(&self, request: &Request) -> Selection {
        if self.status.is_success() && self.is_known_to(&request.headers) {
            return Selection::NotModified;
        }
        match (request.range, self.length) {
            _ if self.status != StatusCode::OK => Selection::Whole,
            (Some(range), Some(length)) if self.passes_if_range(&request.headers) => {
                range.within(length).map_or(Selection::Unsatisfiable, Selection::Part)
            }
            _ => Selection::Whole,
        }
    }

    fn is_known_to(&self, request: &HeaderMap) -> bool {
        if request.contains_key(header::IF_NONE_MATCH) {
            let ours = self.etag.as_ref().map(|etag| opaque(etag.as_bytes()));
            return members(request, &header::IF_NONE_MATCH)
                .any(|tag| tag == b"*" || Some(opaque(tag)) == ours);
        }
        date(request, header::IF_MODIFIED_SINCE)
            .is_some_and(|since| self.last_modified.unwrap_or(self.date) <= since)
    }

    fn passes_if_range(&self, request: &HeaderMap) -> bool {
        let Some(validator) = request.get(header::IF_RANGE) else { return true };
        match date(request, header::IF_RANGE) {
            Some(date) => self.has_strong_date() && self.last_modified == Some(date),
            None => self.is_resumable() && self.etag.as_ref() == Some(validator),
        }
    }

    /// An object can change twice within the second that `Last-Modified` names, unless that second
    /// was over when the reply was sent (RFC 9110, 8.8.2.2).
    fn has_strong_date(&self) -> bool {
        self.last_modified.is_some_and(|at| self.date.since(at) >= Duration::from_secs(1))
    }
}

fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}
