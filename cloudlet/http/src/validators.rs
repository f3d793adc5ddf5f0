//! `ETag` and `Last-Modified`: telling versions apart, asking whether one is current, and applying
//! the 304 that says so.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::{
    SPELLING,
    date::{date, time_between},
    members,
};

/// The request headers that a cache evaluates itself, against the whole object.
pub const CONDITIONS: [HeaderName; 4] =
    [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE, header::IF_RANGE, header::RANGE];

/// The request headers that only the origin may evaluate (RFC 9111, 4.3.2).
pub const ORIGIN_CONDITIONS: [HeaderName; 2] = [header::IF_MATCH, header::IF_UNMODIFIED_SINCE];

/// In a reply that a node has got by following redirects: a hash of the place that they led to. An
/// `ETag` tells versions apart only at one place.
pub const FOUND_AT: HeaderName = HeaderName::from_static("cloudlet-found-at");

/// A reply's validators, parsed once.
#[derive(Clone, Debug)]
pub struct Validators {
    etag: Option<HeaderValue>,
    last_modified: Option<SystemTime>,
    sent: SystemTime,
}

impl Validators {
    /// Reads the validators of a reply. Without a `Date`, it counts as sent when it was `received`.
    pub fn of(reply: &HeaderMap, received: SystemTime) -> Self {
        Self {
            etag: reply.get(header::ETAG).cloned(),
            last_modified: date(reply, header::LAST_MODIFIED),
            sent: date(reply, header::DATE).unwrap_or(received),
        }
    }

    /// When the reply was sent.
    pub fn sent(&self) -> SystemTime {
        self.sent
    }

    /// For how long the object had not changed when the reply was sent, if `Last-Modified` tells.
    pub fn unchanged_for(&self) -> Option<Duration> {
        self.last_modified.map(|modified| time_between(modified, self.sent))
    }

    /// Whether there is one, so that the origin can be asked if the reply is still current.
    pub fn exist(&self) -> bool {
        self.etag.is_some() || self.last_modified.is_some()
    }

    /// Whether they change with every byte of the body, so that ranges can be put together.
    pub fn are_strong(&self) -> bool {
        match self.etag.as_ref().map(HeaderValue::as_bytes) {
            Some([] | b"\"\"" | [b'W' | b'w', b'/', ..]) => false,
            Some(_) => true,
            None => self.has_strong_date(),
        }
    }

    /// Whether there is an `ETag` that no other body for this URL has. One without its quotes is
    /// taken at its word for ranges, but its origin is not trusted to tell users' bodies apart.
    pub fn has_strong_etag(&self) -> bool {
        self.etag.as_ref().is_some_and(|etag| matches!(etag.as_bytes(), [b'"', _, .., b'"']))
    }

    /// Whether a 304 with `headers` is about this version. It need not be: `If-Modified-Since` also
    /// gets a 304 from a sender whose version is older, or has changed within the same second.
    pub fn are_confirmed_by(&self, headers: &HeaderMap) -> bool {
        let theirs = date(headers, header::LAST_MODIFIED);
        match (&self.etag, headers.get(header::ETAG)) {
            (Some(ours), Some(theirs)) => opaque(ours.as_bytes()) == opaque(theirs.as_bytes()),
            (ours, _) => ours.is_some() || theirs.is_none() || theirs == self.last_modified,
        }
    }

    /// Whether the client has this version, by `If-None-Match` or else `If-Modified-Since`.
    pub fn are_known_to(&self, request: &HeaderMap) -> bool {
        if request.contains_key(header::IF_NONE_MATCH) {
            let ours = self.etag.as_ref().map(|etag| opaque(etag.as_bytes()));
            return members(request, &header::IF_NONE_MATCH)
                .any(|tag| tag == b"*" || Some(opaque(tag)) == ours);
        }
        date(request, header::IF_MODIFIED_SINCE)
            .is_some_and(|since| self.last_modified.unwrap_or(self.sent) <= since)
    }

    /// Whether the request has no `If-Range`, or one that names this version by a strong validator.
    pub fn pass_if_range(&self, request: &HeaderMap) -> bool {
        let Some(validator) = request.get(header::IF_RANGE) else { return true };
        match date(request, header::IF_RANGE) {
            Some(date) => self.has_strong_date() && self.last_modified == Some(date),
            None => self.are_strong() && self.etag.as_ref() == Some(validator),
        }
    }

    /// An object can change twice within the second that `Last-Modified` names, unless that second
    /// was over when the reply was sent (RFC 9110, 8.8.2.2).
    fn has_strong_date(&self) -> bool {
        self.unchanged_for().is_some_and(|time| time >= Duration::from_secs(1))
    }
}

/// Whether `other` has the `ETag` of `stored`, be it weak; or neither has one, and they agree in
/// `Last-Modified`, be it absent.
pub fn are_same(stored: &HeaderMap, other: &HeaderMap) -> bool {
    let same = |name| stored.get(&name) == other.get(&name);
    same(header::ETAG)
        && (stored.contains_key(header::ETAG) || same(header::LAST_MODIFIED))
        && !are_from_two_places(stored, other)
}

