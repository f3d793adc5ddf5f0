//! Which requests a route takes, and how it ranks among others that would.

use std::cmp::Reverse;

use super::{
    Glob,
    url::{Host, Prefix, below},
};

/// By default it takes all.
#[derive(Debug, Default)]
pub(crate) struct Matcher {
    pub(crate) host: Option<Host>,
    pub(crate) prefix: Prefix,
    pub(crate) strip_prefix: bool,
    /// If there are any, the path must match one.
    pub(crate) globs: Vec<Glob>,
}

/// How well a path is matched. The greater is the more specific.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Fit {
    /// The length of the whole segments that are spelt out.
    pub(super) depth: usize,
    pub(super) is_by_glob: bool,
}

impl Matcher {
    /// `None` unless it takes this path with its query.
    pub(super) fn fit(&self, target: &str) -> Option<Fit> {
        below(target, &self.prefix.0)?;
        let is_by_glob = !self.globs.is_empty();
        let by_glob = self.globs.iter().filter(|glob| glob.matches(target)).map(Glob::depth).max();
        let depth = by_glob.or((!is_by_glob).then_some(0))?.max(self.prefix.0.len());
        Some(Fit { depth, is_by_glob })
    }

    /// Sorts those with a host first, and among equals the longest prefix.
    pub(super) fn order(&self) -> (bool, Reverse<usize>) {
        (self.host.is_none(), Reverse(self.prefix.0.len()))
    }

    /// Whether it leaves nothing for `later`, which comes after it in the config file.
    pub(super) fn shadows(&self, later: &Self) -> bool {
        let depth = |glob: &Glob| glob.depth().max(self.prefix.0.len());
        let is_taken = |theirs: &Glob| {
            self.globs.iter().any(|ours| ours.covers(theirs) && depth(ours) >= depth(theirs))
        };
        self.host == later.host
            && self.prefix == later.prefix
            && self.globs.is_empty() == later.globs.is_empty()
            && later.globs.iter().all(is_taken)
    }
}
