//! A request, with all that the read path needs of its headers parsed.

use std::{
    net::IpAddr,
    panic::{RefUnwindSafe, UnwindSafe},
    sync::Arc,
};

use bytes::Bytes;
use cloudlet_http::{
    Directives,
    personal::{FROM_APP, HarmlessHeaders},
    validators::{CONDITIONS, ORIGIN_CONDITIONS},
};
use http::{Extensions, HeaderMap, HeaderName, HeaderValue, Method, header};

use super::{
    Asker, Awaited, ByteRange, Claim, History, Identity, InterimSender, Key, Mode, NodeName,
    RangeSet, Rules, range::is_in_bytes,
};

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
    /// Set if the purpose alone does not tell.
    pub(crate) awaited: Option<Awaited>,
    pub(crate) headers: HeaderMap,
    pub(crate) rules: Rules,
    pub(crate) directives: Directives,
    /// The one range that is asked for, or one that covers several which lie close together.
    pub(crate) range: Option<ByteRange>,
    pub(crate) ranges: Option<RangeSet>,
    pub(crate) harmless: HarmlessHeaders,
    pub(crate) identity: Identity,
    /// RFC 9111's rule on `Authorization` applies to it.
    pub(crate) authorized: bool,
    pub(crate) head_only: bool,
    pub(crate) takes_zstd: bool,
    /// Whose demand this is. A probe, or a request to keep an object, is nobody's.
    pub(crate) asker: Option<Asker>,
    pub(crate) claim: Claim,
    /// Whose share of the node's limits it takes.
    pub(crate) client: Option<IpAddr>,
    /// A leaving node whose copy is wanted, however stale that is.
    pub(crate) donor: Option<NodeName>,
    pub(crate) interims: Option<InterimSender>,
    pub(crate) extensions: Extensions,
}

// Only the extensions keep the compiler from deriving these, and the cache never looks into them.
impl UnwindSafe for Request {}
impl RefUnwindSafe for Request {}

impl Request {
    /// A GET with end-to-end `headers`, under its route's `rules`.
    pub fn get(key: Key, headers: HeaderMap, rules: Rules) -> Self {
        let asked = headers.get(header::RANGE);
        let range = asked.and_then(ByteRange::parse);
        let ranges = asked.filter(|_| range.is_none()).and_then(RangeSet::parse);
        let mut request = Self {
            directives: Directives::of_request(&headers),
            range: range.or_else(|| ranges.as_ref()?.hull()),
            ranges,
            harmless: HarmlessHeaders::default(),
            identity: Identity::Personal,
            authorized: true,
            target: None,
            purpose: Purpose::Client,
            awaited: None,
            head_only: false,
            takes_zstd: false,
            asker: Some(Asker::Client),
            claim: Claim::Earned,
            client: None,
            donor: None,
            interims: None,
            extensions: Extensions::new(),
            key,
            headers,
            rules,
        };
        request.identify();
        if request.is_granted() {
            request.directives = Directives::default();
        }
        request
    }

    fn identify(&mut self) {
        self.identity = Identity::of(self);
        self.authorized = (!self.rules.is_restricted
            && self.headers.contains_key(header::AUTHORIZATION))
            // An origin expects no cache to store a POST, so its `max-age` is no leave to share.
            || (self.key.input().is_some() && self.is_personal());
    }

    /// A HEAD with end-to-end `headers`, under its route's `rules`.
    pub fn head(key: Key, headers: HeaderMap, rules: Rules) -> Self {
        Self { head_only: true, range: None, ranges: None, ..Self::get(key, headers, rules) }
    }

    /// A POST of `input` that changes nothing, so that its result can be shared.
    pub fn post(key: &Key, mut headers: HeaderMap, input: Bytes, rules: Rules) -> Self {
        for name in CONDITIONS.into_iter().chain([header::CONTENT_LENGTH]) {
            headers.remove(name);
        }
        Self::get(key.with_input(&headers, input), headers, rules)
    }

    /// This request as one that renews a copy. It accepts a reply that is at most `max_age` seconds
    /// old.
    pub(crate) fn into_refresh(self, max_age: u64) -> Self {
        let mut headers = self.headers.clone();
        headers.insert(SEC_PURPOSE, HeaderValue::from_static("prefetch"));
        if let Ok(limit) = format!("max-age={max_age}").try_into() {
            headers.insert(header::CACHE_CONTROL, limit);
        }
        Self { purpose: Purpose::Refresh, asker: None, ..self.upstream(headers) }
    }

