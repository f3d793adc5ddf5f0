//! Maps what a client asks for to an origin URL. What no route covers is refused.

mod purges;
mod tiers;

use std::{cmp::Reverse, str::FromStr, sync::Arc};

use cloudlet_core::{Key, Rules, Tariff};
use http::{HeaderMap, Uri, uri::Authority};

use crate::rights::{Denial, Guard};

const MAX_URL: usize = 16 * 1024;

/// Why a request is not served.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("no route matches this URL")]
    NoRoute,
    #[error("the URL is longer than 16 KiB")]
    TooLong,
    #[error("bad URL: {0}")]
    Malformed(&'static str),
}

/// An origin, as scheme, host, port and base path, without a default port or a closing slash.
#[derive(Clone, Debug)]
pub(crate) struct OriginUrl(String);

impl OriginUrl {
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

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
pub(crate) struct Host(String);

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
pub(crate) struct Prefix(String);

impl FromStr for Prefix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_path =
            text.starts_with('/') && text.parse::<Uri>().is_ok_and(|uri| uri.path() == text);
        let prefix = is_path.then(|| Self(text.trim_end_matches('/').into()));
        prefix.ok_or("expected a path such as /images")
    }
}

#[derive(Debug)]
pub(crate) struct Route {
    pub(crate) host: Option<Host>,
    pub(crate) prefix: Prefix,
    pub(crate) strip_prefix: bool,
    pub(crate) origin: OriginUrl,
    pub(crate) rules: Rules,
    pub(crate) guard: Option<Arc<Guard>>,
}

impl Route {
    /// For every host and path.
    pub(crate) fn new(origin: OriginUrl, rules: Rules) -> Self {
        Self {
            host: None,
            prefix: Prefix::default(),
            strip_prefix: false,
            origin,
            rules,
            guard: None,
        }
    }

    /// What the ledger calls it.
    pub(crate) fn name(&self) -> String {
        let prefix = if self.prefix.0.is_empty() { "/" } else { &self.prefix.0 };
        [self.host.as_ref().map_or("", |host| &host.0), prefix].concat()
    }

    /// Checks the client's token, if the route needs one.
    pub(crate) fn admit(&self, key: &Key, headers: &HeaderMap) -> Result<(), Denial> {
        self.guard.as_ref().map_or(Ok(()), |guard| guard.admit(key, headers))
    }

    fn map(&self, target: &str) -> Option<(Key, &Self)> {
        let rest = below(target, &self.prefix.0)?;
        let path = if self.strip_prefix { rest } else { target };
        let slash = if path.starts_with('/') { "" } else { "/" };
        Some((Key::new([&self.origin.0, slash, path].concat()), self))
    }

    /// How much of `url` this route accounts for, if it can lead there.
    fn leads_to(&self, url: &str) -> Option<usize> {
        let path = below(url, &self.origin.0)?;
        let rest = if self.strip_prefix { path } else { below(path, &self.prefix.0)? };
        Some(url.len() - rest.len())
    }

    fn is_for(&self, host: &str) -> bool {
        self.host
            .as_ref()
            .is_some_and(|ours| ours.0.eq_ignore_ascii_case(host.trim_end_matches('.')))
    }
}

/// The routes, most specific first: those with a host, and among equals the longest prefix.
#[derive(Debug, Default)]
pub(crate) struct Routes {
    all: Vec<Route>,
    /// The proxies of the child sites that this node may fetch from.
    pub(crate) children: Vec<OriginUrl>,
    /// This site's proxy, as its parent knows it.
    pub(crate) child_url: Option<OriginUrl>,
}

impl Routes {
    /// False if the route could never match, because another has the same host and prefix.
    pub(crate) fn add(&mut self, route: Route) -> bool {
        if self.all.iter().any(|other| other.host == route.host && other.prefix == route.prefix) {
            return false;
        }
        self.all.push(route);
        self.all.sort_by_key(|route| (route.host.is_none(), Reverse(route.prefix.0.len())));
        let tariffs: Vec<_> = self.all.iter().filter_map(|route| route.rules.tariff).collect();
        for tariff in self.all.iter_mut().filter_map(|route| route.rules.tariff.as_mut()) {
            *tariff = tariffs.iter().fold(*tariff, Tariff::beside);
        }
        true
    }

