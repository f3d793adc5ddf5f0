//! A stored reply, and the rules of RFC 9111 for using it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use http::{
    HeaderMap, HeaderName, StatusCode,
    header::{self, AGE, CACHE_CONTROL, CONTENT_LENGTH, SET_COOKIE},
};
use tokio::time::Instant;

use super::key::variant;
use crate::{
    Reply, Source,
    outgoing::{Kind, Outgoing},
    reply::{date, text},
};

/// A reply with status 200.
#[derive(Clone)]
pub(super) struct CachedReply {
    pub(super) headers: HeaderMap,
    pub(super) body: Bytes,
    /// The hash of the request's values for the headers that `Vary` names.
    pub(super) variant: blake3::Hash,
    /// When it was asked for or last validated, since the Unix epoch.
    pub(super) asked: Duration,
}

impl CachedReply {
    /// A copy of `reply`, still without its body, if it may be stored.
    pub(super) fn new(request: &Outgoing, reply: &Reply, began: Instant) -> Option<Self> {
        let headers = &reply.headers;
        let is_cacheable = !lifetime(headers).is_zero()
            || request.kind == Kind::Get
                && [header::ETAG, header::LAST_MODIFIED]
                    .iter()
                    .any(|name| headers.contains_key(name));
        let is_forbidden =
            has(headers, "no-store") || list(headers, header::VARY).any(|name| name == "*");
        (reply.status == StatusCode::OK && is_cacheable && !is_forbidden).then(|| {
            let empty = Self {
                headers: HeaderMap::new(),
                body: Bytes::new(),
                variant: variant(headers, request),
                asked: Duration::ZERO,
            };
            empty.updated(headers, began)
        })
    }

    /// The copy, as a 304 with these `headers` has confirmed it.
    pub(super) fn renewed(&self, headers: &HeaderMap, began: Instant) -> Self {
        let mut headers = headers.clone();
        for of_the_body in [CONTENT_LENGTH, header::CONTENT_ENCODING, header::VARY] {
            headers.remove(of_the_body);
        }
        self.clone().updated(&headers, began)
    }

    fn updated(mut self, headers: &HeaderMap, began: Instant) -> Self {
        self.headers.remove(AGE);
        self.headers.extend(headers.clone());
        // A cookie that is replayed would undo whatever has replaced it since.
        self.headers.remove(SET_COOKIE);
        Self { asked: now().saturating_sub(began.elapsed()), ..self }
    }

    pub(super) fn is_variant_for(&self, request: &Outgoing) -> bool {
        self.variant == variant(&self.headers, request)
    }

    pub(super) fn is_fresh_for(&self, request: &Outgoing) -> bool {
        let wanted = seconds(&request.headers, "max-age").unwrap_or(Duration::MAX);
        let margin = seconds(&request.headers, "min-fresh").unwrap_or_default();
        let limit = lifetime(&self.headers).saturating_sub(margin).min(wanted);
        !has(&self.headers, "no-cache") && !wants_validation(request) && self.age() < limit
    }

    /// Whether it may stand in for a cloud that cannot be reached.
    pub(super) fn may_be_stale_for(&self, request: &Outgoing) -> bool {
        !has(&self.headers, "no-cache")
            && !has(&self.headers, "must-revalidate")
            && !wants_validation(request)
    }

    pub(super) fn add_validators(&self, request: &mut Outgoing) {
        let pairs = [
            (header::ETAG, header::IF_NONE_MATCH),
            (header::LAST_MODIFIED, header::IF_MODIFIED_SINCE),
        ];
        let condition =
            pairs.into_iter().find_map(|(of, name)| Some((name, self.headers.get(of)?)));
        if let Some((name, value)) = condition.filter(|_| request.kind == Kind::Get) {
            _ = request.headers.try_insert(name, value.clone());
        }
    }

    pub(super) fn reply(&self, source: Source) -> Reply {
        let mut headers = self.headers.clone();
        headers.insert(AGE, self.age().as_secs().min(1 << 31).into());
        headers.remove("cloudlet-source");
        Reply::whole(StatusCode::OK, headers, source, self.body.clone())
    }

    /// Endless if the device's clock has been set back.
    fn age(&self) -> Duration {
        let on_arrival = text(&self.headers, AGE).map_or(0, |age| age.parse().unwrap_or(u64::MAX));
        let held = now().checked_sub(self.asked).unwrap_or(Duration::MAX);
        held.saturating_add(Duration::from_secs(on_arrival))
    }
}

/// What the origin has stated. Estimates are left to the site, which has the history for them.
fn lifetime(headers: &HeaderMap) -> Duration {
    let until_expiry =
        || date(headers, header::EXPIRES)?.duration_since(date(headers, header::DATE)?).ok();
    seconds(headers, "max-age").or_else(until_expiry).unwrap_or_default()
}

fn wants_validation(request: &Outgoing) -> bool {
    has(&request.headers, "no-cache")
        || list(&request.headers, header::PRAGMA).any(|item| item == "no-cache")
}

pub(super) fn list(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let items =
        headers.get_all(name).into_iter().flat_map(|line| line.as_bytes().split(|&b| b == b','));
    items.filter_map(|item| str::from_utf8(item.trim_ascii()).ok())
}

/// The argument of a `Cache-Control` directive, which is empty if it has none.
fn directive<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let mut all =
        list(headers, CACHE_CONTROL).map(|item| item.split_once('=').unwrap_or((item, "")));
    all.find(|(found, _)| found.eq_ignore_ascii_case(name))
        .map(|(_, argument)| argument.trim_matches('"'))
}

pub(super) fn has(headers: &HeaderMap, name: &str) -> bool {
    directive(headers, name).is_some()
}

/// One that is malformed counts as zero.
fn seconds(headers: &HeaderMap, name: &str) -> Option<Duration> {
    directive(headers, name).map(|argument| Duration::from_secs(argument.parse().unwrap_or(0)))
}

#[expect(clippy::disallowed_methods, reason = "only this clock runs on through sleep and restarts")]
fn now() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}
