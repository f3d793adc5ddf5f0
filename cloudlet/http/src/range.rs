//! Which bytes of an object a reply carries.

use std::ops::Range;

use http::{HeaderMap, HeaderValue, header};

use crate::{MAX_LENGTH, number};

/// Reads `Content-Length`.
pub fn content_length(headers: &HeaderMap) -> Option<u64> {
    number(headers.get(header::CONTENT_LENGTH)?.to_str().ok()?)
}

/// Reads `Content-Range: bytes first-last/length` into the span and the length.
pub fn parse_content_range(header: &HeaderValue) -> Option<(Range<u64>, u64)> {
    let (span, length) = parse_open_content_range(header)?;
    Some((span, length?))
}

/// The same, where the length may be `*` since the sender does not know it.
pub fn parse_open_content_range(header: &HeaderValue) -> Option<(Range<u64>, Option<u64>)> {
    let (unit, rest) = header.to_str().ok()?.split_once(' ')?;
    let (span, length) = rest.split_once('/')?;
    let (first, last) = span.split_once('-')?;
    let first = number(first)?;
    let last = number(last)?;
    let length = if length == "*" { None } else { Some(number(length)?) };
    let end = length.unwrap_or(last + 1);
    let valid = first <= last && last < end && end < MAX_LENGTH;
    (valid && unit.eq_ignore_ascii_case("bytes")).then_some((first..last + 1, length))
}

/// Removes the digests of a message's content. They no longer hold once the headers of a part are
/// stored for the whole object, or those of the whole are sent with a part.
pub fn strip_content_digests(headers: &mut HeaderMap) {
    headers.remove("content-digest");
    headers.remove("content-md5");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_content_range_must_lie_within_its_length() {
        let parse = |header| parse_content_range(&HeaderValue::from_static(header));
        assert_eq!(parse("bytes 2-4/10"), Some((2..5, 10)));
        for header in ["bytes 2-10/10", "bytes 4-2/10", "bytes 2-4/*", "bytes */10"] {
            assert_eq!(parse(header), None, "{header}");
        }
    }

    #[test]
    fn an_open_content_range_need_not_have_a_length() {
        let parse = |header| parse_open_content_range(&HeaderValue::from_static(header));
        assert_eq!(parse("bytes 2-4/*"), Some((2..5, None)));
        assert_eq!(parse("bytes 2-4/10"), Some((2..5, Some(10))));
        assert_eq!(parse("bytes 4-2/*"), None);
    }
}
