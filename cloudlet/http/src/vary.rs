//! `Vary`: which requests a stored reply may answer.

use std::borrow::Cow;

use http::{HeaderMap, HeaderName, HeaderValue, header};
use xxhash_rust::xxh3::Xxh3;

use crate::{
    coding::{can_decode, has_other_than_gzip, is_offered, takes_gzip},
    members,
};

/// The request headers that selected a reply, with the values that they had.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Variant(Vec<(HeaderName, Option<Vec<u8>>)>);

impl Variant {
    /// What selected a reply, or `None` if no later request can be known to match (`Vary: *`).
    pub fn of(request: &HeaderMap, reply: &HeaderMap) -> Option<Self> {
        let name = |name: &[u8]| HeaderName::from_bytes(name).ok().filter(|name| name != "*");
        let mut names = members(reply, &header::VARY).map(name).collect::<Option<Vec<_>>>()?;
        // Some origins compress without saying that they vary. A client that asked for no coding
        // must still not get one.
        if reply.contains_key(header::CONTENT_ENCODING) {
            names.push(header::ACCEPT_ENCODING);
        }
        names.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        names.dedup();
        let with_value = |name| {
            // Only some of those who take gzip can have a reply in `br`, so they are no one variant.
            let value = match name == header::ACCEPT_ENCODING && has_other_than_gzip(reply) {
                true => request.contains_key(&name).then(|| sorted(request, &name)),
                false => normalised(request, &name).map(Cow::into_owned),
            };
            (name, value)
        };
        Some(Self(names.into_iter().map(with_value).collect()))
    }

    /// Whether `request` selects the `reply` that this is the variant of.
    pub fn matches(&self, request: &HeaderMap, reply: &HeaderMap) -> bool {
        self.0.iter().all(|(name, value)| {
            if name == header::ACCEPT_ENCODING {
                return suits_in_coding(value.as_deref(), request, reply);
            }
            normalised(request, name).as_deref() == value.as_deref()
                || (name == header::ACCEPT_LANGUAGE && is_in_first_language(request, reply))
        })
    }

    /// The headers, sorted by name, each with its normalised value unless the request lacked it.
    pub fn fields(&self) -> impl Iterator<Item = (&HeaderName, Option<&[u8]>)> {
        self.0.iter().map(|(name, value)| (name, value.as_deref()))
    }

    /// Whether both vary on the same headers, whatever their values.
    pub fn has_names_of(&self, other: &Self) -> bool {
        self.0.iter().map(|(name, _)| name).eq(other.0.iter().map(|(name, _)| name))
    }

    /// The headers of a request that selects this variant.
    pub fn selectors(&self) -> HeaderMap {
        let present = self.0.iter().filter_map(|(name, value)| {
            Some((name.clone(), HeaderValue::from_bytes(value.as_ref()?).ok()?))
        });
        present.collect()
    }

    /// Whether two requests would get the same variant, if the origin varies as it did for this one.
    pub fn treats_alike(&self, a: &HeaderMap, b: &HeaderMap) -> bool {
        self.0.iter().all(|(name, _)| normalised(a, name) == normalised(b, name))
    }

    /// Tells the variants of one URL apart. It is stored on disk, so it must never change.
    pub fn id(&self) -> u64 {
        let mut hasher = Xxh3::new();
        for (name, value) in &self.0 {
            hasher.update(name.as_ref());
            hasher.update(value.as_deref().map_or(b"?", |_| b":"));
            hasher.update(value.as_deref().unwrap_or_default());
            hasher.update(b"\n");
        }
        hasher.digest()
    }
}

/// Rebuilds a variant from its [fields](Variant::fields).
impl FromIterator<(HeaderName, Option<Vec<u8>>)> for Variant {
    fn from_iter<I: IntoIterator<Item = (HeaderName, Option<Vec<u8>>)>>(fields: I) -> Self {
        Self(fields.into_iter().collect())
    }
}

/// A request header in a form that is the same for spellings which mean the same.
fn normalised<'a>(request: &'a HeaderMap, name: &HeaderName) -> Option<Cow<'a, [u8]>> {
    let mut lines = request.get_all(name).iter();
    let first = lines.next()?.as_bytes();
    if name == header::ACCEPT_ENCODING && takes_gzip(request) {
        Some(b"gzip".into())
    } else if name == header::ACCEPT_ENCODING || name == header::ACCEPT_LANGUAGE {
        Some(sorted(request, name).into())
    } else if lines.next().is_none() && !first.contains(&b',') {
        Some(first.into())
    } else {
        Some(members(request, name).collect::<Vec<_>>().join(&b',').into())
    }
}

/// Weights say what is preferred, so the order of such a header's members does not matter.
fn sorted(request: &HeaderMap, name: &HeaderName) -> Vec<u8> {
    let mut choices: Vec<_> = members(request, name).map(<[u8]>::to_ascii_lowercase).collect();
    choices.sort_unstable();
    choices.join(&b',')
}

/// Whether `request` may have a `reply` that was sent for the `Accept-Encoding` that was `offered`.
fn suits_in_coding(offered: Option<&[u8]>, request: &HeaderMap, reply: &HeaderMap) -> bool {
    if can_decode(request, reply) {
        true
    } else if takes_gzip(request) {
        // An origin that was asked for gzip alone would have sent the same to this client, and so
        // would one that had this very offer.
        let had_gzip = |list: &[u8]| is_offered(list.split(|&byte| byte == b','), b"gzip");
        offered == Some(b"gzip")
            || offered == Some(&sorted(request, &header::ACCEPT_ENCODING))
            || (!has_other_than_gzip(reply) && offered.is_some_and(had_gzip))
    } else {
        normalised(request, &header::ACCEPT_ENCODING).as_deref() == offered
    }
}

/// Whether `reply` is in the one language that `request` prefers to all others. No other variant
/// could then suit it better.
fn is_in_first_language(request: &HeaderMap, reply: &HeaderMap) -> bool {
    fn weighed(choice: &[u8]) -> Option<(&str, f32)> {
        let choice = str::from_utf8(choice).ok()?;
        let Some((language, weight)) = choice.split_once(';') else { return Some((choice, 1.0)) };
        Some((language.trim(), weight.trim().strip_prefix("q=")?.parse().ok()?))
    }
    let verdict = || {
        let language = reply.get(header::CONTENT_LANGUAGE)?.to_str().ok()?;
        let choices = members(request, &header::ACCEPT_LANGUAGE).map(weighed);
        let (ours, others): (Vec<_>, Vec<_>) = (choices.collect::<Option<Vec<_>>>()?.into_iter())
            .partition(|(choice, _)| choice.eq_ignore_ascii_case(language));
        let &(_, weight) = ours.first()?;
        Some(weight > 0.0 && others.iter().all(|&(_, other)| other < weight))
    };
    verdict().unwrap_or(false)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::headers;

    #[test]
    fn a_coding_that_was_not_offered_suits_only_those_who_take_it_or_make_the_same_offer() {
        let offering = |codings| headers(&format!("Accept-Encoding: {codings}"));
        let reply = headers("Content-Encoding: br");
        let variant = Variant::of(&offering("gzip, deflate"), &reply).unwrap();
        let suits = |codings| variant.matches(&offering(codings), &reply);
        assert!(suits("deflate,gzip") && suits("br"));
        assert!(!suits("gzip") && !suits("identity"));
    }
}
