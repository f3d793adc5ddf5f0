//! A route's caching settings.

use std::{str::FromStr, time::Duration};

use super::{Estimator, History};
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
        }
    }
}

impl FromStr for Mode {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut all = [Self::Adaptive, Self::Http, Self::Fixed, Self::Poll, Self::Push].into_iter();
        let named = all.find(|mode| mode.as_str().eq_ignore_ascii_case(text));
        named.ok_or(ParseError("expected adaptive, http, fixed, poll or push"))
    }
}

/// A route's caching settings.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Rules {
    /// How long objects stay fresh.
    pub mode: Mode,
    /// The lifetime under [`Mode::Fixed`], and that of a cached POST whose reply states none.
    pub ttl: Duration,
    /// The longest lifetime that is ever estimated.
    pub max_ttl: Duration,
    /// How [`Mode::Adaptive`] turns an object's history into a lifetime.
    pub estimator: Estimator,
    /// For [`Estimator::Risk`], the greatest chance that a reply is out of date.
    pub stale_risk: Share,
    /// Whether [`Mode::Adaptive`] also replaces a lifetime that the origin has stated.
    pub override_lifetime: bool,
    /// For how long past its lifetime a copy may stand in for an origin that fails.
    pub stale_limit: Duration,
    /// For how long a node that may be missing purges goes on trusting its copies.
    pub lease: Option<Duration>,
    /// The largest POST body whose result is cached. Without it, a POST is a change.
    pub cache_post: Option<ByteSize>,
    /// Whether a reply with `Set-Cookie` may be stored and replayed.
    pub store_set_cookie: bool,
    /// Whether the route checks each client's token itself. Its copies are then shared among all
    /// who pass, and are given to no request by another route.
    pub is_restricted: bool,
    /// The provider's prices, if it has any.
    pub tariff: Option<Tariff>,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            mode: Mode::default(),
            ttl: Duration::from_secs(60),
            max_ttl: DAY,
            estimator: Estimator::default(),
            stale_risk: Share::new(0.01).expect("1% is a share"),
            override_lifetime: false,
            stale_limit: DAY,
            lease: None,
            cache_post: None,
            store_set_cookie: false,
            is_restricted: false,
            tariff: None,
        }
    }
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
            (Mode::Poll, _) => Duration::ZERO,
            (Mode::Push, _) => Duration::MAX,
            (Mode::Http, Some(stated)) => stated,
            (Mode::Http, None) => estimate(history.heuristic()),
            (Mode::Adaptive, Some(stated)) if !self.override_lifetime => stated,
            (Mode::Adaptive, _) => estimate(history.estimate(self.estimator, self.stale_risk)),
        }
    }
}
