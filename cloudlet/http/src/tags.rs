//! The tags that a reply can be purged by.

use http::HeaderMap;

/// The tags in `Surrogate-Key`, which spaces separate, and in `Cache-Tag`, which commas separate.
pub fn tags(headers: &HeaderMap) -> impl Iterator<Item = &str> {
    let split = |name, separators: &'static [u8]| {
        let lines = headers.get_all(name).into_iter();
        lines.flat_map(move |line| line.as_bytes().split(move |byte| separators.contains(byte)))
    };
    let all = split("surrogate-key", b" \t").chain(split("cache-tag", b","));
    all.filter_map(|tag| str::from_utf8(tag.trim_ascii()).ok())
}
