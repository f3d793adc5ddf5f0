//! The signs that clients leave raw in URLs, as in `/s?f={"a":1}`, and that [`http::Uri`] refuses.
//!
//! Every door escapes them alike, so that such a URL is one object however it is asked for.

use std::borrow::Cow;

/// Whether `byte` is one of them, in a query or else in a path.
#[inline]
pub fn is_refused(byte: u8, is_in_query: bool) -> bool {
    matches!((byte, is_in_query), (b'<' | b'>', _) | (b'"', true) | (b'`', false))
}

/// A URL or a path, with these signs percent-encoded.
pub fn escaped(url: &str) -> Cow<'_, str> {
    let query = url.find('?').unwrap_or(url.len());
    let needs_escape = |(at, byte): (usize, u8)| is_refused(byte, at > query);
    if !url.bytes().enumerate().any(needs_escape) {
        return url.into();
    }
    let escape = |(at, sign): (usize, char)| match u8::try_from(sign) {
        Ok(byte) if needs_escape((at, byte)) => format!("%{byte:02X}"),
        _ => sign.into(),
    };
    url.char_indices().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exactly_what_a_uri_refuses_is_escaped() {
        for sign in ('!'..='~').chain(['é']) {
            for url in [format!("http://a/b{sign}"), format!("http://a/b?{sign}")] {
                assert!(escaped(&url).parse::<http::Uri>().is_ok(), "{url}");
                assert_eq!(escaped(&url) == url, url.parse::<http::Uri>().is_ok(), "{url}");
            }
        }
    }
}
