//! A request, with all that the read path needs of its headers parsed.

use std::sync::Arc;

use bytes::Bytes;
use cloudlet_http::{
    Directives,
    personal::is_credential,
    validators::{CONDITIONS, ORIGIN_CONDITIONS},
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, header};

use super::{Asker, ByteRange, Claim, InterimSender, Key, Rules};

const SEC_PURPOSE: HeaderName = HeaderName::from_static("sec-purpose");

/// Why a request is made, which tells whether anybody waits for its reply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Purpose {
    /// A client waits for the reply.
    #[default]
    Client,
    /// Nobody waits: a prefetch, a warm-up, or the revalidation behind a stale reply. The cache
    /// treats the reply as it would a client's.
    Background,
    /// A cache renews a copy of its own accord. That is no demand for the object, and as the
    /// request has no credentials, a 401 or 403 says nothing about it.
    Refresh,
}

impl Purpose {
    /// The purpose that another cache, a peer or a child site, gives in its request's headers.
    ///
    /// A refresh says `Sec-Purpose: prefetch`. Browsers send that header too, so this is not for
    /// the requests of a node's own clients.
    pub fn told_by_cache(headers: &HeaderMap) -> Self {
        if headers.contains_key(SEC_PURPOSE) { Self::Refresh } else { Self::Client }
    }

    /// Whether nobody waits for the reply.
    pub fn is_background(self) -> bool {
        self != Self::Client
    }
}

/// A GET, a HEAD or a cacheable POST that a route has mapped to its origin.
#[derive(Clone, Debug)]
pub struct Request {
    pub(crate) key: Key,
    /// The URL to fetch, if that is not the key's.
    pub(crate) target: Option<Arc<str>>,
    pub(crate) purpose: Purpose,
    pub(crate) headers: HeaderMap,
    pub(crate) rules: Rules,
    pub(crate) directives: Directives,
    pub(crate) range: Option<ByteRange>,
    pub(crate) authorized: bool,
    pub(crate) head_only: bool,
    /// Whose demand this is. A probe, or a request to keep an object, is nobody's.
    pub(crate) asker: Option<Asker>,
    pub(crate) claim: Claim,
    pub(crate) interims: Option<InterimSender>,
}

impl Request {
    /// A GET with end-to-end `headers`, under its route's `rules`.
    pub fn get(key: Key, headers: HeaderMap, rules: Rules) -> Self {
        Self {
            directives: Directives::of_request(&headers),
            range: headers.get(header::RANGE).and_then(ByteRange::parse),
            authorized: !rules.is_restricted && headers.contains_key(header::AUTHORIZATION),
            target: None,
            purpose: Purpose::Client,
            head_only: false,
            asker: Some(Asker::Client),
            claim: Claim::Earned,
            interims: None,
            key,
            headers,
            rules,
        }
    }

    /// A HEAD with end-to-end `headers`, under its route's `rules`.
    pub fn head(key: Key, headers: HeaderMap, rules: Rules) -> Self {
        Self { head_only: true, range: None, ..Self::get(key, headers, rules) }
    }

    /// A POST of `input` that changes nothing, so that its result can be shared.
    pub fn post(key: &Key, mut headers: HeaderMap, input: Bytes, rules: Rules) -> Self {
        for name in CONDITIONS.into_iter().chain([header::CONTENT_LENGTH]) {
            headers.remove(name);
        }
        // A result needs no lifetime to be stored, so nothing shows that it is not a personal one.
        let request = Self::get(key.with_input(&headers, input), headers, rules);
        Self { authorized: request.names_a_user(), ..request }
    }

    /// A GET that renews a copy. It accepts a reply that is at most `max_age` seconds old.
    pub(crate) fn refresh(key: Key, mut headers: HeaderMap, max_age: u64, rules: Rules) -> Self {
        headers.insert(SEC_PURPOSE, HeaderValue::from_static("prefetch"));
        if let Ok(limit) = format!("max-age={max_age}").try_into() {
            headers.insert(header::CACHE_CONTROL, limit);
        }
        Self { purpose: Purpose::Refresh, asker: None, ..Self::get(key, headers, rules) }
    }

    /// This request, from a client that takes interim replies.
    #[must_use]
    pub fn with_interims(self, interims: InterimSender) -> Self {
        Self { interims: Some(interims), ..self }
    }

    /// This request, made for `purpose`.
    #[must_use]
    pub fn with_purpose(self, purpose: Purpose) -> Self {
        Self { purpose, ..self }
    }

    /// This request, to be fetched from the URL `target` and still stored under its key.
    ///
    /// Peers are told only the key, so they may supply a copy but are not asked to fetch one. A
    /// later refresh fetches the key's own URL.
    #[must_use]
    pub fn with_target(self, target: impl Into<Arc<str>>) -> Self {
        Self { target: Some(target.into()).filter(|target| **target != *self.key.url()), ..self }
    }

    /// This request, now that no client waits for it.
    pub(crate) fn in_background(self) -> Self {
        let purpose = if self.is_refresh() { Purpose::Refresh } else { Purpose::Background };
        Self { purpose, interims: None, ..self }
    }

    /// What is sent upstream for this request: one for the object itself, with `headers`.
    pub(crate) fn upstream(&self, headers: HeaderMap) -> Self {
        Self {
            target: self.target.clone(),
            purpose: self.purpose,
            interims: self.interims.clone(),
            ..Self::get(self.key.clone(), headers, self.rules)
        }
    }

    /// Where interim replies go, if the client takes them.
    pub fn interims(&self) -> Option<&InterimSender> {
        self.interims.as_ref()
    }

    /// The URL that an [`Origin`](crate::Origin) fetches: the key's, unless another has been set.
    pub fn target(&self) -> &str {
        self.target.as_deref().unwrap_or_else(|| self.key.url())
    }

    /// Why the request is made.
    pub fn purpose(&self) -> Purpose {
        self.purpose
    }

    /// The identity of what is asked for.
    pub fn key(&self) -> &Key {
        &self.key
    }

    /// The end-to-end headers.
    pub fn headers(&self) -> &HeaderMap {
        &self.headers
    }

    /// The rules of the route that the client came by.
    pub fn rules(&self) -> Rules {
        self.rules
    }

    /// Whether it has a condition that only the origin may evaluate (RFC 9111, 4.3.2).
    pub(crate) fn has_origin_condition(&self) -> bool {
        ORIGIN_CONDITIONS.iter().any(|name| self.headers.contains_key(name))
    }

    /// Whether a header's name suggests credentials.
    pub(crate) fn names_a_user(&self) -> bool {
        // On a restricted route, a token says that the client may have the object, and not which.
        let mut names = self
            .headers
            .keys()
            .filter(|&name| !(self.rules.is_restricted && name == header::AUTHORIZATION));
        names.any(is_credential)
    }

    pub(crate) fn is_refresh(&self) -> bool {
        self.purpose == Purpose::Refresh
    }

    /// The method that the origin gets.
    pub fn method(&self) -> Method {
        match self.key.input() {
            Some(_) => Method::POST,
            None if self.head_only => Method::HEAD,
            None => Method::GET,
        }
    }
}
