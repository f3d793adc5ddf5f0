//! The origin's leave for one request to have one version of an object.

use std::time::UNIX_EPOCH;

use cloudlet_http::{
    Validators,
    validators::{FOUND_AT, is_tagged_by_hash},
};
use http::{HeaderMap, HeaderValue, header};

/// Names the version. It goes to peers as a request header, and never to the origin.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Grant(HeaderValue);

impl Grant {
    /// `None` unless `reply` has a strong `ETag`. Two users' files may share a date or a weak one.
    pub(crate) fn for_version_in(reply: &HeaderMap) -> Option<Self> {
        let is_strong = Validators::of(reply, UNIX_EPOCH).has_strong_etag();
        let etag = reply.get(header::ETAG).filter(|_| is_strong)?;
        let place = reply.get(FOUND_AT).filter(|_| !is_tagged_by_hash(reply));
        let place = place.map_or(&[][..], HeaderValue::as_bytes);
        let hash = blake3::Hasher::new().update(etag.as_bytes()).update(place).finalize();
        hash.to_hex()[..32].try_into().ok().map(Self)
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl From<Grant> for HeaderValue {
    fn from(Grant(version): Grant) -> Self {
        version
    }
}