    /// Sets the route for all that matches no other.
    pub(crate) fn set_default(&mut self, route: Route) {
        self.all.retain(|route| route.host.is_some() || !route.prefix.0.is_empty());
        self.add(route);
    }

    pub(crate) fn guards(&self) -> impl Iterator<Item = &Guard> {
        self.all.iter().filter_map(|route| route.guard.as_deref())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// Routes a request to the reverse proxy, by its host and its path with query.
    pub(crate) fn for_request(
        &self,
        host: Option<&str>,
        target: &str,
    ) -> Result<(Key, &Route), Refusal> {
        check(target)?;
        let host = host.map(without_port).unwrap_or_default();
        let mut routes = self.all.iter().filter(|route| route.host.is_none() || route.is_for(host));
        routes.find_map(|route| route.map(target)).ok_or(Refusal::NoRoute)
    }

    /// Routes the URL that an app would otherwise fetch itself: one at a route's host, or at its
    /// origin. A route without a host does not stand in for every host here, as it does for the
    /// proxy: the app would get some other server's content.
    pub(crate) fn for_url(&self, url: &str) -> Result<(Key, &Route), Refusal> {
        if url.len() > MAX_URL {
            return Err(Refusal::TooLong);
        }
        let (root, uri) = split_url(url).map_err(Refusal::Malformed)?;
        let url = [root.as_str(), &target_of(&uri)].concat();
        let target = &url[root.len()..];
        check(target)?;
        let mut by_host =
            self.all.iter().filter(|route| route.is_for(uri.host().unwrap_or_default()));
        match (self.leading_to(&url), by_host.find_map(|route| route.map(target))) {
            (Some(route), _) => Ok((Key::new(url), route)),
            (None, mapped) => mapped.ok_or(Refusal::NoRoute),
        }
    }

    /// Checks that a route leads to the origin URL that a peer has sent.
    pub(crate) fn for_key(&self, url: String) -> Result<Key, Refusal> {
        if climbs(&url) {
            return Err(Refusal::Malformed(CLIMBS));
        }
        self.rules_for(&url).map(|_| Key::new(url)).ok_or(Refusal::NoRoute)
    }

    /// The rules of the route that leads to an origin URL.
    pub(crate) fn rules_for(&self, url: &str) -> Option<Rules> {
        self.leading_to(url).map(|route| route.rules)
    }

    /// The route that a download of an origin URL is booked to. Among equals, it is one with prices.
    pub(crate) fn billing(&self, url: &str) -> Option<&Route> {
        let best = self.leading_to(url)?;
        let is_equal = |route: &&Route| route.leads_to(url) == best.leads_to(url);
        self.all.iter().filter(is_equal).find(|route| route.rules.tariff.is_some()).or(Some(best))
    }

    /// The route that accounts for most of an origin URL.
    pub(crate) fn leading_to(&self, url: &str) -> Option<&Route> {
        let matches = self.all.iter().filter_map(|route| Some((route.leads_to(url)?, route)));
        matches.min_by_key(|&(matched, _)| Reverse(matched)).map(|(_, route)| route)
    }
}

const CLIMBS: &str = "the path has a `..` segment";

fn check(target: &str) -> Result<(), Refusal> {
    match target {
        _ if target.len() > MAX_URL => Err(Refusal::TooLong),
        _ if !target.starts_with('/') => Err(Refusal::Malformed("the path does not start with /")),
        _ if climbs(target) => Err(Refusal::Malformed(CLIMBS)),
        _ => Ok(()),
    }
}

/// Whether an origin might read a segment of the path as `..`, and so leave the route's prefix.
fn climbs(target: &str) -> bool {
    if !target.as_bytes().windows(2).any(|pair| matches!(pair, b".." | [b'%', _])) {
        return false;
    }
    let path = target.split('?').next().unwrap_or_default();
    let path =
        path.to_ascii_lowercase().replace("%2e", ".").replace("%2f", "/").replace("%5c", "/");
    path.split(['/', '\\']).any(|segment| segment.split(';').next() == Some(".."))
}

/// What follows `prefix` in `target`, if the prefix ends where a segment does.
fn below<'a>(target: &'a str, prefix: &str) -> Option<&'a str> {
    target.strip_prefix(prefix).filter(|rest| rest.is_empty() || rest.starts_with(['/', '?']))
}

