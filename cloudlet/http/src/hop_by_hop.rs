//! Removes the headers that describe one connection rather than the message.

use http::{HeaderMap, HeaderName, header};

use crate::members;

/// Removes hop-by-hop headers, and those that `Connection` names (RFC 9110, 7.6.1).
pub fn strip_hop_by_hop(headers: &mut HeaderMap) {
    if headers.contains_key(header::TRANSFER_ENCODING) {
        // The coding framed the body, so a length beside it cannot be trusted (RFC 9112, 6.3).
        headers.remove(header::CONTENT_LENGTH);
    }
    let named = members(headers, &header::CONNECTION).filter_map(|name| name.try_into().ok());
    let fixed = headers.keys().filter(|name| is_hop_by_hop(name)).cloned();
    for name in named.chain(fixed).collect::<Vec<HeaderName>>() {
        headers.remove(name);
    }
}

/// Whether the header `name` always describes one connection.
pub fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-authenticate"
            | "proxy-authentication-info"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade"
    )
}
