//! A stored reply, and the rules of RFC 9111 for using it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use http::{
    HeaderMap, HeaderName, HeaderValue, StatusCode,
    header::{self, AGE, CACHE_CONTROL, CONTENT_LENGTH, SET_COOKIE},
};
use tokio::time::Instant;

use crate::{
    Reply, Source,
    reply::{date, text},
    request::{Ask, Kind},
};

/// A request with one of these wants something other than the whole, current object.
const NOT_PLAIN: [HeaderName; 6] = [
    header::RANGE,
    header::IF_MATCH,
    header::IF_NONE_MATCH,
    header::IF_MODIFIED_SINCE,
    header::IF_UNMODIFIED_SINCE,
    header::IF_RANGE,
];

/// What a copy is stored under. It covers credentials, so that users of one device share nothing.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key(pub(super) blake3::Hash);

impl Key {
    /// `None` for a request that the cache takes no part in.
    pub(super) fn of(ask: &Ask) -> Option<Self> {
        if NOT_PLAIN.iter().any(|name| ask.headers.contains_key(name))
            || has(&ask.headers, "no-store")
        {
            return None;
        }
        let (method, url) = (ask.method(), ask.url.to_string());
        let input_types = [header::CONTENT_TYPE, header::CONTENT_ENCODING];
        let input_types = input_types
            .iter()
            .map(|name| ask.headers.get(name).map_or(&[][..], HeaderValue::as_bytes));
        let credentials =
            ask.credentials().flat_map(|(name, value)| [name.as_ref(), value.as_bytes()]);
        let request = [method.as_str().as_bytes(), url.as_bytes(), &ask.body];
        Some(Self(hash(request.into_iter().chain(input_types).chain(credentials))))
    }
}

/// A reply with status 200.
#[derive(Clone)]
pub(super) struct Copy {
    pub(super) headers: HeaderMap,
    pub(super) body: Bytes,
    /// The hash of the request's values for the headers that `Vary` names.
    pub(super) variant: blake3::Hash,
    /// When it was asked for or last validated, since the Unix epoch.
    pub(super) asked: Duration,
}

impl Copy {
    /// A copy of `reply`, still without its body, if it may be stored.
    pub(super) fn new(ask: &Ask, reply: &Reply, began: Instant) -> Option<Self> {
        let headers = &reply.headers;
        let is_cacheable = !lifetime(headers).is_zero()
            || ask.kind == Kind::Get
                && [header::ETAG, header::LAST_MODIFIED]
                    .iter()
                    .any(|name| headers.contains_key(name));
        let is_forbidden =
            has(headers, "no-store") || list(headers, header::VARY).any(|name| name == "*");
        (reply.status == StatusCode::OK && is_cacheable && !is_forbidden).then(|| {
            let empty = Self {
                headers: HeaderMap::new(),
                body: Bytes::new(),
                variant: variant(headers, ask),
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

    pub(super) fn suits(&self, ask: &Ask) -> bool {
        self.variant == variant(&self.headers, ask)
    }

    pub(super) fn is_fresh_for(&self, ask: &Ask) -> bool {
        let wanted = seconds(&ask.headers, "max-age").unwrap_or(Duration::MAX);
        let margin = seconds(&ask.headers, "min-fresh").unwrap_or_default();
        let limit = lifetime(&self.headers).saturating_sub(margin).min(wanted);
        !has(&self.headers, "no-cache") && !wants_validation(ask) && self.age() < limit
    }

    /// Whether it may stand in for a cloud that cannot be reached.
    pub(super) fn may_be_stale_for(&self, ask: &Ask) -> bool {
        !has(&self.headers, "no-cache")
            && !has(&self.headers, "must-revalidate")
            && !wants_validation(ask)
    }

    pub(super) fn add_validators(&self, ask: &mut Ask) {
        let pairs = [
            (header::ETAG, header::IF_NONE_MATCH),
            (header::LAST_MODIFIED, header::IF_MODIFIED_SINCE),
        ];
        let condition =
            pairs.into_iter().find_map(|(of, name)| Some((name, self.headers.get(of)?)));
        if let Some((name, value)) = condition.filter(|_| ask.kind == Kind::Get) {
            _ = ask.headers.try_insert(name, value.clone());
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

fn wants_validation(ask: &Ask) -> bool {
    has(&ask.headers, "no-cache")
        || list(&ask.headers, header::PRAGMA).any(|item| item == "no-cache")
}

fn variant(reply: &HeaderMap, ask: &Ask) -> blake3::Hash {
    let names = list(reply, header::VARY).chain(["accept-encoding"]);
    let values =
        |name| ask.headers.get_all(name).iter().map(HeaderValue::as_bytes).chain([&b"\n"[..]]);
    hash(names.flat_map(values))
}

fn hash<'a>(parts: impl Iterator<Item = &'a [u8]>) -> blake3::Hash {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
    }
    hasher.finalize()
}

fn list(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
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

fn has(headers: &HeaderMap, name: &str) -> bool {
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
