//! A reply without its body, parsed once, and the verdict on whom it may be stored for.

use std::{borrow::Cow, ops::Range, time::Duration};

use cloudlet_http::{
    Directives, MAX_LENGTH, Seconds, Validators, Variant, age,
    date::stamp,
    personal::{GRANT, HarmlessHeaders, Sharing, keep_impersonal},
    range::{Extent, content_length, parse_content_range, strip_content_digests},
    tags, validators,
};
use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::{Audience, checked};
use crate::{
    Clock, Key, Reply, Request, Rules, Share, Timestamp,
    types::{History, Validation},
};

/// Marks a copy from a route that checks tokens. As a header, it stays with the copy on disk, at a
/// peer and in a child site.
const RESTRICTED: &str = "cloudlet-restricted";

/// Tells a child site that the copy was fetched for a personal request, which its own may not have been.
const PERSONAL: &str = "cloudlet-personal";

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
        Self { at, age: age::on_arrival(headers, asked.into(), at.into()) }
    }

    /// The same for a reply that has just come, which gets a `Date` if it has none. Dates are
    /// compared with the system's time, since that may have been corrected after `clock` started.
    pub(crate) fn just_now(headers: &mut HeaderMap, asked: Timestamp, clock: Clock) -> Self {
        let at = clock.now();
        let wall = Clock::wall();
        stamp(headers, wall.into());
        Self { at, ..Self::from_origin(headers, wall.before(at.since(asked)), wall) }
    }
}

/// The status and headers of a whole object, with all that a hit needs already parsed.
#[derive(Clone, Debug)]
pub(crate) struct Head {
    /// The [name](Key::name) of its key.
    pub(crate) name: Box<str>,
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    /// `None` if the reply is for its own request alone.
    pub(crate) variant: Option<Variant>,
    pub(crate) arrival: Arrival,
    /// The length of the whole body, once it is known.
    pub(crate) length: Option<u64>,
    pub(crate) validators: Validators,
    pub(super) directives: Directives,
    pub(super) stated_lifetime: Option<Duration>,
    pub(crate) history: History,
    /// It is the result of a POST, which no request can validate.
    pub(crate) is_computed: bool,
    pub(super) sets_cookie: bool,
    pub(super) is_restricted: bool,
    /// It is only for requests that the origin has [granted](super::checked) it.
    pub(crate) is_checked: bool,
}

/// Tells every cache that gets the reply to keep it for clients with a token.
pub(crate) fn mark_if_restricted(headers: &mut HeaderMap, request: &Request) {
    if request.rules.is_restricted {
        headers.insert(RESTRICTED, HeaderValue::from_static("?1"));
    }
}

impl Head {
    pub(crate) fn new(
        name: &str,
        status: StatusCode,
        headers: HeaderMap,
        variant: Option<Variant>,
        arrival: Arrival,
    ) -> Self {
        let targeted = Directives::targeted(&headers);
        let directives = targeted.unwrap_or_else(|| Directives::of(&headers));
        let validators = Validators::of(&headers, arrival.at.into());
        let expires =
            age::until_expires(&headers, validators.sent()).filter(|_| targeted.is_none());
        let max_age = directives.s_maxage.or(directives.max_age).map(Seconds::duration);
        let length = match status {
            StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED => Some(0),
            _ => content_length(&headers),
        };
        let is_checked = variant.iter().flat_map(Variant::fields).any(|(name, _)| name == GRANT);
        Self {
            name: name.into(),
            status,
            is_checked,
            // Version 0.1.0 took any reply with status 200 for the whole object.
            variant: variant.filter(|_| Extent::of(status, &headers, false) == Extent::Whole),
            arrival,
            length: length.filter(|&length| length < MAX_LENGTH),
            directives,
            stated_lifetime: max_age.or(expires),
            history: History::new(validators.unchanged_for()),
            validators,
            is_computed: Key::has_input(name),
            is_restricted: headers.contains_key(RESTRICTED),
            sets_cookie: headers.contains_key(header::SET_COOKIE),
            headers,
        }
    }

