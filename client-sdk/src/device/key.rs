//! The hashes that say which requests a copy may answer.
//!
//! They are stored, so what goes into them is part of the folder's format.

use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::copy::{has, list};
use crate::outgoing::Outgoing;

/// A request with one of these wants something other than the whole, current object.
const NOT_PLAIN: [HeaderName; 6] = [
    header::RANGE,
    header::IF_MATCH,
    header::IF_NONE_MATCH,
    header::IF_MODIFIED_SINCE,
    header::IF_UNMODIFIED_SINCE,
    header::IF_RANGE,
];

/// What a copy is stored under. It covers credentials, so that users of one device share nothing.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key(pub(super) blake3::Hash);

impl Key {
    /// `None` for a request that the cache takes no part in.
    pub(super) fn of(request: &Outgoing) -> Option<Self> {
        if NOT_PLAIN.iter().any(|name| request.headers.contains_key(name))
            || has(&request.headers, "no-store")
        {
            return None;
        }
        let method = request.method();
        let url = request.url.to_string();
        let input_types = [header::CONTENT_TYPE, header::CONTENT_ENCODING];
        let input_types = input_types
            .iter()
            .map(|name| request.headers.get(name).map_or(&[][..], HeaderValue::as_bytes));
        let credentials =
            request.credentials().flat_map(|(name, value)| [name.as_ref(), value.as_bytes()]);
        let request = [method.as_str().as_bytes(), url.as_bytes(), &request.body];
        Some(Self(hash(request.into_iter().chain(input_types).chain(credentials))))
    }
}

/// The hash of the request's values for `Accept-Encoding` and the headers that `Vary` names.
pub(super) fn variant(reply: &HeaderMap, request: &Outgoing) -> blake3::Hash {
    let names = list(reply, header::VARY).chain(["accept-encoding"]);
    let values =
        |name| request.headers.get_all(name).iter().map(HeaderValue::as_bytes).chain([&b"\n"[..]]);
    hash(names.flat_map(values))
}

fn hash<'a>(parts: impl Iterator<Item = &'a [u8]>) -> blake3::Hash {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
    }
    hasher.finalize()
}
