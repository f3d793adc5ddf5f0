//! What a purge applies to, and an index that finds the purges which apply to an object.

use std::{
    collections::BTreeMap,
    fmt,
    ops::Bound::{Included, Unbounded},
    sync::Arc,
};

use cloudlet_http::tags;
use http::HeaderMap;
use serde::{Deserialize, Serialize};

use super::{Mark, PurgeStatus};
use crate::{Key, ParseError};

/// As long as the longest URL, with room for a route's origin in front of it.
const MAX_TEXT: usize = 20 * 1024;

/// The objects that a purge applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scope {
    /// Every variant of one origin URL, and every cached result of a POST to it.
    Url,
    /// Those whose origin URL starts with a text.
    Prefix,
    /// Those with a tag in `Surrogate-Key` or `Cache-Tag`.
    Tag,
}

/// An order to stop serving the present version of some objects.
///
/// In JSON it is an object with one of `url`, `prefix` and `tag`, and perhaps `soft`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Json", into = "Json")]
pub struct Purge {
    scope: Scope,
    text: Arc<str>,
    soft: bool,
    /// For a tag that an origin has named: the [root](Key::root) of that origin, whose objects
    /// alone it covers. Devices and child sites are not told, so they purge more and never less.
    origin: Option<Arc<str>>,
}

impl Purge {
    /// A hard purge of the URL, prefix or tag `text`: the copies are dropped.
    pub fn new(scope: Scope, text: &str) -> Result<Self, ParseError> {
        match scope {
            _ if text.is_empty() => Err(ParseError("the URL, prefix or tag is empty")),
            _ if text.len() > MAX_TEXT => Err(ParseError("the URL, prefix or tag is too long")),
            Scope::Tag if text.trim() != text || text.contains(char::is_control) => {
                Err(ParseError("a tag has no control character, and no space at either end"))
            }
            _ => Ok(Self { scope, text: text.into(), soft: false, origin: None }),
        }
    }

    /// A soft purge keeps the copies, to be validated, or served as stale if the origin fails.
    #[must_use]
    pub fn soft(self, soft: bool) -> Self {
        Self { soft, ..self }
    }

    /// This purge of a tag, for the objects of one origin alone.
    pub(crate) fn at_origin(self, root: &str) -> Self {
        Self { origin: (self.scope == Scope::Tag && !root.is_empty()).then(|| root.into()), ..self }
    }

    pub(super) fn origin(&self) -> &str {
        self.origin.as_deref().unwrap_or_default()
    }

    /// What the [`Index`] has it under.
    fn index_key(&self) -> Arc<str> {
        self.origin.as_ref().map_or_else(|| self.text.clone(), |at| tag_at(at, &self.text).into())
    }

    /// What kind of thing [`Purge::text`] is.
    pub fn scope(&self) -> Scope {
        self.scope
    }

    /// The URL, prefix or tag.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Whether the copies are kept.
    pub fn is_soft(&self) -> bool {
        self.soft
    }
}

/// No tag has a control character, so this is no other tag.
fn tag_at(origin: &str, tag: &str) -> String {
    format!("{origin}\n{tag}")
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Url => "url",
            Self::Prefix => "prefix",
            Self::Tag => "tag",
        })
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Json {
    #[serde(skip_serializing_if = "Option::is_none")]
    url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    prefix: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tag: Option<String>,
    soft: bool,
}

impl TryFrom<Json> for Purge {
    type Error = ParseError;

    fn try_from(Json { url, prefix, tag, soft }: Json) -> Result<Self, ParseError> {
        let purge = match (url, prefix, tag) {
            (Some(url), None, None) => Self::new(Scope::Url, &url),
            (None, Some(prefix), None) => Self::new(Scope::Prefix, &prefix),
            (None, None, Some(tag)) => Self::new(Scope::Tag, &tag),
            _ => Err(ParseError("expected exactly one of `url`, `prefix` and `tag`")),
        };
        Ok(purge?.soft(soft))
    }
}

impl From<Purge> for Json {
    fn from(Purge { scope, text, soft, .. }: Purge) -> Self {
        let text_if = |wanted| (scope == wanted).then(|| text.to_string());
        let [url, prefix, tag] = [Scope::Url, Scope::Prefix, Scope::Tag].map(text_if);
        Self { url, prefix, tag, soft }
    }
}

/// The latest purges of each URL, prefix and tag.
#[derive(Default)]
pub(super) struct Index {
    by_scope: [BTreeMap<Arc<str>, Latest>; 3],
    last_tag: Mark,
}

#[derive(Clone, Copy, Default)]
struct Latest {
    hard: Mark,
    any: Mark,
}

impl Index {
    pub(super) fn insert(&mut self, purge: &Purge, mark: Mark) {
        let latest = self.by_scope[purge.scope as usize].entry(purge.index_key()).or_default();
        latest.any = mark;
        if !purge.soft {
            latest.hard = mark;
        }
        if purge.scope == Scope::Tag {
            self.last_tag = mark;
        }
    }

    /// Forgets the purge at `mark`, unless it has been repeated since.
    pub(super) fn remove(&mut self, purge: &Purge, mark: Mark) {
        let purges = &mut self.by_scope[purge.scope as usize];
        let key = purge.index_key();
        if purges.get(&key).is_some_and(|latest| latest.any == mark) {
            purges.remove(&key);
        }
    }

    /// What the purges after `since` mean for an object.
    pub(super) fn judge(&self, url: &str, headers: &HeaderMap, since: Mark) -> PurgeStatus {
        let by_url = self.by_scope[Scope::Url as usize].get(url);
        let tagged = &self.by_scope[Scope::Tag as usize];
        let both = |tag| [tagged.get(tag), tagged.get(&*tag_at(Key::root_in(url), tag))];
        let by_tag = tags(headers).filter(|_| self.last_tag > since).flat_map(both).flatten();
        let status = |latest: &Latest| match latest {
            Latest { hard, .. } if *hard > since => PurgeStatus::Purged,
            Latest { any, .. } if *any > since => PurgeStatus::Outdated,
            _ => PurgeStatus::Clear,
        };
        let all = by_url.into_iter().chain(by_tag).chain(self.prefixes_of(url));
        all.map(status).max().unwrap_or(PurgeStatus::Clear)
    }

    /// The last text that sorts before the URL is a prefix of it, or else shares a start with it
    /// that no prefix is longer than. So each step finds one or shortens the URL.
    fn prefixes_of<'a>(&'a self, mut url: &'a str) -> impl Iterator<Item = &'a Latest> {
        let prefixes = &self.by_scope[Scope::Prefix as usize];
        std::iter::from_fn(move || {
            loop {
                let (text, latest) =
                    prefixes.range::<str, _>((Unbounded, Included(url))).next_back()?;
                let shared = text.bytes().zip(url.bytes()).take_while(|(a, b)| a == b).count();
                let is_prefix = shared == text.len();
                url = &url[..url.floor_char_boundary(shared - usize::from(is_prefix))];
                if is_prefix {
                    return Some(latest);
                }
            }
        })
    }
}
