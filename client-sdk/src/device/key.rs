//! The hashes that say which requests a copy may answer.
//!
//! They are stored, so what goes into them is part of the folder's format.

use cloudlet_http::private;
use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::outgoing::Outgoing;

/// A header goes into the [`Key`] if its name has one of these, so that the users of one device each
/// keep a copy. Any other that could name a user goes into the [`Variant`].
const IN_KEY: [&str; 8] =
    ["auth", "cookie", "key", "passw", "secret", "session", "signature", "token"];

/// What a copy is stored under. It covers credentials, so that users of one device share nothing.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key(pub(super) blake3::Hash);

impl Key {
    /// `None` for a request that the cache takes no part in.
    pub(super) fn of(request: &Outgoing) -> Option<Self> {
        if private::is_bypassed_by(&request.headers) {
            return None;
        }
        let method = request.method();
        let url = request.url.to_string();
        let target = [method.as_str().as_bytes(), url.as_bytes(), &request.body];
        let input_types = [header::CONTENT_TYPE, header::CONTENT_ENCODING]
            .map(|name| request.headers.get(name).map_or(&[][..], HeaderValue::as_bytes));
        let credentials = request.headers.iter().filter(|(name, _)| is_in_key(name));
        Some(Self(hash(target.into_iter().chain(input_types).chain(credentials.flat_map(parts)))))
    }
}

/// The request's values for the headers that `Vary` names and for `Accept-Encoding`, and unless
/// the reply is for all users, its personal headers that are not in the key.
#[derive(Clone, Copy)]
pub(super) struct Variant(pub(super) blake3::Hash);

impl Variant {
    pub(super) fn of(request: &Outgoing, reply: &HeaderMap) -> Self {
        let is_covered = |name: &HeaderName| {
            is_in_key(name)
                || private::vary_names(reply).any(|it| it.eq_ignore_ascii_case(name.as_str()))
                || private::is_shared(reply)
        };
        let personal = request.harmless.others_in(&request.headers);
        let mut names: Vec<_> = personal.filter(|name| !is_covered(name)).collect();
        names.sort_unstable_by_key(|name| name.as_str());
        let lines =
            |name| request.headers.get_all(name).into_iter().map(move |value| (name, value));
        Self(hash(
            selectors(request, reply).chain(names.into_iter().flat_map(lines).flat_map(parts)),
        ))
    }

    /// Whether `request` selects the `reply` that this is the variant of.
    pub(super) fn matches(&self, request: &Outgoing, reply: &HeaderMap) -> bool {
        self.0 == Self::of(request, reply).0
    }
}

fn selectors<'a>(request: &'a Outgoing, reply: &'a HeaderMap) -> impl Iterator<Item = &'a [u8]> {
    private::vary_names(reply).chain(["accept-encoding"]).flat_map(|name| {
        request.headers.get_all(name).into_iter().map(HeaderValue::as_bytes).chain([&b"\n"[..]])
    })
}

fn is_in_key(name: &HeaderName) -> bool {
    IN_KEY.iter().any(|word| name.as_str().contains(word))
}

fn parts<'a>((name, value): (&'a HeaderName, &'a HeaderValue)) -> [&'a [u8]; 2] {
    [name.as_ref(), value.as_bytes()]
}

fn hash<'a>(parts: impl Iterator<Item = &'a [u8]>) -> blake3::Hash {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
    }
    hasher.finalize()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::outgoing::Kind;

    #[test]
    fn a_personal_header_outside_the_key_keeps_a_copy_from_other_users() {
        let anonymous =
            Outgoing::new(Kind::Get, "http://example.com/", Default::default()).unwrap();
        let user = |id| anonymous.clone().with_header("x-tenant", id).unwrap();
        assert!(Key::of(&user(b"a")) == Key::of(&anonymous));

        let reply = HeaderMap::new();
        let variant = Variant::of(&user(b"a"), &reply);
        assert!(variant.matches(&user(b"a"), &reply));
        assert!(!variant.matches(&user(b"b"), &reply));
        assert!(!variant.matches(&anonymous, &reply));
        assert!(!Variant::of(&anonymous, &reply).matches(&user(b"a"), &reply));

        let public = HeaderMap::from_iter([(header::CACHE_CONTROL, "public".parse().unwrap())]);
        assert!(Variant::of(&user(b"a"), &public).matches(&user(b"b"), &public));
    }
}
