//! A reply without its body, parsed once, and the verdicts on storing and reusing it.

use std::{ops::Range, time::Duration};

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};

use super::{
    Directives, Mode, Rules, Variant, directives::Seconds, members, strip_content_digests,
};
use crate::{
    Request, Share, Timestamp,
    range::{MAX_LENGTH, number, parse_content_range},
};

/// The longest lifetime that is ever guessed.
const MAX_HEURISTIC: Duration = Duration::from_secs(24 * 60 * 60);

/// When a reply arrived, and how old it was by then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Arrival {
    pub(crate) at: Timestamp,
    pub(crate) age: Duration,
}

impl Arrival {
    /// Works out the age of a reply to a request that was sent to the origin at `asked`
    /// (RFC 9111, 4.2.3).
    pub(crate) fn from_origin(headers: &HeaderMap, asked: Timestamp, at: Timestamp) -> Self {
        let stated = members(headers, &header::AGE).next().and_then(Seconds::parse);
        let corrected = stated.unwrap_or_default().duration() + at.since(asked);
        // `Date` has whole seconds, so a fraction of one is no evidence of age.
        let apparent = date(headers, header::DATE).map_or(0, |date| at.since(date).as_secs());
        Self { at, age: corrected.max(Duration::from_secs(apparent)) }
    }
}

/// The status and headers of a whole object, with all that a hit needs already parsed.
#[derive(Clone, Debug)]
pub(crate) struct Head {
    pub(crate) url: Box<str>,
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    /// `None` if the reply is for its own request alone.
    pub(crate) variant: Option<Variant>,
    pub(crate) arrival: Arrival,
    /// The length of the whole body, once it is known.
    pub(crate) length: Option<u64>,
    pub(super) etag: Option<HeaderValue>,
    pub(super) last_modified: Option<Timestamp>,
    pub(super) date: Timestamp,
    directives: Directives,
    explicit_lifetime: Option<Duration>,
    sets_cookie: bool,
}

impl Head {
    pub(crate) fn new(
        url: &str,
        status: StatusCode,
        headers: HeaderMap,
        variant: Option<Variant>,
        arrival: Arrival,
    ) -> Self {
        let directives = Directives::of_reply(&headers);
        let sent = date(&headers, header::DATE).unwrap_or(arrival.at);
        // An `Expires` that is no date, such as `0`, lies in the past.
        let expires = (headers.contains_key(header::EXPIRES))
            .then(|| date(&headers, header::EXPIRES).unwrap_or_default().since(sent));
        let max_age = directives.s_maxage.or(directives.max_age).map(Seconds::duration);
        let length = match status {
            StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED => Some(0),
            _ => headers.get(header::CONTENT_LENGTH).and_then(|value| number(value.to_str().ok()?)),
        };
        Self {
            url: url.into(),
            status,
            variant,
            arrival,
            length: length.filter(|&length| length < MAX_LENGTH),
            etag: headers.get(header::ETAG).cloned(),
            last_modified: date(&headers, header::LAST_MODIFIED),
            date: sent,
            directives,
            explicit_lifetime: max_age.or(expires),
            sets_cookie: headers.contains_key(header::SET_COOKIE),
            headers,
        }
    }

    /// Describes the object that a reply to `request` is the whole or a part of, and says which
    /// bytes the reply brings. `None` for a partial reply that cannot be placed in its object.
    pub(crate) fn of_reply(
        request: &Request,
        mut status: StatusCode,
        mut headers: HeaderMap,
        arrival: Arrival,
    ) -> Option<(Self, Range<u64>)> {
        let mut part = None;
        if status == StatusCode::PARTIAL_CONTENT {
            let (span, length) = parse_content_range(&headers.remove(header::CONTENT_RANGE)?)?;
            headers.insert(header::CONTENT_LENGTH, length.into());
            strip_content_digests(&mut headers);
            (status, part) = (StatusCode::OK, Some(span));
        }
        stamp(&mut headers, arrival.at);
        let variant = Variant::of(&request.headers, &headers);
        let head = Self::new(request.key.url(), status, headers, variant, arrival);
        let span = part.unwrap_or(0..head.length.unwrap_or(MAX_LENGTH));
        Some((head, span))
    }