    /// Describes the object that a reply to `request` is the whole or a part of, and says which
    /// bytes the reply brings. It was `asked` for with those headers. `None` for a partial reply that cannot be placed in its object.
    pub(crate) fn of_reply(
        request: &Request,
        asked: &HeaderMap,
        mut status: StatusCode,
        mut headers: HeaderMap,
        arrival: Arrival,
    ) -> Option<(Self, Range<u64>)> {
        let mut part = None;
        match Extent::of(status, &headers, asked.contains_key(header::RANGE)) {
            Extent::Whole => {}
            Extent::Part(span, length) => {
                headers.insert(header::CONTENT_LENGTH, length.into());
                strip_content_digests(&mut headers);
                status = StatusCode::OK;
                part = Some(span);
            }
            Extent::Unknown => return None,
        }
        if status == StatusCode::OK
            && headers.get(header::CONTENT_RANGE).and_then(parse_content_range).is_some()
        {
            headers.remove(header::CONTENT_RANGE);
        }
        stamp(&mut headers, arrival.at.into());
        mark_if_restricted(&mut headers, request);
        let was_personal = headers.remove(PERSONAL).is_some();
        let mut selectors = Cow::Borrowed(&request.headers);
        if let Some(codings) = asked.get(header::ACCEPT_ENCODING).filter(|&it| it == "gzip")
            && headers.contains_key(header::CONTENT_ENCODING)
        {
            selectors.to_mut().insert(header::ACCEPT_ENCODING, codings.clone());
        }
        let variant = match Variant::of(&selectors, &headers) {
            Some(by_vary) if request.rules.check_access => {
                checked::variant(&by_vary, request, &headers)
            }
            by_vary => by_vary,
        };
        let mut head = Self::new(request.key.name(), status, headers, variant, arrival);
        request.sign(&mut head.history);
        head.history.is_personal |= was_personal;
        let span = part.unwrap_or(0..head.length.unwrap_or(MAX_LENGTH));
        Some((head, span))
    }

    /// The head that a fill would make of `reply`, to judge one that came `at` that time without any.
    pub(crate) fn judging(request: &Request, reply: &Reply, at: Timestamp) -> Option<Self> {
        let arrival = Arrival { at, age: Duration::ZERO };
        let headers = reply.headers.clone();
        Self::of_reply(request, &request.headers, reply.status, headers, arrival)
            .map(|(head, _)| head)
    }

    /// This head, updated by a 304 reply to `request` (RFC 9111, 3.2).
    pub(crate) fn refreshed(
        &self,
        request: &Request,
        mut news: HeaderMap,
        arrival: Arrival,
    ) -> Self {
        stamp(&mut news, arrival.at.into());
        let was_personal = news.remove(PERSONAL).is_some();
        let mut headers = self.headers.clone();
        if self.sharing(request) == Sharing::IfConfirmed
            && self.audience().is_another_user_than(request)
        {
            keep_impersonal(&mut headers);
        }
        validators::update(&mut headers, news);
        let variant = Variant::of(&request.headers, &headers);
        // A request may select a variant without being the one that it was stored for.
        let variant = variant
            .map(|new| self.variant.clone().filter(|old| old.has_names_of(&new)).unwrap_or(new));
        let mut head = Self::new(&self.name, self.status, headers, variant, arrival);
        // A 304 for a date or a weak tag does not show that strangers would get the same body.
        if self.history.is_personal && !self.validators.has_strong_etag() {
            head.history = head.history.with_audience_of(&self.history);
        } else {
            request.sign(&mut head.history);
            head.history.is_personal |= was_personal;
        }
        head
    }

    /// Tells a child site, in the `reply` to its `request`, not to prolong a user's copy.
    pub(crate) fn mark_if_personal(&self, reply: &mut HeaderMap, request: &Request) {
        if self.history.is_personal
            && !self.directives.public
            && request.headers.contains_key("cdn-loop")
        {
            reply.insert(PERSONAL, HeaderValue::from_static("?1"));
        }
    }

    /// Takes `Set-Cookie` off, if the route asks for that and others can then have this reply.
    pub(crate) fn drop_cookies(&mut self, request: &Request) {
        if self.sets_cookie && request.rules.drop_set_cookie {
            self.sets_cookie = false;
            if self.is_storable(request) && !self.lifetime(&request.rules).is_zero() {
                self.headers.remove(header::SET_COOKIE);
            } else {
                self.sets_cookie = true;
            }
        }
    }