/// Whether redirects, or their absence, have led `other` to where the tag of `stored` means nothing.
pub fn are_from_two_places(stored: &HeaderMap, other: &HeaderMap) -> bool {
    stored.get(FOUND_AT) != other.get(FOUND_AT) && !is_tagged_by_hash(stored)
}

/// Whether the `ETag` of `reply` looks like a hash of its body, and so means the same at any place.
pub fn is_tagged_by_hash(reply: &HeaderMap) -> bool {
    let is_long = |run: &str| match run.len() {
        // Not if it may be a time in nanoseconds.
        16..20 => !run.starts_with(['0', '1']),
        length => length >= 20,
    };
    hex_runs(reply).any(|run| is_long(run) && run.contains(char::is_alphabetic))
}

/// Whether the `ETag` of `reply` is made of its `Last-Modified`, as those of nginx and Apache are.
/// Two files of one size that were written together then have the same.
pub fn is_tagged_by_date(reply: &HeaderMap) -> bool {
    let modified =
        date(reply, header::LAST_MODIFIED).and_then(|it| it.duration_since(UNIX_EPOCH).ok());
    let is_date = |number: u64| {
        [1, 1_000, 1_000_000, 1_000_000_000]
            .iter()
            .any(|unit| Some(Duration::from_secs(number / unit)) == modified)
    };
    let numbers = |run| [10, 16].into_iter().flat_map(move |radix| u64::from_str_radix(run, radix));
    hex_runs(reply).flat_map(numbers).any(is_date)
}

fn hex_runs(reply: &HeaderMap) -> impl Iterator<Item = &str> {
    let tag = reply.get(header::ETAG).and_then(|tag| tag.to_str().ok()).unwrap_or_default();
    tag.split(|letter: char| !letter.is_ascii_hexdigit())
}

/// The request headers that ask whether the `stored` reply is still current, the better one first.
pub fn conditions_for(stored: &HeaderMap) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
    [(header::ETAG, header::IF_NONE_MATCH), (header::LAST_MODIFIED, header::IF_MODIFIED_SINCE)]
        .into_iter()
        .filter_map(|(validator, condition)| Some((condition, stored.get(validator)?.clone())))
}

/// Updates the `stored` headers with those of a 304 (RFC 9111, 3.2).
pub fn update(stored: &mut HeaderMap, mut not_modified: HeaderMap) {
    // These describe the stored bytes, whatever the 304 says.
    for name in [header::CONTENT_LENGTH, header::CONTENT_ENCODING, header::CONTENT_RANGE] {
        not_modified.remove(name);
    }
    for name in [header::ETAG, SPELLING] {
        if stored.contains_key(&name) {
            not_modified.remove(name);
        }
    }
    stored.remove(header::AGE);
    stored.extend(not_modified);
}

fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::headers;

    #[test]
    fn a_date_is_strong_once_its_second_is_over() {
        let modified = "Last-Modified: Sun, 09 Sep 2001 01:46:40 GMT";
        let is_strong = |lines: &str| {
            let reply = headers(&format!("{modified}\n{lines}"));
            Validators::of(&reply, SystemTime::UNIX_EPOCH).are_strong()
        };
        assert!(is_strong("Date: Sun, 09 Sep 2001 01:46:41 GMT"));
        assert!(!is_strong("Date: Sun, 09 Sep 2001 01:46:40 GMT"));
        assert!(!is_strong("Date: Sun, 09 Sep 2001 01:46:41 GMT\nETag: W/\"1\""));
    }

    #[test]
    fn a_tag_is_taken_for_a_hash_or_a_date_only_if_it_looks_like_one() {
        for (tag, is_hash, is_date) in [
            ("9e107d9d372bb6826bd81d3542a419d6-3", true, false),
            ("9e107d9d372bb682", true, false),
            ("3b9aca00-16", false, true),
            ("16-38d7ea4c68123", false, true),
            ("1000000000.5-22", false, true),
            ("1886e19d29b89129", false, false),
            ("v1", false, false),
        ] {
            let reply =
                headers(&format!("ETag: \"{tag}\"\nLast-Modified: Sun, 09 Sep 2001 01:46:40 GMT"));
            assert_eq!(
                (is_tagged_by_hash(&reply), is_tagged_by_date(&reply)),
                (is_hash, is_date),
                "{tag}"
            );
        }
    }

    #[test]
    fn a_304_changes_nothing_that_describes_the_stored_bytes() {
        let mut stored = headers("ETag: \"1\"\nContent-Length: 5\nAge: 9\nX-Note: old");
        update(&mut stored, headers("ETag: W/\"1\"\nContent-Length: 0\nX-Note: new"));
        assert_eq!(stored, headers("ETag: \"1\"\nContent-Length: 5\nX-Note: new"));
    }
}
