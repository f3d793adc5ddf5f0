//! `Accept-Encoding`: which content codings a client takes.

use http::{HeaderMap, header};

use crate::members;

/// Whether `request` takes gzip. Nearly all that take any coding do, so a cache that asks for gzip
/// alone needs one copy for them all.
pub fn takes_gzip(request: &HeaderMap) -> bool {
    is_offered(members(request, &header::ACCEPT_ENCODING), b"gzip")
}

/// Whether `reply` has a coding, and `request` takes each that it has.
pub(crate) fn can_decode(request: &HeaderMap, reply: &HeaderMap) -> bool {
    let mut codings = members(reply, &header::CONTENT_ENCODING).peekable();
    codings.peek().is_some()
        && codings.all(|coding| is_offered(members(request, &header::ACCEPT_ENCODING), coding))
}

pub(crate) fn has_other_than_gzip(reply: &HeaderMap) -> bool {
    let is_usual = |coding| {
        [&b"gzip"[..], b"identity"].iter().any(|it| without_x(coding).eq_ignore_ascii_case(it))
    };
    !members(reply, &header::CONTENT_ENCODING).all(is_usual)
}

/// Whether the members of an `Accept-Encoding` allow `coding` (RFC 9110, 12.5.3).
pub(crate) fn is_offered<'a>(offers: impl Iterator<Item = &'a [u8]>, coding: &[u8]) -> bool {
    let mut by_wildcard = false;
    for offer in offers {
        let mut parts = offer.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
        let name = parts.next().unwrap_or_default();
        let is_allowed = parts.next().is_none_or(is_above_zero);
        if without_x(name).eq_ignore_ascii_case(without_x(coding)) {
            return is_allowed;
        }
        by_wildcard |= name == b"*" && is_allowed;
    }
    by_wildcard
}

/// For a weight such as `q=0.5`.
fn is_above_zero(weight: &[u8]) -> bool {
    weight.iter().any(|digit| matches!(digit, b'1'..=b'9'))
}

/// `x-gzip` is an old name of `gzip`.
fn without_x(coding: &[u8]) -> &[u8] {
    coding.strip_prefix(b"x-").unwrap_or(coding)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::headers;

    #[test]
    fn gzip_is_taken_in_any_spelling_unless_its_weight_is_zero() {
        let takes = |offers| takes_gzip(&headers(&format!("Accept-Encoding: {offers}")));
        for offers in ["gzip", "br,GZip", "x-gzip", "gzip ; q=0.001", "*", "br;q=0, *;q=1"] {
            assert!(takes(offers), "{offers}");
        }
        for offers in ["", "identity", "br", "gzip;q=0", "*, gzip;q=0.000", "*;q=0", "gzipped"] {
            assert!(!takes(offers), "{offers}");
        }
    }
}