    /// The request that selects this copy and says nothing more, unless that would name a user.
    pub(crate) fn selecting_request(&self, rules: Rules) -> Option<Request> {
        self.plainest_request(rules).filter(|request| !request.is_personal())
    }

    /// The same, even if its URL or the headers that the copy varies on look personal.
    pub(crate) fn plainest_request(&self, rules: Rules) -> Option<Request> {
        let selectors = self.variant.as_ref()?.selectors();
        let were_harmless = selectors.keys().filter(|_| !self.history.is_personal);
        let harmless: HarmlessHeaders =
            were_harmless.filter_map(|name| name.as_str().parse().ok()).collect();
        let request = Request::get(Key::named(&*self.name), selectors, rules);
        Some(request.with_harmless(harmless))
    }

    /// Carries on the history of `earlier`, a copy that has answered `reads` requests.
    pub(crate) fn succeed(&mut self, earlier: &Self, reads: u32) {
        let history = earlier.history.after(Validation {
            elapsed: earlier.age(self.arrival.at).saturating_sub(self.arrival.age),
            reads,
            changed: self.status != earlier.status || !earlier.has_validators_of(&self.headers),
            unchanged_for: self.validators.unchanged_for(),
        });
        self.history = history.with_audience_of(&self.history);
    }

    /// This head, once a body that came without a length has ended.
    pub(crate) fn with_length(&self, length: u64) -> Self {
        let mut head = Self { length: Some(length), ..self.clone() };
        head.headers.insert(header::CONTENT_LENGTH, length.into());
        head
    }

    /// Whether this reply to `request` may be kept, and could ever be reused (RFC 9111, 3).
    pub(crate) fn is_storable(&self, request: &Request) -> bool {
        if self.is_checked {
            return checked::is_granted(self, request);
        }
        let answers_a_condition = matches!(self.status.as_u16(), ..200 | 304 | 412 | 416);
        let allowed = self.stated_lifetime.is_some() || self.may_be_guessed();
        // A client that gets an error in place of a 404 may give up, as apt does.
        let is_for_outages =
            request.rules.serve_offline && (self.length.is_some() || self.status.is_client_error());
        let is_useful = self.is_reusable(&request.rules) || is_for_outages;
        // An error may be due to a parameter that the key lacks.
        let is_for_the_key = request.target.is_none() || self.status.is_success();
        !answers_a_condition && allowed && is_useful && is_for_the_key && self.suits(request)
    }

    /// Whether this could answer another request while the origin is in reach.
    pub(crate) fn is_reusable(&self, rules: &Rules) -> bool {
        !self.lifetime(rules).is_zero() || self.has_validator() || self.invites_stale()
    }

    /// Whether this could have been stored for `request`, however old it is.
    ///
    /// The rule on `Authorization` runs both ways: unless the origin has marked a reply as one to
    /// share, it is neither taken from a request with credentials nor given to one.
    pub(crate) fn suits(&self, request: &Request) -> bool {
        if self.is_checked || request.rules.check_access {
            return checked::is_granted(self, request);
        }
        let Directives { private, public, must_revalidate, s_maxage, .. } = self.directives;
        // These two share a reply on the terms of its own lifetime, which may well be zero.
        let is_shared_for_a_time = must_revalidate || s_maxage.is_some();
        !(private || self.forbids_storing())
            && (!request.authorized
                || public
                || (is_shared_for_a_time && !request.rules.overrides()))
            && self.sharing(request) != Sharing::Never
            && (!self.sets_cookie || request.rules.store_set_cookie)
            // A redirect may add, drop or carry on the very parameters that the key lacks.
            && !(self.status.is_redirection() && request.target.is_some())
            && self.is_selected_by(request)
    }

    pub(super) fn is_selected_by(&self, request: &Request) -> bool {
        *self.name == *request.key.name()
            && self.is_restricted == request.rules.is_restricted
            && self
                .variant
                .as_ref()
                .is_some_and(|variant| variant.matches(&request.headers, &self.headers))
    }

