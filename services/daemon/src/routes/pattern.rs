//! Narrows a route to the paths that have a suffix, or match a glob.

use std::str::FromStr;

use percent_encoding::percent_decode_str;
use wildmatch::WildMatch;

use super::url::climbs;
use crate::settings::Value;

/// A whole path, in which `*` stands for any text, slashes too.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Glob(WildMatch);

/// The end of a path, such as `.jpg`.
#[derive(Clone, Debug)]
pub(crate) struct Suffix(pub(crate) Glob);

impl Value for Glob {}
impl Value for Suffix {}

impl FromStr for Glob {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if !text.starts_with(['/', '*']) || text.contains(['?', '#', '[', '{']) {
            return Err(
                "expected a path such as /img/*.jpg; its only wildcard is *, and it has no query",
            );
        }
        if text.contains([',', '|', ' ']) {
            return Err(
                "several globs go in an array, and a comma or a space in one is percent-encoded",
            );
        }
        if climbs(text) {
            return Err("no request with a `..` segment is served");
        }
        Ok(Self(WildMatch::new(&percent_decode_str(text).decode_utf8_lossy())))
    }
}

impl FromStr for Suffix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_plain = !text.is_empty() && !text.contains('*');
        let glob = format!("*{text}").parse().ok().filter(|_| is_plain);
        glob.map(Self).ok_or("expected the end of a path, such as .jpg, or an array of them")
    }
}

impl Glob {
    /// The path is decoded first, so that no other spelling of it takes another route.
    pub(super) fn matches(&self, target: &str) -> bool {
        let path = target.split('?').next().unwrap_or_default();
        self.0.matches(&percent_decode_str(path).decode_utf8_lossy())
    }

    /// Whether it matches every path that `other` does.
    pub(super) fn covers(&self, other: &Self) -> bool {
        self.0.matches(&other.text())
    }

    /// Whether it can match a path that is `prefix` or lies below that.
    pub(super) fn can_match_below(&self, prefix: &str) -> bool {
        let text = self.text();
        let folder = percent_decode_str(prefix).decode_utf8_lossy() + "/";
        match text.split_once('*') {
            Some((start, _)) => start.starts_with(&*folder) || folder.starts_with(start),
            None => (text + "/").starts_with(&*folder),
        }
    }

    /// The length of the whole segments that it starts with, which rank it as a prefix would.
    pub(super) fn depth(&self) -> usize {
        let text = self.text();
        text.split_once('*').map_or(text.len(), |(start, _)| start.rfind('/').unwrap_or(0))
    }

    pub(super) fn text(&self) -> String {
        self.0.to_string()
    }
}
