//! Reads `Cache-Control` and `CDN-Cache-Control`.

use std::time::Duration;

use http::{HeaderMap, header};
use sfv::{BareItem, Dictionary, Item, ListEntry};

use crate::{members, number};

/// No directive that is known here has a longer name.
const LONGEST_NAME: usize = 32;

/// The cache directives of a request or a reply.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each field is the directive of its name")]
pub struct Directives {
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub only_if_cached: bool,
    pub max_age: Option<Seconds>,
    pub s_maxage: Option<Seconds>,
    pub min_fresh: Option<Seconds>,
    pub max_stale: Option<Seconds>,
    pub stale_while_revalidate: Option<Seconds>,
    pub stale_if_error: Option<Seconds>,
}

/// Where a directive goes.
enum Field<'a> {
    Flag(&'a mut bool),
    Time(&'a mut Option<Seconds>),
    Unknown,
}

impl Directives {
    fn field(&mut self, name: &[u8]) -> Field<'_> {
        // `private="field"` and `no-cache="field"` are taken to cover the whole reply.
        match name {
            b"no-store" => Field::Flag(&mut self.no_store),
            b"no-cache" => Field::Flag(&mut self.no_cache),
            b"private" => Field::Flag(&mut self.private),
            b"public" => Field::Flag(&mut self.public),
            b"must-revalidate" => Field::Flag(&mut self.must_revalidate),
            b"proxy-revalidate" => Field::Flag(&mut self.proxy_revalidate),
            b"must-understand" => Field::Flag(&mut self.must_understand),
            b"only-if-cached" => Field::Flag(&mut self.only_if_cached),
            b"max-age" => Field::Time(&mut self.max_age),
            b"s-maxage" => Field::Time(&mut self.s_maxage),
            b"min-fresh" => Field::Time(&mut self.min_fresh),
            b"max-stale" => Field::Time(&mut self.max_stale),
            b"stale-while-revalidate" => Field::Time(&mut self.stale_while_revalidate),
            b"stale-if-error" => Field::Time(&mut self.stale_if_error),
            _ => Field::Unknown,
        }
    }

    /// Reads `Cache-Control`.
    pub fn of(headers: &HeaderMap) -> Self {
        Self::from_members(members(headers, &header::CACHE_CONTROL).map(name_and_argument))
    }

    /// Those that a shared cache goes by: a reply's `CDN-Cache-Control`, or else its `Cache-Control`.
    pub fn in_force(reply: &HeaderMap) -> Self {
        Self::targeted(reply).unwrap_or_else(|| Self::of(reply))
    }

    pub(crate) fn from_members<'a>(
        members: impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)>,
    ) -> Self {
        let mut found = Self::default();
        let mut buffer = [0; LONGEST_NAME];
        for (name, argument) in members {
            let Some(name) = lower_case(name.trim_ascii(), &mut buffer) else { continue };
            // A malformed time counts as none left, and of two the first counts (RFC 9111, 4.2.1).
            let seconds = || match argument {
                None if name == b"max-stale" => Seconds::MAX,
                argument => argument.and_then(Seconds::parse).unwrap_or_default(),
            };
            match found.field(name) {
                Field::Flag(flag) => *flag = true,
                Field::Time(time) => _ = time.get_or_insert_with(seconds),
                Field::Unknown => {}
            }
        }
        found
    }

    /// Reads `CDN-Cache-Control` (RFC 9213). One that is empty or malformed counts as absent.
    pub fn targeted(headers: &HeaderMap) -> Option<Self> {
        let lines = headers.get_all(header::CDN_CACHE_CONTROL).into_iter();
        let text = lines.map(|line| line.as_bytes()).collect::<Vec<_>>().join(&b',');
        let members: Dictionary = sfv::Parser::new(&text).parse().ok()?;
        let mut found = Self::default();
        for (name, member) in &members {
            let value = match member {
                ListEntry::Item(Item { bare_item, .. }) => Some(bare_item),
                ListEntry::InnerList(_) => None,
            };
            match found.field(name.as_str().as_bytes()) {
                Field::Flag(flag) => *flag = value != Some(&BareItem::Boolean(false)),
                Field::Time(time) => {
                    *time = Some(Seconds::new(i64::from(value?.as_integer()?).try_into().ok()?))
                }
                Field::Unknown => {}
            }
        }
        (!members.is_empty()).then_some(found)
    }

    /// Reads `Cache-Control`, or without that `Pragma`.
    pub fn of_request(headers: &HeaderMap) -> Self {
        if headers.contains_key(header::CACHE_CONTROL) {
            return Self::of(headers);
        }
        let no_cache =
            members(headers, &header::PRAGMA).any(|p| p.eq_ignore_ascii_case(b"no-cache"));
        Self { no_cache, ..Self::default() }
    }

    /// Whether a reply says that it is for all users, be its request personal.
    pub fn is_for_all(&self) -> bool {
        self.public || self.s_maxage.is_some()
    }

    /// Whether a request accepts nothing that the origin has not confirmed for it.
    pub fn demands_validation(&self) -> bool {
        self.no_cache || self.max_age == Some(Seconds(0))
    }

    /// Whether a request wants nothing stale. One that sets a limit does not, unless it also has
    /// `max-stale` (RFC 9111, 5.2.1.1).
    pub fn rules_out_stale(&self) -> bool {
        self.min_fresh.is_some() || (self.max_age.is_some() && self.max_stale.is_none())
    }
}

/// Splits a directive at its `=`.
pub(crate) fn name_and_argument(directive: &[u8]) -> (&[u8], Option<&[u8]>) {
    let mut parts = directive.splitn(2, |&byte| byte == b'=');
    (parts.next().unwrap_or_default(), parts.next())
}

/// `None` if `name` does not fit in `buffer`.
fn lower_case<'a>(name: &[u8], buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    let lower = buffer.get_mut(..name.len())?;
    lower.copy_from_slice(name);
    lower.make_ascii_lowercase();
    Some(lower)
}

/// HTTP's delta-seconds, which stop at 2³¹ rather than overflow (RFC 9111, 1.2.2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Seconds(u32);

impl Seconds {
    const MAX: Self = Self(1 << 31);

    fn new(seconds: u64) -> Self {
        Self(seconds.min(Self::MAX.0.into()) as u32)
    }

    /// Reads digits, which may be in quotes.
    pub fn parse(text: &[u8]) -> Option<Self> {
        number(str::from_utf8(text).ok()?.trim_matches('"')).map(Self::new)
    }

    /// The time.
    pub fn duration(self) -> Duration {
        Duration::from_secs(self.0.into())
    }
}
