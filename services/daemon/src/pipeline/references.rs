//! The syntax of URLs in headers: where they stand, and how they are put together.

use std::ops::Range;

use http::HeaderValue;

use crate::routes::root_of;

/// Without a host before it, a path such as `//a` would name one.
pub(super) fn as_reference(path: String) -> String {
    if path.starts_with("//") || path.starts_with("/\\") { format!("/.{path}") } else { path }
}

/// Splits an absolute URL, or one that starts with `//`, into its root and the rest.
pub(super) fn split_root<'a>(
    reference: &'a str,
    default_scheme: &str,
) -> Option<(String, &'a str)> {
    let (scheme, after) = reference.split_once("//")?;
    let scheme = if scheme.is_empty() { default_scheme } else { scheme.strip_suffix(':')? };
    let (host, rest) = after.split_at(after.find(['/', '?', '#']).unwrap_or(after.len()));
    let root = root_of(&format!("{scheme}://{host}"));
    // A reference to a host that cannot be read is still no path.
    root.or_else(|| reference.starts_with("//").then(String::new)).map(|root| (root, rest))
}

/// The places in `text` that follow `start`, in any letter case, up to one of `ends`.
pub(super) fn between(text: &str, start: &str, ends: &[char]) -> Vec<Range<usize>> {
    let lower = text.to_ascii_lowercase();
    let mut places = Vec::new();
    let mut at = 0;
    while let Some(found) = lower[at..].find(start) {
        let from = at + found + start.len();
        at = text[from..].find(ends).map_or(text.len(), |len| from + len);
        places.push(unquoted(text, from..at));
    }
    places
}

/// The place of the URL in a `Refresh`, whose `url=` is optional and may have spaces in it.
pub(super) fn in_refresh(text: &str) -> Option<Range<usize>> {
    let rest = text.split_once([';', ','])?.1.trim_start();
    let is_url = |name: &str| name.trim_end().eq_ignore_ascii_case("url");
    let url = rest.split_once('=').filter(|(name, _)| is_url(name)).map_or(rest, |(_, url)| url);
    Some(unquoted(text, text.len() - url.trim_start().len()..text.len()))
}

fn unquoted(text: &str, place: Range<usize>) -> Range<usize> {
    match text[place.clone()].as_bytes() {
        [b'\'' | b'"', .., b'\'' | b'"'] => place.start + 1..place.end - 1,
        _ => place,
    }
}

/// `reference`, which starts with a slash, as a client would resolve its `.` and `..` segments.
pub(super) fn resolved(reference: &str) -> String {
    let (path, rest) = reference.split_at(reference.find(['?', '#']).unwrap_or(reference.len()));
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => _ = kept.pop(),
            name => kept.push(name),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        kept.push("");
    }
    format!("/{}{rest}", kept.join("/"))
}

/// Applies `edit` to the text of `value`, and keeps that in its encoding: UTF-8, or else Latin-1.
pub(super) fn edited(value: &HeaderValue, edit: impl Fn(&str) -> String) -> Option<HeaderValue> {
    if let Ok(text) = str::from_utf8(value.as_bytes()) {
        return edit(text).into_bytes().try_into().ok();
    }
    let text: String = value.as_bytes().iter().copied().map(char::from).collect();
    let bytes: Result<Vec<u8>, _> = edit(&text).chars().map(u8::try_from).collect();
    bytes.ok()?.try_into().ok()
}
