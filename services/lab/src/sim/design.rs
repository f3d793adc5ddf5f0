//! The ways for nodes to work together that can be simulated.

use std::str::FromStr;

use cloudlet_core::PolicyKind;

/// How the nodes of a site work together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Design {
    /// As Cloudlet's do, under this policy.
    Cloudlet(PolicyKind),
    /// Separate LRU caches.
    Independent,
    /// LRU behind consistent hashing, as with nginx or Varnish.
    Hashed,
    /// LRU siblings that keep what they fetch, as with Squid.
    Siblings,
    /// Hashing, with an eighth of each node for one in ten of its peer hits, as with groupcache.
    HashedWithHotCopies,
}

impl Design {
    pub(super) fn all() -> impl Iterator<Item = Self> {
        let others = [Self::Independent, Self::Hashed, Self::Siblings, Self::HashedWithHotCopies];
        PolicyKind::ALL.iter().copied().map(Self::Cloudlet).chain(others)
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Cloudlet(policy) => policy.as_str(),
            Self::Independent => "independent-lru",
            Self::Hashed => "hashed-lru",
            Self::Siblings => "sibling-lru",
            Self::HashedWithHotCopies => "hashed-with-hot-copies",
        }
    }
}

impl FromStr for Design {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let named =
            Self::all().find(|design| design.name().eq_ignore_ascii_case(&text.replace('_', "-")));
        named.ok_or_else(|| {
            format!(
                "expected one of {}",
                Self::all().map(Self::name).collect::<Vec<_>>().join(", ")
            )
        })
    }
}
