//! Which bytes of an object a reply carries.

use std::ops::Range;

use http::{HeaderMap, HeaderValue, StatusCode, header};

use crate::{MAX_LENGTH, number};

/// How much of its object a reply's body is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Extent {
    /// All of it.
    Whole,
    /// These bytes, of so many.
    Part(Range<u64>, u64),
    /// The headers contradict each other, or do not say.
    Unknown,
}

impl Extent {
    /// Some origins give a part the status 200, and some give the whole a `Content-Range`. So the
    /// status alone proves nothing, and `Content-Length` has to bear the range out.
    pub fn of(status: StatusCode, reply: &HeaderMap, range_was_asked: bool) -> Self {
        let stated = reply.get(header::CONTENT_RANGE);
        let is_partial = status == StatusCode::PARTIAL_CONTENT;
        let may_be_part = |range| range_was_asked || parse_open_content_range(range).is_some();
        if !(is_partial || status.is_success() && stated.is_some_and(may_be_part)) {
            return Self::Whole;
        }
        let can_be_placed = is_partial || status == StatusCode::OK;
        let Some((span, length)) = stated.and_then(parse_content_range).filter(|_| can_be_placed)
        else {
            return Self::Unknown;
        };
        match content_length(reply) {
            sent if !is_partial && (sent == Some(length) || span == (0..length)) => Self::Whole,
            Some(sent) if sent == span.end - span.start => Self::Part(span, length),
            None if is_partial => Self::Part(span, length),
            _ => Self::Unknown,
        }
    }
}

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
    fn a_body_is_placed_only_where_its_length_bears_its_range_out() {
        for (status, range, sent, extent) in [
            (200, "bytes 2-4/10", "3", Extent::Part(2..5, 10)),
            (200, "bytes 2-4/10", "10", Extent::Whole),
            (200, "bytes 2-4/10", "", Extent::Unknown),
            (200, "bytes 2-4/*", "3", Extent::Unknown),
            (200, "2-4/10", "3", Extent::Unknown),
            (203, "bytes 2-4/10", "3", Extent::Unknown),
            (206, "bytes 2-4/10", "", Extent::Part(2..5, 10)),
            (206, "bytes 2-4/10", "10", Extent::Unknown),
            (416, "bytes */10", "0", Extent::Whole),
        ] {
            let reply = crate::headers(&format!("Content-Range: {range}\nContent-Length: {sent}"));
            assert_eq!(Extent::of(status.try_into().unwrap(), &reply, true), extent, "{reply:?}");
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
