//! The parts of URLs that routes are made of, and the checks that keep a request within its route.

use std::str::FromStr;

use cloudlet_http::punctuation;
use http::{HeaderValue, Uri, uri::Authority};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use tonic::Status;

use crate::{settings::Value, wire};

pub(super) const MAX_URL: usize = 16 * 1024;
pub(super) const CLIMBS: &str = "the path has a `..` segment";

const NOT_IN_PATHS: &AsciiSet = &CONTROLS.add(b' ').add(b'?').add(b'#').add(b'%');

/// Why a URL has no route.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum RouteError {
    #[error("no route matches this URL")]
    NoRoute,
    #[error("the URL is longer than 16 KiB")]
    TooLong,
    #[error("bad URL: {0}")]
    Malformed(&'static str),
}

impl From<RouteError> for Status {
    fn from(error: RouteError) -> Self {
        match error {
            RouteError::NoRoute => Self::failed_precondition(error.to_string()),
            RouteError::TooLong | RouteError::Malformed(_) => wire::invalid(error),
        }
    }
}

/// An origin, as scheme, host, port and base path, without a default port or a closing slash.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct OriginUrl(String);

impl OriginUrl {
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    /// Without the base path.
    pub(crate) fn root(&self) -> &str {
        self.0.match_indices('/').nth(2).map_or(&self.0, |(at, _)| &self.0[..at])
    }

    pub(crate) fn scheme(&self) -> &str {
        self.0.split(':').next().unwrap_or_default()
    }

    /// With the port, unless that is the default.
    pub(crate) fn host(&self) -> &str {
        self.root().rsplit('/').next().unwrap_or_default()
    }

    pub(crate) fn port(&self) -> &str {
        let stated = self.host()[without_port(self.host()).len()..].strip_prefix(':');
        stated.unwrap_or(if self.scheme() == "https" { "443" } else { "80" })
    }

    /// What follows this in `url`, if that lies below it.
    pub(crate) fn path_in<'a>(&self, url: &'a str) -> Option<&'a str> {
        below(url, &self.0)
    }
}

impl Value for OriginUrl {}

impl FromStr for OriginUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (root, uri) = split_url(text.trim())?;
        if text.contains(['?', '#']) || climbs(uri.path()) {
            return Err("an origin has no query, fragment or `..`");
        }
        Ok(Self(root + uri.path().trim_end_matches('/')))
    }
}

/// A host name in lower case, without a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Host(pub(super) String);

impl Value for Host {}

impl FromStr for Host {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bare = text.parse::<Authority>().is_ok_and(|a| a.host() == text) && !text.contains('*');
        let host = bare.then(|| Self(text.trim_end_matches('.').to_ascii_lowercase()));
        host.ok_or("expected a host name without scheme, port or wildcard, such as api.example.com")
    }
}

/// Whole path segments, without a closing slash.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Prefix(pub(super) String);

impl Value for Prefix {}

impl FromStr for Prefix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_path =
            text.starts_with('/') && text.parse::<Uri>().is_ok_and(|uri| uri.path() == text);
        let prefix = is_path.then(|| Self(text.trim_end_matches('/').into()));
        prefix.ok_or("expected a path such as /images")
    }
}

pub(super) fn check_target(target: &str) -> Result<(), RouteError> {
    match target {
        _ if target.len() > MAX_URL => Err(RouteError::TooLong),
        _ if !target.starts_with('/') => {
            Err(RouteError::Malformed("the path does not start with /"))
        }
        _ if climbs(target) => Err(RouteError::Malformed(CLIMBS)),
        _ => Ok(()),
    }
}

/// Whether an origin might read a segment of the path as `..`, and so leave the route's prefix.
pub(super) fn climbs(target: &str) -> bool {
    if !target.as_bytes().windows(2).any(|pair| matches!(pair, b".." | [b'%', _])) {
        return false;
    }
    let path = target.split('?').next().unwrap_or_default();
    let path =
        path.to_ascii_lowercase().replace("%2e", ".").replace("%2f", "/").replace("%5c", "/");
    path.split(['/', '\\']).any(|segment| segment.split(';').next() == Some(".."))
}

