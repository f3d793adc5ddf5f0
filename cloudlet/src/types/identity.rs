//! What a request tells the origin about who is asking.

use cloudlet_http::{
    Directives,
    personal::{FORWARDED_FOR, GRANT, token_in},
    validators::CONDITIONS,
};
use http::{HeaderName, HeaderValue, header};

use super::{Grant, Request};

/// The [id](Request::client_id) of every client that the origin cannot tell from a stranger.
pub(crate) const ANONYMOUS: u64 = 0;

/// Headers that differ between one client's requests, and give no access.
const PER_REQUEST: [&str; 7] =
    ["cache-control", "pragma", "priority", "traceparent", "tracestate", "b3", "x-request-id"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Identity {
    Anonymous,
    /// Only the client's address. The origin may decide by that, but unlike a login it does not
    /// expire, so a copy may have any lifetime for requests from the same address.
    Address,
    /// Something that could name a user.
    Personal,
}

impl Identity {
    pub(super) fn of(request: &Request) -> Self {
        let by_name = |name| if name == FORWARDED_FOR { Self::Address } else { Self::Personal };
        match token_in(request.key.url()) {
            Some(_) => Self::Personal,
            None => telling_headers(request).map(by_name).max().unwrap_or(Self::Anonymous),
        }
    }
}

impl Request {
    pub(crate) fn is_personal(&self) -> bool {
        self.identity == Identity::Personal
    }

    /// Whether the origin cannot tell its client from a stranger.
    #[doc(hidden)]
    pub fn is_anonymous(&self) -> bool {
        self.identity == Identity::Anonymous && token_in(self.target()).is_none()
    }

    /// Whether it has something that could be a signature of its other headers. A cookie is none,
    /// as it is made before the request.
    pub(crate) fn may_be_signed(&self) -> bool {
        token_in(self.target()).is_some()
            || telling_headers(self).any(|name| name != header::COOKIE && name != FORWARDED_FOR)
    }

    /// Whether its signature says that it covers the header `name`, as those of S3 and RFC 9421 do.
    /// Azure's covers every condition without a word.
    pub(crate) fn signs(&self, name: &HeaderName) -> bool {
        let name = name.as_str().as_bytes();
        let lines = ["authorization", "signature-input"].map(|it| self.headers.get(it));
        let query = self.target().split_once('?').map(|(_, query)| query.as_bytes());
        lines.into_iter().flatten().map(HeaderValue::as_bytes).chain(query).any(|text| {
            text.starts_with(b"SharedKey")
                || text.windows(name.len()).any(|part| part.eq_ignore_ascii_case(name))
        })
    }

    pub(crate) fn is_granted(&self) -> bool {
        self.rules.check_access && self.headers.contains_key(GRANT)
    }

    /// Whether the origin has yet to say what this may have.
    pub(crate) fn needs_check(&self) -> bool {
        self.rules.check_access && !self.headers.contains_key(GRANT)
    }

    /// This request, now that the origin has seen it. That has met all its demands for freshness.
    pub(crate) fn with_grant(&self, grant: Grant) -> Self {
        let mut granted = Self { directives: Directives::default(), ..self.clone() };
        granted.headers.insert(GRANT, grant.into());
        granted
    }

    /// A hash of all by which the origin could decide whether its client may have the object.
    pub(crate) fn credentials(&self) -> blake3::Hash {
        let is_per_request = |name: &HeaderName| {
            (CONDITIONS.contains(name) && !self.signs(name))
                || name.as_str().starts_with("x-b3-")
                || PER_REQUEST.contains(&name.as_str())
        };
        let mut hasher = blake3::Hasher::new();
        hasher.update(self.key.name().as_bytes()).update(b"\n").update(self.target().as_bytes());
        self.hash_headers(self.headers.keys().filter(|name| !is_per_request(name)), &mut hasher);
        hasher.finalize()
    }

    fn hash_headers<'a>(
        &self,
        names: impl Iterator<Item = &'a HeaderName>,
        hasher: &mut blake3::Hasher,
    ) {
        let mut names: Vec<_> = names.collect();
        names.sort_unstable_by_key(|name| name.as_str());
        for name in names {
            for value in self.headers.get_all(name) {
                hasher.update(b"\n").update(name.as_ref()).update(b":").update(value.as_bytes());
            }
        }
    }

    /// The same for two requests for one URL only if the origin cannot tell their clients apart.
    pub(crate) fn client_id(&self) -> u64 {
        if self.identity == Identity::Anonymous {
            return ANONYMOUS;
        }
        // With the URL in it, a stored id does not show which copies are one user's.
        let mut hasher = blake3::Hasher::new();
        hasher.update(self.key.name().as_bytes());
        self.hash_headers(telling_headers(self), &mut hasher);
        let mut id = [0; 8];
        hasher.finalize_xof().fill(&mut id);
        u64::from_le_bytes(id) | 1
    }

    /// What makes the request personal and what would change that, in an operator's words.
    pub(crate) fn why_personal(&self) -> Option<String> {
        if self.rules.check_access {
            return None;
        }
        let names: Vec<_> = telling_headers(self).take(8).map(|it| format!("{it:.64}")).collect();
        Some(match (names.as_slice(), token_in(self.key.url())) {
            ([], None) => return None,
            (_, Some(name)) => format!(
                "the parameter {name:.64} in its query, which looks like a token. With check-access \
                 and ignore-query, one copy serves every token that the origin accepts"
            ),
            _ if self.authorized && self.headers.contains_key(header::AUTHORIZATION) => {
                "its header authorization. With check-access the origin decides who may have one \
                 shared copy, and with token-keys the route does"
                    .into()
            }
            ([name], _) => {
                format!("its header {name}. If that names no user, set harmless-header to {name}")
            }
            (names, _) => format!(
                "its headers {}. Add those that name no user to harmless-header",
                names.join(", ")
            ),
        })
    }
}

fn telling_headers(request: &Request) -> impl Iterator<Item = &HeaderName> {
    // On a restricted route, a token says that the client may have the object, and not which.
    let is_pass = |name| request.rules.is_restricted && name == header::AUTHORIZATION;
    request.harmless.others_in(&request.headers).filter(move |&name| !is_pass(name))
}
