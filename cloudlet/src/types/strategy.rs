//! An operator's choices about what a node keeps.

use std::str::FromStr;

use crate::{ParseError, Share};

/// How a node decides what to keep. The defaults need no tuning.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Strategy {
    /// The replacement policy.
    pub policy: PolicyKind,
    /// What the policy minimises.
    pub objective: Objective,
    /// The price of a peer hit, as a share of that of an origin fetch. Measured, unless it is set.
    pub rebate_ratio: Option<Share>,
    /// For [`PolicyKind::Split`], the share of a node that holds duplicates. Found, unless it is set.
    pub lambda: Option<Share>,
}

/// A replacement policy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum PolicyKind {
    /// Keeps the copies that save most per byte.
    #[default]
    Benefit,
    /// Split Cache: one share for duplicates, the rest for objects that are unique in the site.
    Split,
    /// Least recently used.
    Lru,
    /// Least frequently used.
    Lfu,
}

impl PolicyKind {
    /// Every policy.
    pub const ALL: &[Self] = &[Self::Benefit, Self::Split, Self::Lru, Self::Lfu];

    /// The policy's name in the configuration.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Benefit => "benefit",
            Self::Split => "split",
            Self::Lru => "lru",
            Self::Lfu => "lfu",
        }
    }
}

impl FromStr for PolicyKind {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let named = Self::ALL.iter().find(|kind| kind.as_str().eq_ignore_ascii_case(text));
        named.copied().ok_or(ParseError("expected benefit, split, lru or lfu"))
    }
}

/// What a site's placement minimises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Objective {
    /// The time that clients wait, which favours small objects.
    #[default]
    Time,
    /// The bytes that cross the slow link.
    Bytes,
}

impl FromStr for Objective {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match text.to_ascii_lowercase().as_str() {
            "time" => Ok(Self::Time),
            "bytes" => Ok(Self::Bytes),
            _ => Err(ParseError("expected time or bytes")),
        }
    }
}
