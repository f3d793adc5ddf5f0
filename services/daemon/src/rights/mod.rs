//! Usage rights: a route that serves only those with a token from the content provider.

mod keys;

use std::{
    fmt, fs,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use arc_swap::ArcSwapOption;
use aws_lc_rs::digest::{SHA256, digest};
use cloudlet_core::{Clock, Key};
use http::{HeaderMap, StatusCode, Uri, header};
use tonic::Status;

use self::keys::{Grant, Keys};
use crate::{
    hex::hex,
    settings::{ConfigError, read_text},
};

/// In seconds, for a token from a clock that is a little ahead of the node's.
const EARLY_BY: f64 = 30.0;

/// What a route asks of a token.
pub(crate) struct TokenCheck {
    /// Where the keys are fetched, unless they are from a file.
    url: Option<String>,
    keys: ArcSwapOption<Keys>,
    expected: Expected,
    /// A token has come that no key has signed, so the provider may have a new one.
    saw_unknown_key: AtomicBool,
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

impl TokenCheck {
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
            saw_unknown_key: false.into(),
        })
    }

    /// Where the keys are fetched, unless they are from a file.
    pub(crate) fn keys_url(&self) -> Option<&str> {
        self.url.as_deref()
    }

    /// Whether there are no keys yet, or a token suggests that the provider has a new one.
    pub(crate) fn needs_keys(&self) -> bool {
        self.saw_unknown_key.load(Relaxed) || self.keys.load().is_none()
    }

    /// Takes the JWK set that has just been fetched.
    pub(crate) fn set_keys(&self, text: &str) -> Result<(), &'static str> {
        self.keys.store(Some(Keys::parse(text, false)?.into()));
        self.saw_unknown_key.store(false, Relaxed);
        Ok(())
    }

    /// Takes the JWK set that was fetched last, if the data folder has one.
    pub(crate) fn load_saved_keys(&self, data_dir: &Path) {
        if let Some(url) = &self.url
            && let Ok(text) = fs::read_to_string(saved_keys_path(data_dir, url))
        {
            self.keys.store(Keys::parse(&text, false).ok().map(Arc::new));
        }
    }

    /// Checks that `headers` have a valid token whose scope covers `key`.
    pub(crate) fn verify(&self, key: &Key, headers: &HeaderMap) -> Result<(), Denial> {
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
            |grant| check_grant(grant, key, now),
        );
        if verdict == Err(Denial::WrongKey) {
            self.saw_unknown_key.store(true, Relaxed);
        }
        verdict
    }
}

/// Where the JWK set from `url` is kept, for a restart while the provider is out of reach.
pub(crate) fn saved_keys_path(data_dir: &Path, url: &str) -> PathBuf {
    let hash = digest(&SHA256, url.as_bytes());
    data_dir.join(format!("token-keys-{}.json", hex(&hash.as_ref()[..16])))
}

fn check_grant(Grant { scope, exp, nbf }: &Grant, key: &Key, now: f64) -> Result<(), Denial> {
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
    pub(crate) fn http_status(self) -> StatusCode {
        match self {
            Self::Missing | Self::Invalid(_) | Self::WrongKey => StatusCode::UNAUTHORIZED,
            Self::OutOfScope => StatusCode::FORBIDDEN,
            Self::NoKeys => StatusCode::SERVICE_UNAVAILABLE,
        }
    }

    /// The `WWW-Authenticate` of RFC 6750.
    pub(crate) fn challenge(self) -> &'static str {
        match self {
            Self::Missing | Self::NoKeys => "Bearer",
            Self::Invalid(_) | Self::WrongKey => "Bearer error=\"invalid_token\"",
            Self::OutOfScope => "Bearer error=\"insufficient_scope\"",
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

impl fmt::Debug for TokenCheck {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenCheck").field("expected", &self.expected).finish_non_exhaustive()
    }
}
