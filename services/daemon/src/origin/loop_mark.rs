//! Marks a site's requests to origins (RFC 8586), so that it knows one that comes back to it.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::{config::Secret, hex::hex};

pub(crate) const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");

/// How the mark of every Cloudlet site starts.
const PREFIX: &str = "cloudlet-";

/// A parameter of the mark, by which a site lets its parent compress. In `Accept-Encoding` it would
/// let any origin do so, and a parent could not tell it from a browser's.
const TAKES_ZSTD: &[u8] = b"; takes=zstd";

/// The same on all nodes of a site.
#[derive(Clone)]
pub(crate) struct LoopMark(HeaderValue);

impl LoopMark {
    pub(crate) fn new(site_secret: &Secret) -> Self {
        let id = hex(&site_secret.derive("cloudlet loop mark").as_ref()[..8]);
        Self(format!("{PREFIX}{id}").try_into().expect("letters and digits make a valid header"))
    }

    /// Whether this site has already sent a request with these headers on to an origin.
    pub(crate) fn is_in(&self, headers: &HeaderMap) -> bool {
        marks(headers)
            .any(|mark| mark.strip_suffix(TAKES_ZSTD).unwrap_or(mark) == self.0.as_bytes())
    }

    /// Whether a request with these headers has come through any Cloudlet site.
    pub(crate) fn any_in(headers: &HeaderMap) -> bool {
        marks(headers).any(|mark| mark.starts_with(PREFIX.as_bytes()))
    }

    /// Whether the site that has last sent a request with these headers undoes `zstd` itself.
    pub(crate) fn takes_zstd(headers: &HeaderMap) -> bool {
        let of_site = marks(headers).filter(|mark| mark.starts_with(PREFIX.as_bytes())).last();
        of_site.is_some_and(|mark| mark.ends_with(TAKES_ZSTD))
    }

    pub(super) fn add_to(&self, headers: &mut HeaderMap, takes_zstd: bool) {
        let longer = takes_zstd.then(|| [self.0.as_bytes(), TAKES_ZSTD].concat().try_into().ok());
        headers.append(CDN_LOOP, longer.flatten().unwrap_or_else(|| self.0.clone()));
    }
}

fn marks(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(CDN_LOOP).into_iter();
    lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b',')).map(<[u8]>::trim_ascii)
}
