//! Converts HTTP headers to and from their protobuf form.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::v1::Header;

const MAX_HEADERS: usize = 1024;

/// A header that HTTP does not allow. The message leaves out the value, which may be a secret.
#[derive(Debug, thiserror::Error)]
#[error("header {name:?} {problem}")]
pub struct InvalidHeader {
    name: String,
    problem: &'static str,
}

/// Lists every header line, repeated ones in their order.
pub fn encode_headers(headers: &HeaderMap) -> Vec<Header> {
    let encode = |(name, value): (&HeaderName, &HeaderValue)| {
        let (value, raw_value) = match str::from_utf8(value.as_bytes()) {
            Ok(text) => (text.to_owned(), Bytes::new()),
            Err(_) => (String::new(), Bytes::copy_from_slice(value.as_bytes())),
        };
        Header { name: name.as_str().to_owned(), value, raw_value }
    };
    headers.iter().map(encode).collect()
}

/// Checks each header line and collects them.
pub fn decode_headers(headers: Vec<Header>) -> Result<HeaderMap, InvalidHeader> {
    let mut map = HeaderMap::new();
    for Header { name, value, raw_value } in headers {
        let invalid = |problem| InvalidHeader { name: name.chars().take(64).collect(), problem };
        let value = if raw_value.is_empty() { Bytes::from(value) } else { raw_value };
        let value = HeaderValue::from_maybe_shared(value)
            .map_err(|_| invalid("has a control character in its value"))?;
        let name = HeaderName::try_from(&name).map_err(|_| invalid("is not a valid name"))?;
        if map.len() == MAX_HEADERS {
            return Err(invalid("is past the limit of 1,024 headers"));
        }
        map.append(name, value);
    }
    Ok(map)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeated_and_non_utf8_values_survive_the_round_trip() {
        let mut headers = HeaderMap::new();
        headers.append("link", HeaderValue::from_static("</a>"));
        headers.append("link", HeaderValue::from_static("</b>"));
        headers.append("x-latin", HeaderValue::from_bytes(b"caf\xe9").unwrap());
        assert_eq!(decode_headers(encode_headers(&headers)).unwrap(), headers);
    }

    #[test]
    fn a_line_break_cannot_smuggle_a_header() {
        let header = Header { name: "a".into(), value: "1\r\nb: 2".into(), ..Header::default() };
        assert_eq!(
            decode_headers(vec![header]).unwrap_err().to_string(),
            "header \"a\" has a control character in its value"
        );
    }
}
