//! A request, with all that the read path needs of its headers parsed.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, header};

use super::InterimSender;
use crate::{
    ByteRange, Key, Rules,
    consistency::{CONDITIONS, Directives},
    dissemination::Claim,
    replacement::Asker,
};

const SEC_PURPOSE: HeaderName = HeaderName::from_static("sec-purpose");

/// A GET, a HEAD or a cacheable POST that a route has mapped to its origin.
#[derive(Clone, Debug)]
pub struct Request {
    pub(crate) key: Key,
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
        CONDITIONS
            .iter()
            .chain([&header::CONTENT_LENGTH])
            .for_each(|name| _ = headers.remove(name));
        // A result needs no lifetime to be stored, so nothing shows that it is not a personal one.
        let request = Self::get(key.with_input(&headers, input), headers, rules);
        Self { authorized: request.names_a_user(), ..request }
    }

    /// A GET that the node makes up, for a copy that is at most `max_age` seconds old.
    pub(crate) fn errand(key: Key, mut headers: HeaderMap, max_age: u64, rules: Rules) -> Self {
        headers.insert(SEC_PURPOSE, HeaderValue::from_static("prefetch"));
        if let Ok(limit) = format!("max-age={max_age}").try_into() {
            headers.insert(header::CACHE_CONTROL, limit);
        }
        Self { asker: None, ..Self::get(key, headers, rules) }
    }

    /// This request, from a client that takes interim replies.
    #[must_use]
    pub fn with_interims(self, interims: InterimSender) -> Self {
        Self { interims: Some(interims), ..self }
    }

    /// What is sent upstream for this request: one for the object itself, with `headers`.
    pub(crate) fn upstream(&self, headers: HeaderMap) -> Self {
        Self { interims: self.interims.clone(), ..Self::get(self.key.clone(), headers, self.rules) }
    }

    /// Where interim replies go, if the client takes them.
    pub fn interims(&self) -> Option<&InterimSender> {
        self.interims.as_ref()
    }

    /// What is asked for.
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
        [header::IF_MATCH, header::IF_UNMODIFIED_SINCE]
            .iter()
            .any(|name| self.headers.contains_key(name))
    }

    /// Whether a header's name suggests credentials.
    pub(crate) fn names_a_user(&self) -> bool {
        let words = ["auth", "cookie", "key", "session", "token", "user-id"];
        // On a restricted route, a token says that the client may have the object, and not which.
        let mut names = self
            .headers
            .keys()
            .filter(|&name| !(self.rules.is_restricted && name == header::AUTHORIZATION));
        names.any(|name| words.iter().any(|word| name.as_str().contains(word)))
    }

    /// Whether nobody is waiting for it. It is marked by a header, so that a home can tell too.
    pub(crate) fn is_errand(&self) -> bool {
        self.headers.contains_key(SEC_PURPOSE)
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
