//! When a stored reply may be used without asking the origin: while it is fresh, and stale if
//! there is a [`StaleReason`].

use std::time::Duration;

use cloudlet_http::{Directives, Seconds, personal::Sharing, tags, validators::FOUND_AT};

use super::{Audience, Head};
use crate::{Key, Mode, Purge, Request, Rules, Scope, Timestamp, types::StaleReason};

impl Head {
    pub(crate) fn age(&self, now: Timestamp) -> Duration {
        self.arrival.age.saturating_add(now.since(self.arrival.at))
    }

    pub(crate) fn lifetime(&self, rules: &Rules) -> Duration {
        let is_anyones = self.directives.public || !self.history.is_personal;
        self.lifetime_by_mode(rules).min(self.longest_if(is_anyones))
    }

    fn lifetime_for(&self, request: &Request) -> Duration {
        self.lifetime_by_mode(&request.rules).min(self.longest_for(request))
    }

    /// The longest lifetime that any mode may give this for `request`.
    pub(crate) fn longest_for(&self, request: &Request) -> Duration {
        self.longest_if(self.is_anyones_for(request))
    }

    /// Between users, no mode invents a lifetime or prolongs the origin's.
    fn longest_if(&self, is_anyones: bool) -> Duration {
        if is_anyones { Duration::MAX } else { self.lifetime_between_users().unwrap_or_default() }
    }

    /// Redirects may lead a user elsewhere than a stranger, whom they may have led to a login page.
    pub(super) fn lifetime_between_users(&self) -> Option<Duration> {
        self.stated_lifetime
            .filter(|_| self.directives.is_for_all() || !self.headers.contains_key(FOUND_AT))
    }

    fn lifetime_by_mode(&self, rules: &Rules) -> Duration {
        match (rules.mode, self.stated_lifetime) {
            _ if self.directives.no_cache || self.is_checked => Duration::ZERO,
            (Mode::Fixed | Mode::Push, stated) if !self.is_cacheable_by_default() => {
                stated.unwrap_or_default()
            }
            // Without a validator no change is ever seen, so there is nothing to adapt to.
            (Mode::Adaptive, Some(stated)) if !self.has_validator() => stated,
            (Mode::Adaptive | Mode::Http, None) if self.is_computed => rules.ttl,
            (_, stated) => rules.lifetime(stated, &self.history),
        }
    }

    /// Whether this may answer `request` without asking the origin (RFC 9111, 4.2).
    pub(crate) fn is_fresh(&self, request: &Request, now: Timestamp) -> bool {
        if self.is_checked {
            return request.is_granted();
        }
        let margin = request.directives.min_fresh.unwrap_or_default().duration();
        self.is_young_enough(request, now)
            && self.age(now).saturating_add(margin) < self.lifetime_for(request)
    }

    /// Whether the origin must see `request` itself, however lately it has sent this. An estimate
    /// of zero says no such thing.
    pub(crate) fn is_validated_for_each(&self, request: &Request) -> bool {
        let rules = &request.rules;
        let is_estimate = rules.mode != Mode::Poll && self.stated_lifetime.is_none();
        self.directives.no_cache
            || self.sharing(request) != Sharing::Shared
            || !self.is_reusable(rules)
            || (!is_estimate && self.lifetime(rules).is_zero())
    }

    /// Whether this may answer `request` although it is not fresh.
    pub(crate) fn may_serve_stale(
        &self,
        reason: StaleReason,
        request: &Request,
        now: Timestamp,
    ) -> bool {
        let told = &self.directives;
        let asked = &request.directives;
        let rules = &request.rules;
        if told.no_cache
            || told.must_revalidate
            || told.proxy_revalidate
            || self.sharing(request) != Sharing::Shared
        {
            return false;
        }
        // `s-maxage` implies `proxy-revalidate`, which only the origin itself can lift.
        let unless_shared = |time: Option<Duration>| time.filter(|_| told.s_maxage.is_none());
        let time = |seconds: Option<Seconds>| seconds.map(Seconds::duration);
        let if_error = time(told.stale_if_error).max(unless_shared(time(asked.stale_if_error)));
        let limited = |time: Option<Duration>| time.map(|time| time.min(rules.stale_limit));
        let allowance = match reason {
            StaleReason::Revalidating => time(told.stale_while_revalidate),
            StaleReason::Accepted => unless_shared(time(asked.max_stale)),
            StaleReason::Disconnected | StaleReason::Overloaded => {
                limited(if_error.or(unless_shared(Some(Duration::MAX))))
            }
            StaleReason::ServerError => limited(if_error),
        };
        let client_agrees = (reason.is_failure() && asked.stale_if_error.is_some())
            || (self.is_young_enough(request, now) && !asked.rules_out_stale());
        let overdue = self.overdue(request, now);
        rules.mode != Mode::Poll
            && self.is_reusable(rules)
            && client_agrees
            && allowance.is_some_and(|time| overdue < time)
    }

