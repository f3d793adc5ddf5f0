//! What the pipeline does to a request's headers.

use cloudlet_core::strip_hop_by_hop;
use cloudlet_http::{SPELLING, members, personal::GRANT};
use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::{net::MAX_HEADER_BYTES, routes::Route};

/// Counted as HTTP/2 does, so that all doors have the same limit.
pub(super) fn are_too_large(headers: &HeaderMap) -> bool {
    let sizes = headers.iter().map(|(name, value)| 32 + name.as_str().len() + value.len());
    sizes.sum::<usize>() > MAX_HEADER_BYTES as usize
}

/// hyper undoes only `chunked`, once, and the origin would not be told of any other coding.
pub(super) fn has_unknown_coding(headers: &HeaderMap) -> bool {
    let mut codings = members(headers, &header::TRANSFER_ENCODING);
    codings.next().is_some_and(|first| !first.eq_ignore_ascii_case(b"chunked"))
        || codings.next().is_some()
}

/// The `Trailer` header of a chunked message. hyper sends on only the trailers that it names.
pub(super) fn announced_trailers(headers: &HeaderMap) -> Option<(HeaderName, HeaderValue)> {
    headers.get(header::TRANSFER_ENCODING).and(headers.get(header::TRAILER))?;
    let names: Vec<_> = members(headers, &header::TRAILER).collect();
    Some((header::TRAILER, names.join(&b',').try_into().ok()?))
}

pub(super) fn remove_all(headers: &mut HeaderMap, is_unwanted: impl Fn(&HeaderName) -> bool) {
    let mut unwanted = headers.keys().filter(|name| is_unwanted(name)).cloned();
    // Most requests have only one, `Host`, and then nothing is allocated.
    let first = unwanted.next();
    for name in unwanted.collect::<Vec<_>>().into_iter().chain(first) {
        headers.remove(name);
    }
}

/// Leaves only the headers that the origin of `route` should get from a client.
pub(super) fn keep_end_to_end(headers: &mut HeaderMap, route: &Route) {
    strip_hop_by_hop(headers);
    let edits = Some(&route.request_edits).filter(|edits| !edits.is_empty());
    let is_unwanted = |name: &HeaderName| {
        is_reserved_for_proxies(name) || edits.is_some_and(|edits| edits.removes(name))
    };
    remove_all(headers, |name| {
        is_unwanted(name) || as_in_cgi(name).as_ref().is_some_and(is_unwanted)
    });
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
        || name == SPELLING
        || name == GRANT
}

/// The header that a name with `_` in it passes for with CGI, WSGI and PHP.
fn as_in_cgi(name: &HeaderName) -> Option<HeaderName> {
    name.as_str().contains('_').then(|| name.as_str().replace('_', "-").parse().ok())?
}
