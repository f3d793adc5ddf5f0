//! The syntax that many headers have in common: lists and numbers.

use http::{HeaderMap, HeaderName};

/// No object is longer than this, so offsets can be added and rounded without overflow.
pub const MAX_LENGTH: u64 = 1 << 60;

/// The members of a comma-separated header, across all its lines. A quoted comma separates nothing.
pub fn members<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    headers.get_all(name).into_iter().flat_map(|line| {
        let mut quoted = false;
        let mut escaped = false;
        let separates = move |&byte: &u8| {
            match byte {
                _ if escaped => escaped = false,
                b'\\' => escaped = quoted,
                b'"' => quoted = !quoted,
                _ => {}
            }
            byte == b',' && !quoted
        };
        line.as_bytes().split(separates).map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
    })
}

/// Reads digits and nothing else. A number past [`MAX_LENGTH`] counts as that.
pub fn number(digits: &str) -> Option<u64> {
    let valid = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    valid.then(|| digits.parse().unwrap_or(MAX_LENGTH).min(MAX_LENGTH))
}