    /// Whether `serve-offline` covers `request`. It sets aside all that keeps a copy current, and
    /// nothing by which the origin decides who may have one.
    pub(crate) fn may_serve_offline(&self, request: &Request) -> bool {
        // `public, no-cache` is how an origin shares a body and still checks each user's login.
        let is_open = self.sharing(request) == Sharing::Shared
            && !(self.directives.must_revalidate || self.directives.proxy_revalidate)
            && !self.is_validated_for_each(request);
        match self.audience() {
            Audience::Strangers => true,
            Audience::Address(id) if id == request.client_id() => true,
            // A child site has a user's copy under the id of whoever asked, who may be a stranger.
            Audience::User(id) if id == request.client_id() && request.is_personal() => true,
            Audience::Address(_) => is_open,
            Audience::User(_) | Audience::SomeUser | Audience::Unknown => {
                is_open && self.directives.public
            }
        }
    }

    pub(crate) fn overdue(&self, request: &Request, now: Timestamp) -> Duration {
        self.age(now).saturating_sub(self.lifetime_for(request))
    }

    /// When this expires, unless it never does.
    pub(crate) fn expiry(&self, rules: &Rules) -> Option<Timestamp> {
        self.arrival.at.after(self.lifetime(rules).saturating_sub(self.arrival.age))
    }

    /// When this expires, if no validator could renew it then.
    pub(crate) fn useless_from(&self, rules: &Rules) -> Option<Timestamp> {
        self.expiry(rules).filter(|_| !self.has_validator())
    }

    /// The purge that other copies of this need, now that the origin has answered `request` with
    /// `news`. Those that have expired will find out for themselves.
    pub(crate) fn outdated_by(
        &self,
        news: &Self,
        request: &Request,
        now: Timestamp,
    ) -> Option<Purge> {
        // Any other status may be about the request alone.
        let is_about_the_object = matches!(news.status.as_u16(), 200 | 404 | 410);
        if !is_about_the_object
            || self.is_computed
            // One user's reply says nothing about the copy for others.
            || !(news.is_anyones_for(request) || self.sharing(request) == Sharing::Shared)
            || self.age(now) >= self.lifetime(&request.rules)
        {
            return None;
        }
        let is_same = news.status == self.status
            && self.has_validators_of(&news.headers)
            && news.length.is_none_or(|length| self.length == Some(length));
        let is_retagged = tags(&self.headers).ne(tags(&news.headers));
        let purge = Purge::new(Scope::Url, Key::url_in(&self.name)).ok()?;
        let purge = purge.soft(is_same && self.has_validator());
        // Without a validator it may have changed unseen, which matters to a client that has asked.
        let may_differ = !self.has_validator() && !request.is_refresh();
        (!is_same || is_retagged || may_differ).then_some(purge)
    }

    /// Whether the origin has asked for this to be kept past its lifetime.
    pub(super) fn invites_stale(&self) -> bool {
        let Directives { stale_while_revalidate, stale_if_error, no_cache, .. } = self.directives;
        !no_cache && stale_while_revalidate.or(stale_if_error).is_some()
    }

    fn is_young_enough(&self, request: &Request, now: Timestamp) -> bool {
        let asked = &request.directives;
        // A copy from the future was stored before the clock was set back. Its age is unknown.
        self.arrival.at <= now
            && !asked.demands_validation()
            && asked.max_age.is_none_or(|limit| self.age(now) <= limit.duration())
    }
}
