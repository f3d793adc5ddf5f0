//! The tags that a reply can be purged by.

use http::{HeaderMap, HeaderName};

/// The headers that have tags.
pub const TAGS: [HeaderName; 2] =
    [HeaderName::from_static("surrogate-key"), HeaderName::from_static("cache-tag")];

/// Their names in a copy that is purged by the tags of one user's reply, and is served to others.
pub const HIDDEN_TAGS: [HeaderName; 2] = [
    HeaderName::from_static("cloudlet-surrogate-key"),
    HeaderName::from_static("cloudlet-cache-tag"),
];

/// The tags in `Surrogate-Key`, which spaces separate, and in `Cache-Tag`, which commas separate.
pub fn tags(headers: &HeaderMap) -> impl Iterator<Item = &str> {
    let split = |name, separators: &'static [u8]| {
        let lines = headers.get_all(name).into_iter();
        lines.flat_map(move |line| line.as_bytes().split(move |byte| separators.contains(byte)))
    };
    let under =
        |[spaced, listed]: [HeaderName; 2]| split(spaced, b" \t").chain(split(listed, b","));
    under(TAGS).chain(under(HIDDEN_TAGS)).filter_map(|tag| str::from_utf8(tag.trim_ascii()).ok())
}