    /// This head, updated by a 304 reply to `request` (RFC 9111, 3.2).
    pub(crate) fn refreshed(
        &self,
        request: &Request,
        mut news: HeaderMap,
        arrival: Arrival,
    ) -> Self {
        // These belong to the stored bytes, whatever the 304 says.
        for name in [header::CONTENT_LENGTH, header::CONTENT_ENCODING, header::CONTENT_RANGE] {
            news.remove(name);
        }
        if self.etag.is_some() {
            news.remove(header::ETAG);
        }
        stamp(&mut news, arrival.at);
        let mut headers = self.headers.clone();
        headers.remove(header::AGE);
        headers.extend(news);
        let variant = Variant::of(&request.headers, &headers);
        Self::new(&self.url, self.status, headers, variant, arrival)
    }

    /// This head, once a body that came without a length has ended.
    pub(crate) fn with_length(&self, length: u64) -> Self {
        let mut head = Self { length: Some(length), ..self.clone() };
        head.headers.insert(header::CONTENT_LENGTH, length.into());
        head
    }

    /// Whether this reply to `request` may be kept, and could ever be reused (RFC 9111, 3).
    pub(crate) fn is_storable(&self, request: &Request) -> bool {
        let answers_a_condition = matches!(self.status.as_u16(), ..200 | 304 | 412 | 416);
        let allowed = self.explicit_lifetime.is_some() || self.may_be_guessed();
        let reusable = !self.lifetime(&request.rules).is_zero() || self.has_validator();
        !answers_a_condition && allowed && reusable && self.suits(request)
    }

    /// Whether this could have been stored for `request`, however old it is.
    ///
    /// The rule on `Authorization` runs both ways: unless the origin has marked a reply as one to
    /// share, it is neither taken from a request with credentials nor given to one.
    pub(crate) fn suits(&self, request: &Request) -> bool {
        let Directives { no_store, private, public, must_revalidate, s_maxage, .. } =
            self.directives;
        !(no_store || private)
            && (!request.authorized || public || must_revalidate || s_maxage.is_some())
            && (!self.sets_cookie || request.rules.store_set_cookie)
            && *self.url == *request.key.url()
            && self.variant.as_ref().is_some_and(|variant| variant.matches(&request.headers))
    }

    pub(crate) fn age(&self, now: Timestamp) -> Duration {
        self.arrival.age.saturating_add(now.since(self.arrival.at))
    }

    /// Whether this may answer `request` without asking the origin (RFC 9111, 4.2).
    pub(crate) fn is_fresh(&self, request: &Request, now: Timestamp) -> bool {
        let (asked, age) = (&request.directives, self.age(now));
        let margin = asked.min_fresh.unwrap_or_default().duration();
        // A copy from the future was stored before the clock was set back. Its age is unknown.
        self.arrival.at <= now
            && !asked.demands_validation()
            && asked.max_age.is_none_or(|limit| age <= limit.duration())
            && age.saturating_add(margin) < self.lifetime(&request.rules)
    }

    pub(crate) fn lifetime(&self, rules: &Rules) -> Duration {
        match rules.mode {
            _ if self.directives.no_cache => Duration::ZERO,
            Mode::Adaptive | Mode::Http => self.explicit_lifetime.unwrap_or_else(|| self.guess()),
            Mode::Fixed => rules.ttl,
            Mode::Poll => Duration::ZERO,
            Mode::Push => Duration::MAX,
        }
    }

    /// When this expires, if no validator could renew it then.
    pub(crate) fn useless_from(&self, rules: &Rules) -> Option<Timestamp> {
        let left = u64::try_from(self.lifetime(rules).saturating_sub(self.arrival.age).as_millis())
            .ok()?;
        (!self.has_validator()).then(|| Timestamp(self.arrival.at.0.saturating_add(left)))
    }

    /// The share of all requests that the origin expects this object to get.
    pub(crate) fn popularity(&self) -> Option<Share> {
        self.headers.get("cloudlet-popularity")?.to_str().ok()?.parse().ok()
    }

    /// A tenth of the time for which the object had not changed (RFC 9111, 4.2.2).
    fn guess(&self) -> Duration {
        let unchanged = self.last_modified.map(|modified| self.date.since(modified));
        (unchanged.unwrap_or_default() / 10).min(MAX_HEURISTIC)
    }

    fn may_be_guessed(&self) -> bool {
        let status = self.status.as_u16();
        self.directives.public
            || matches!(status, 200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501)
    }
}

pub(super) fn date(headers: &HeaderMap, name: HeaderName) -> Option<Timestamp> {
    httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok().map(Timestamp::from)
}

/// Adds `Date` if the origin sent none, so that every node measures `Expires` from the same time.
fn stamp(headers: &mut HeaderMap, now: Timestamp) {
    if !headers.contains_key(header::DATE)
        && let Ok(date) = httpdate::fmt_http_date(now.into()).try_into()
    {
        headers.insert(header::DATE, date);
    }
}
