//! What IANA's registry says of a method. [`Method`] itself does not know those of WebDAV.

use http::Method;

/// Whether it only reads.
pub fn is_safe(method: &Method) -> bool {
    method.is_safe() || matches!(method.as_str(), "PROPFIND" | "QUERY" | "REPORT" | "SEARCH")
}

/// Whether it does no harm if the origin acts on it twice (RFC 9110, 9.2.2).
pub fn is_idempotent(method: &Method) -> bool {
    method.is_idempotent()
        || is_safe(method)
        || matches!(method.as_str(), "COPY" | "MKCOL" | "MOVE" | "PROPPATCH" | "UNLOCK")
}