fn target_of(uri: &Uri) -> String {
    let (mark, query) = uri.query().map_or(("", ""), |query| ("?", query));
    [uri.path(), mark, query].concat()
}

fn without_port(host: &str) -> &str {
    host.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).map_or(host, |(host, _)| host)
}

/// Parses a URL, and gives its scheme, host and port in the one spelling that keys use.
fn split_url(url: &str) -> Result<(String, Uri), &'static str> {
    const EXPECTED: &str = "expected an http or https URL, such as https://api.example.com";
    let uri: Uri = url.parse().map_err(|_| EXPECTED)?;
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

#[cfg(test)]
mod tests {
    use super::*;

    pub(super) fn routes() -> Routes {
        let mut routes = Routes::default();
        for (host, prefix, strip_prefix, origin) in [
            (None, "/img/", false, "http://cdn:80/base/"),
            (None, "/img/raw", true, "http://raw"),
            (Some("API.example.com"), "/v1", false, "https://backend:8443"),
        ] {
            let (host, prefix) = (host.map(|host| host.parse().unwrap()), prefix.parse().unwrap());
            let (origin, rules) = (origin.parse().unwrap(), Rules::default());
            assert!(routes.add(Route { host, prefix, strip_prefix, ..Route::new(origin, rules) }));
        }
        routes
    }

    fn url(routed: Result<(Key, &Route), Refusal>) -> Option<String> {
        routed.ok().map(|(key, _)| key.url().to_owned())
    }

    #[test]
    fn a_request_takes_the_most_specific_route() {
        for (host, target, origin_url) in [
            ("any", "/img/a?b=..", Some("http://cdn/base/img/a?b=..")),
            ("any", "/img/raw/a", Some("http://raw/a")),
            ("any", "/img/raw?a", Some("http://raw/?a")),
            ("api.example.COM.:7070", "/v1/a", Some("https://backend:8443/v1/a")),
            ("other.example.com", "/v1/a", None),
            ("any", "/imgs", None),
        ] {
            assert_eq!(url(routes().for_request(Some(host), target)).as_deref(), origin_url);
        }
    }

    #[test]
    fn a_url_is_served_only_at_a_routes_host_or_origin() {
        for (asked, origin_url) in [
            ("HTTP://CDN:80/base/img/a#top", Some("http://cdn/base/img/a")),
            ("https://api.example.com/v1?a", Some("https://backend:8443/v1?a")),
            ("http://raw", Some("http://raw/")),
            ("http://cdn/base/secret", None),
            ("http://elsewhere/img/a", None),
            ("http://raw.example.com/", None),
            ("http://raw:81/", None),
            ("http://raw:99999/", None),
            ("http://raw@elsewhere/", None),
            ("raw/a", None),
        ] {
            assert_eq!(url(routes().for_url(asked)).as_deref(), origin_url, "{asked}");
        }
    }

    #[test]
    fn no_spelling_of_dot_dot_leaves_a_prefix() {
        for path in ["/..", "/../a", "/%2e%2E/a", "/..%2fa", "/.%2e%5ca", "/..;x/a", "/a\\..\\.."] {
            let refused = Some(Refusal::Malformed(CLIMBS));
            assert_eq!(routes().for_request(None, &format!("/img{path}")).err(), refused);
            assert_eq!(routes().for_key(format!("http://raw{path}")).err(), refused);
        }
        assert!(routes().for_request(None, "/img/a..b/..c").is_ok());
    }
}