/// `url` as a lenient origin reads it, if that is not how it is spelt: with letters decoded, and
/// without `;parameters` and empty or `.` segments. Its path starts at `path_start`.
pub(super) fn as_origins_read(url: &str, path_start: usize) -> Option<String> {
    let path = url[path_start..].split('?').next().unwrap_or_default();
    let is_odd = |pair: &[u8]| matches!(pair, [_, b'%' | b';' | b'\\'] | [b'/', b'/' | b'.']);
    if !path.as_bytes().windows(2).any(is_odd) {
        return None;
    }
    // All but ASCII's letters and signs is encoded again, as a prefix would have it.
    let decoded = Vec::from_iter(percent_decode_str(path));
    let decoded = percent_encode(&decoded, NOT_IN_PATHS).to_string();
    let segments = decoded.split(['/', '\\']).filter_map(|segment| segment.split(';').next());
    let segments: Vec<_> = segments.filter(|&segment| !matches!(segment, "" | ".")).collect();
    let end = if decoded.ends_with('/') && !segments.is_empty() { "/" } else { "" };
    Some([&url[..path_start], "/", &segments.join("/"), end].concat())
}

/// What follows `prefix` in `target`, if the prefix ends where a segment does.
pub(super) fn below<'a>(target: &'a str, prefix: &str) -> Option<&'a str> {
    // Comparing with an empty string is slow with AVX-512, since its address is a dangling one.
    let rest = if prefix.is_empty() { Some(target) } else { target.strip_prefix(prefix) };
    rest.filter(|rest| rest.is_empty() || rest.starts_with(['/', '?']))
}

pub(super) fn target_of(uri: &Uri) -> String {
    let (mark, query) = uri.query().map_or(("", ""), |query| ("?", query));
    [uri.path(), mark, query].concat()
}

pub(crate) fn without_port(host: &str) -> &str {
    let colon = host.bytes().rposition(|byte| byte == b':');
    colon.filter(|_| !host.ends_with(']')).map_or(host, |at| &host[..at])
}

/// The scheme, host and port of `url`, in the one spelling that keys use.
pub(crate) fn root_of(url: &str) -> Option<String> {
    split_url(url).ok().map(|(root, _)| root)
}

/// The URL that a `location` names in the reply for the URL `base`, with its root as keys spell it.
pub(crate) fn located(location: &HeaderValue, base: &str) -> Option<String> {
    let reference = location.to_str().ok()?.split('#').next()?;
    let path = base.split('?').next()?;
    let root = &path[..path.match_indices('/').nth(2)?.0];
    let url = match reference.as_bytes() {
        [] => return None,
        [b'/', b'/', ..] => format!("{}:{reference}", root.split(':').next()?),
        [b'/', ..] => [root, reference].concat(),
        [b'?', ..] => [path, reference].concat(),
        _ if reference.split(['/', '?']).next()?.contains(':') => reference.into(),
        _ => {
            let mut folder = &path[..path.rfind('/')?];
            let mut rest = reference.trim_start_matches("./");
            while let Some(further) = rest.strip_prefix("../") {
                folder = &folder[..folder.rfind('/')?.max(root.len())];
                rest = further;
            }
            [folder, "/", rest].concat()
        }
    };
    let (root, uri) = split_url(&url).ok()?;
    Some(root + &target_of(&uri))
}

/// Parses a URL, and gives its scheme, host and port in the one spelling that keys use.
pub(super) fn split_url(url: &str) -> Result<(String, Uri), &'static str> {
    const EXPECTED: &str = "expected an http or https URL, such as https://api.example.com";
    let uri: Uri = punctuation::escaped(url).parse().map_err(|_| EXPECTED)?;
    let (scheme, default_port) = match uri.scheme_str() {
        Some("http") => ("http", 80),
        Some("https") => ("https", 443),
        _ => return Err(EXPECTED),
    };
    let authority =
        uri.authority().filter(|authority| !authority.host().is_empty()).ok_or(EXPECTED)?;
    let host = authority.host().to_ascii_lowercase();
    let root = match authority.port_u16() {
        _ if authority.as_str().contains('@') => {
            return Err("a user name or password cannot be part of it");
        }
        Some(port) if port != default_port => format!("{scheme}://{host}:{port}"),
        None if authority.as_str() != authority.host() => {
            return Err("the port is not a number up to 65535");
        }
        _ => format!("{scheme}://{host}"),
    };
    Ok((root, uri))
}
