//! What the pipeline does to a request's headers.

use cloudlet_core::strip_hop_by_hop;
use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::net::MAX_HEADER_BYTES;

/// Counted as HTTP/2 does, so that all doors have the same limit.
pub(super) fn are_too_large(headers: &HeaderMap) -> bool {
    let sizes = headers.iter().map(|(name, value)| 32 + name.as_str().len() + value.len());
    sizes.sum::<usize>() > MAX_HEADER_BYTES as usize
}

/// Leaves only the headers that the origin should get.
pub(super) fn keep_end_to_end(headers: &mut HeaderMap) {
    strip_hop_by_hop(headers);
    while let Some(name) = headers.keys().find(|name| is_reserved_for_proxies(name)).cloned() {
        headers.remove(name);
    }
    // HTTP/2 may split `Cookie` into lines, which an HTTP/1.1 origin needs joined (RFC 9113, 8.2.3).
    if headers.get_all(header::COOKIE).iter().nth(1).is_some() {
        let crumbs: Vec<_> =
            headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
        if let Ok(joined) = HeaderValue::from_bytes(&crumbs.join(b"; ".as_slice())) {
            headers.insert(header::COOKIE, joined);
        }
    }
}

/// Origins trust these to come from a proxy, and may build a reply from them. As they are no part
/// of the key, one client could use them to poison the copy that all the others get.
fn is_reserved_for_proxies(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "host" | "expect" | "forwarded" | "x-real-ip" | "x-original-url" | "x-rewrite-url"
    ) || name.as_str().starts_with("x-forwarded-")
}
