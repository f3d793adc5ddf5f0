//! Usage rights: a route that serves only those with a token from the content provider.

mod fetch;
mod keys;

use std::{
    fmt,
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use arc_swap::ArcSwapOption;
use cloudlet_core::{Clock, Key};
use http::{HeaderMap, StatusCode, Uri, header};
use tonic::Status;

pub(crate) use self::fetch::{keep_keys, load_saved_keys};
use self::keys::{Grant, Keys};
use crate::{ConfigError, read_text};

/// In seconds, for a token from a clock that is a little ahead of the node's.
const EARLY_BY: f64 = 30.0;

/// What a route asks of a token.
pub(crate) struct Guard {
    /// Where the keys are fetched, unless they are from a file.
    url: Option<String>,
    keys: ArcSwapOption<Keys>,
    expected: Expected,
    /// A token has come that no key has signed, so the provider may have a new one.
    is_behind: AtomicBool,
}

#[derive(Debug)]
pub(crate) struct Expected {
    pub(crate) audience: Option<String>,
    pub(crate) issuer: Option<String>,
}

/// Why a request gets nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Denial {
    #[error("this route needs a token, as `Authorization: Bearer TOKEN`")]
    Missing,
    #[error("{0}")]
    Invalid(&'static str),
    #[error("none of the provider's keys has signed the token")]
    WrongKey,
    #[error("the token's scope does not cover this URL")]
    OutOfScope,
    #[error("the node has not been able to fetch the provider's keys")]
    NoKeys,
}

impl Guard {
    /// `source` is a file, or the URL of a JWK set.
    pub(crate) fn new(source: &Path, expected: Expected) -> Result<Self, ConfigError> {
        let failed = |cause| ConfigError::new(source.display(), cause);
        let url = source.to_str().filter(|source| source.contains("://"));
        let keys = match url {
            Some(url) if is_trustworthy(url) => None,
            Some(_) => return Err(failed("keys are fetched only over https, or from loopback")),
            None => Some(Keys::parse(&read_text(source)?, true).map_err(failed)?),
        };
        Ok(Self {
            url: url.map(String::from),
            keys: ArcSwapOption::from_pointee(keys),
            expected,
            is_behind: false.into(),
        })
    }

    pub(crate) fn admit(&self, key: &Key, headers: &HeaderMap) -> Result<(), Denial> {
        let given = headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.as_bytes().split_at_checked("Bearer ".len()));
        let (_, token) = given
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "))
            .ok_or(Denial::Missing)?;
        let now = Clock::start().now().as_millis() as f64 / 1e3;
        let verdict = self.keys.load().as_ref().ok_or(Denial::NoKeys)?.check(
            token.trim_ascii(),
            &self.expected,
            |grant| judge(grant, key, now),
        );
        if verdict == Err(Denial::WrongKey) {
            self.is_behind.store(true, Relaxed);
        }
        verdict
    }
}

fn judge(Grant { scope, exp, nbf }: &Grant, key: &Key, now: f64) -> Result<(), Denial> {
    let covers = |prefix: &str| {
        let url = if prefix.starts_with('/') { &key.url()[key.root().len()..] } else { key.url() };
        let ends_well =
            |rest: &str| prefix.ends_with('/') || rest.is_empty() || rest.starts_with(['/', '?']);
        // `https://` alone must not cover every host.
        url.strip_prefix(prefix).is_some_and(ends_well)
            && (prefix.starts_with('/') || prefix.len() >= key.root().len())
    };
    if now >= *exp {
        Err(Denial::Invalid("the token has expired"))
    } else if now + EARLY_BY < *nbf {
        Err(Denial::Invalid("the token is not valid yet"))
    } else {
        scope.split(' ').any(covers).then_some(()).ok_or(Denial::OutOfScope)
    }
}

fn is_trustworthy(url: &str) -> bool {
    let is_loopback = |host: &str| {
        host == "localhost"
            || host
                .trim_matches(['[', ']'])
                .parse()
                .is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
    };
    url.parse::<Uri>().is_ok_and(|url| match url.scheme_str() {
        Some("http") => url.host().is_some_and(is_loopback),
        scheme => scheme == Some("https"),
    })
}

impl Denial {
    /// The status, and the `WWW-Authenticate` of RFC 6750.
    pub(crate) fn for_http(self) -> (StatusCode, &'static str) {
        match self {
            Self::Missing => (StatusCode::UNAUTHORIZED, "Bearer"),
            Self::Invalid(_) | Self::WrongKey => {
                (StatusCode::UNAUTHORIZED, "Bearer error=\"invalid_token\"")
            }
            Self::OutOfScope => (StatusCode::FORBIDDEN, "Bearer error=\"insufficient_scope\""),
            Self::NoKeys => (StatusCode::SERVICE_UNAVAILABLE, "Bearer"),
        }
    }
}

impl From<Denial> for Status {
    fn from(denial: Denial) -> Self {
        match denial {
            Denial::OutOfScope => Self::permission_denied(denial.to_string()),
            Denial::NoKeys => Self::unavailable(denial.to_string()),
            _ => Self::unauthenticated(denial.to_string()),
        }
    }
}

impl fmt::Debug for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard").field("expected", &self.expected).finish_non_exhaustive()
    }
}
