//! A route's caching settings.

use std::{str::FromStr, time::Duration};

use super::{
    Estimator, History,
    settings::{Limit, Period, PostSize, RuleSetting, Syntax, declare_rules},
};
use crate::{ByteSize, ParseError, Share, Tariff};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// How long a route's objects stay fresh. No mode overrides `no-store`, `private` or `no-cache`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// As long as the origin says. If it does not say, an estimate from how often the object
    /// changes.
    #[default]
    Adaptive,
    /// RFC 9111 alone.
    Http,
    /// One TTL for everything.
    Fixed,
    /// Not at all: every request is validated.
    Poll,
    /// Until the object is purged.
    Push,
    /// Nothing is stored or collapsed: every request goes to the origin.
    Never,
}

impl Mode {
    /// The mode's name in the configuration.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Adaptive => "adaptive",
            Self::Http => "http",
            Self::Fixed => "fixed",
            Self::Poll => "poll",
            Self::Push => "push",
            Self::Never => "never",
        }
    }
}

impl FromStr for Mode {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut all =
            [Self::Adaptive, Self::Http, Self::Fixed, Self::Poll, Self::Push, Self::Never]
                .into_iter();
        let named = all.find(|mode| mode.as_str().eq_ignore_ascii_case(text));
        named.ok_or(ParseError("expected adaptive, http, fixed, poll, push or never"))
    }
}

declare_rules! {
    /// How long objects stay fresh.
    mode: Mode = Mode::default();
    setting consistency("MODE") as Mode,
    "How long objects stay fresh: adaptive, http, fixed, poll, push or never [default: adaptive]";

    /// The lifetime under [`Mode::Fixed`], and that of a cached POST whose reply states none.
    ttl: Duration = Duration::from_secs(60);
    setting ttl("TIME") as Period,
    "The lifetime under `fixed`, and of a cached POST whose reply states none [default: 60s]";

    /// The longest lifetime that is ever estimated.
    max_ttl: Duration = DAY;
    setting max_ttl("TIME") as Period,
    "The longest lifetime that is ever estimated [default: 1d]";

    /// How [`Mode::Adaptive`] turns an object's history into a lifetime.
    estimator: Estimator = Estimator::default();
    setting estimator("ESTIMATOR") as Estimator,
    "How `adaptive` estimates a lifetime: risk or average [default: risk]";

    /// For [`Estimator::Risk`], the greatest chance that a reply is out of date.
    stale_risk: Share = Share::new(0.01).expect("1% is a share");
    setting stale_risk("SHARE") as Share,
    "The accepted chance that a reply with an estimated lifetime is out of date [default: 1%]";

    /// Whether [`Mode::Adaptive`] also replaces a lifetime that the origin has stated.
    override_lifetime: bool = false;
    setting override_lifetime("BOOL") as bool,
    "Let `adaptive` replace the lifetimes that the origin states";

    /// For how long past its lifetime a copy may stand in for an origin that fails.
    stale_limit: Duration = DAY;
    setting stale_limit("TIME") as Limit,
    "How long past its lifetime a copy may stand in for a failing origin; 0 for never [default: 1d]";

    /// Whether any copy may stand in for an origin that is out of reach.
    serve_offline: bool = false;
    setting serve_offline("BOOL") as bool,
    "While the origin is out of reach, serve any stored copy that is not known to be purged";

    /// For how long a node that may be missing purges goes on trusting its copies.
    lease: Option<Duration> = None;
    setting lease("TIME") as Limit,
    "A node cut off from a member for this long validates before it serves [default: none]";

    /// The largest POST body whose result is cached. Without it, a POST is a change.
    cache_post: Option<ByteSize> = None;
    setting cache_post("SIZE") as PostSize,
    "Take POSTs for pure computations, and cache those with a body up to this size [default: 0]";

    /// Whether a reply with `Set-Cookie` may be stored and replayed.
    store_set_cookie: bool = false;
    setting store_set_cookie("BOOL") as bool,
    "Let a stored reply replay Set-Cookie to other clients";

    /// Whether `Set-Cookie` is taken off a reply that can be shared without it.
    drop_set_cookie: bool = false;
    setting drop_set_cookie("BOOL") as bool,
    "Take Set-Cookie off a reply that is otherwise cacheable, and store it";

    /// How long the origin may stay silent, if not as long as the [`Origin`](crate::Origin) lets any.
    origin_timeout: Option<Duration> = None;
    setting origin_timeout("TIME") as Period,
    "How long an origin may stay silent, before or within a reply [default: 30s]";

    /// Whether a download that is being stored goes on when all its clients have left.
    finish_downloads: bool = false;
    setting finish_downloads("BOOL") as bool,
    "Finish a download that its clients have left, as background work";

    /// Whether the origin decides for each request if its client may have the stored body.
    check_access: bool = false;
    setting check_access("BOOL") as bool,
    "Ask the origin for each request whether this client may have the stored body";

    /// For how long its leave holds for further requests with the very same credentials.
    remember_access: Option<Duration> = None;
    setting remember_access("TIME") as Limit,
    "With check-access, how long the origin's leave holds for the same credentials [default: 0]";

    /// Whether the route checks each client's token itself. Its copies are then shared among all
    /// who pass, and are given to no request by another route.
    is_restricted: bool = false;

    /// The provider's prices, if it has any.
    tariff: Option<Tariff> = None;
}

impl Rules {
    /// Whether a copy may outlast the lifetime that the origin has stated.
    pub(crate) fn overrides(&self) -> bool {
        matches!(self.mode, Mode::Fixed | Mode::Push)
            || (self.mode == Mode::Adaptive && self.override_lifetime)
    }

    /// How long a copy stays fresh, given the lifetime that the origin has `stated`, if any.
    pub fn lifetime(&self, stated: Option<Duration>, history: &History) -> Duration {
        let estimate = |seconds: f64| {
            Duration::try_from_secs_f64(seconds).unwrap_or_default().min(self.max_ttl)
        };
        match (self.mode, stated) {
            (Mode::Fixed, _) => self.ttl,
            (Mode::Poll | Mode::Never, _) => Duration::ZERO,
            (Mode::Push, _) => Duration::MAX,
            (Mode::Http, Some(stated)) => stated,
            (Mode::Http, None) => estimate(history.heuristic()),
            (Mode::Adaptive, Some(stated)) if !self.override_lifetime => stated,
            (Mode::Adaptive, _) => estimate(history.estimate(self.estimator, self.stale_risk)),
        }
    }
}