    /// On what terms this may answer `request`, given for whom it was fetched.
    pub(crate) fn sharing(&self, request: &Request) -> Sharing {
        if self.is_anyones_for(request) || (self.is_checked && request.is_granted()) {
            return Sharing::Shared;
        }
        // Another user's tags are not passed on, and a copy for strangers would miss its purges.
        let would_lose_tags = !request.is_personal()
            && tags(&self.headers).next().is_some()
            && self.audience().is_another_user_than(request);
        let can_be_confirmed =
            self.has_validator() && self.validators.has_strong_etag() && !would_lose_tags;
        let cache = self.audience().cache_for(request);
        match Sharing::of(&self.directives, self.lifetime_between_users(), cache) {
            Sharing::IfConfirmed if !can_be_confirmed => Sharing::Never,
            terms => terms,
        }
    }

    /// Whether no rule on personal requests applies between this and `request`.
    pub(super) fn is_anyones_for(&self, request: &Request) -> bool {
        self.directives.public || self.audience().includes(request)
    }

    pub(crate) fn audience(&self) -> Audience {
        Audience::of(&self.history)
    }

    /// Whether the origin can be asked if this is still current.
    pub(crate) fn has_validator(&self) -> bool {
        self.validators.exist() && self.status == StatusCode::OK && !self.is_computed
    }

    /// Adds to `upstream` the conditions that ask whether this is current for `request`.
    pub(crate) fn add_conditions(&self, request: &Request, upstream: &mut HeaderMap) {
        for (name, value) in validators::conditions_for(&self.headers) {
            upstream.insert(name, value);
        }
        if self.sharing(request) == Sharing::IfConfirmed {
            upstream.remove(header::IF_MODIFIED_SINCE);
        }
    }

    /// Whether a 304 with these `headers` shows that `request` may have this.
    pub(crate) fn is_confirmed_by(&self, headers: &HeaderMap, request: &Request) -> bool {
        let is_exact = !headers.contains_key(header::ETAG) || self.has_validators_of(headers);
        self.validators.are_confirmed_by(headers)
            && !validators::are_from_two_places(&self.headers, headers)
            && (is_exact || self.sharing(request) == Sharing::Shared)
    }

    /// Whether parts from separate replies can be proved to belong to this very body.
    pub(crate) fn is_resumable(&self) -> bool {
        self.validators.are_strong() && self.has_validator() && self.length.is_some()
    }

    /// Whether `headers` carry this object's validators, be they weak or absent.
    pub(crate) fn has_validators_of(&self, headers: &HeaderMap) -> bool {
        validators::are_same(&self.headers, headers)
    }

    /// Whether neither the validators nor the lengths, where both are known, tell `other` from this.
    pub(crate) fn may_be_same_version(&self, other: &Self) -> bool {
        self.has_validators_of(&other.headers)
            && self.length.zip(other.length).is_none_or(|(ours, theirs)| ours == theirs)
    }

    /// Whether `other` is certain to have the same body, byte for byte.
    pub(crate) fn is_same_version(&self, other: &Self) -> bool {
        self.is_resumable()
            && other.is_resumable()
            && self.has_validators_of(&other.headers)
            && self.length == other.length
            && self.headers.get(header::CONTENT_ENCODING)
                == other.headers.get(header::CONTENT_ENCODING)
    }

    /// The share of all requests that the origin expects this object to get.
    pub(crate) fn popularity(&self) -> Option<Share> {
        self.headers.get("cloudlet-popularity")?.to_str().ok()?.parse().ok()
    }

    /// `must-understand` turns `no-store` into a fallback for those that do not (RFC 9111, 5.2.2.3).
    pub(super) fn forbids_storing(&self) -> bool {
        match self.directives.must_understand {
            true => self.status.canonical_reason().is_none(),
            false => self.directives.no_store,
        }
    }

    fn may_be_guessed(&self) -> bool {
        if self.is_computed {
            return self.status == StatusCode::OK;
        }
        self.directives.public || self.is_cacheable_by_default()
    }

    pub(super) fn is_cacheable_by_default(&self) -> bool {
        matches!(
            self.status.as_u16(),
            200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501
        )
    }
}