    /// This request, on a route for which these headers name no user.
    #[must_use]
    pub fn with_harmless(mut self, harmless: HarmlessHeaders) -> Self {
        if !harmless.declared().is_empty() {
            self.harmless = harmless;
            self.identify();
        }
        self
    }

    /// This request, with values that the cache hands on to the [`Origin`](crate::Origin) or the
    /// [`Peers`](crate::Peers) unread.
    #[must_use]
    pub fn with_extensions(self, extensions: Extensions) -> Self {
        Self { extensions, ..self }
    }

    /// This request, from a client that takes interim replies.
    #[must_use]
    pub fn with_interims(self, interims: InterimSender) -> Self {
        Self { interims: Some(interims), ..self }
    }

    /// This request, from a client at this address. Each address has only a share of a node's limits.
    #[must_use]
    pub fn with_client(self, client: Option<IpAddr>) -> Self {
        Self { client, ..self }
    }

    /// This request, made for `purpose`.
    #[must_use]
    pub fn with_purpose(self, purpose: Purpose) -> Self {
        Self { purpose, ..self }
    }

    /// This request, on behalf of clients who may come and go while it is under way.
    #[must_use]
    pub fn with_awaited(self, awaited: Awaited) -> Self {
        Self { awaited: Some(awaited), ..self }
    }

    /// This request, to be fetched from the URL `target` and still stored under its key.
    ///
    /// A later refresh fetches the key's own URL.
    #[must_use]
    pub fn with_target(self, target: impl Into<Arc<str>>) -> Self {
        Self { target: Some(target.into()).filter(|target| **target != *self.key.url()), ..self }
    }

    /// This request, now that no client waits for it.
    pub(crate) fn in_background(self) -> Self {
        let purpose = if self.is_refresh() { Purpose::Refresh } else { Purpose::Background };
        Self { purpose, awaited: None, interims: None, ..self }
    }

    /// What is sent upstream for this request: one for the object itself, with `headers`.
    pub(crate) fn upstream(&self, headers: HeaderMap) -> Self {
        Self {
            target: self.target.clone(),
            purpose: self.purpose,
            client: self.client,
            awaited: self.awaited.clone(),
            interims: self.interims.clone(),
            extensions: self.extensions.clone(),
            ..Self::get(self.key.clone(), headers, self.rules).with_harmless(self.harmless.clone())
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

    /// What [`Request::with_client`] was given.
    pub fn client(&self) -> Option<IpAddr> {
        self.client
    }

    /// Whether a parent site may compress the reply, since the cache will undo that.
    #[doc(hidden)]
    pub fn takes_zstd(&self) -> bool {
        self.takes_zstd
    }

    /// Why the request is made.
    pub fn purpose(&self) -> Purpose {
        self.purpose
    }

    /// Whether a client waits for the reply, now and later.
    pub fn awaited(&self) -> Awaited {
        self.awaited.clone().unwrap_or_else(|| self.purpose.into())
    }

    /// The identity of what is asked for.
    pub fn key(&self) -> &Key {
        &self.key
    }

    /// The end-to-end headers.
    pub fn headers(&self) -> &HeaderMap {
        &self.headers
    }

    /// The headers that name no user on the route that the client came by.
    pub fn harmless(&self) -> &HarmlessHeaders {
        &self.harmless
    }

    /// What [`Request::with_extensions`] was given.
    pub fn extensions(&self) -> &Extensions {
        &self.extensions
    }

    /// The rules of the route that the client came by.
    pub fn rules(&self) -> Rules {
        self.rules
    }

    /// Whether it has a condition that only the origin may evaluate (RFC 9111, 4.3.2) and has not,
    /// or a range that only the origin knows.
    pub(crate) fn has_origin_condition(&self) -> bool {
        self.has_range_of_other_unit()
            || (ORIGIN_CONDITIONS.iter().any(|name| self.headers.contains_key(name))
                && !self.is_granted())
    }

    pub(crate) fn has_range_of_other_unit(&self) -> bool {
        self.headers.get(header::RANGE).is_some_and(|range| !is_in_bytes(range))
    }

    /// Whether it asks for ranges that lie so far apart that no one fill should bring them.
    pub(crate) fn has_scattered_ranges(&self) -> bool {
        self.ranges.is_some() && self.range.is_none()
    }

    pub(crate) fn is_from_app(&self) -> bool {
        self.headers.contains_key(FROM_APP)
    }

    pub(crate) fn is_never_cached(&self) -> bool {
        self.rules.mode == Mode::Never
    }

    /// Notes in a copy's `history` that the origin has sent it for this request.
    pub(crate) fn sign(&self, history: &mut History) {
        history.is_personal = self.is_personal();
        history.fetched_for = Some(self.client_id());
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
