//! Maps what a client asks for to an origin URL. What no route covers is refused.

mod backup;
mod header_edits;
mod matcher;
mod name;
mod partition;
mod pattern;
mod purges;
mod query;
mod redirect_host;
mod route;
mod settings;
mod tiers;
mod url;

use std::{cmp::Reverse, collections::BTreeSet, path::Path, sync::Arc};

use arc_swap::ArcSwap;
use cloudlet_core::{Key, Rules, Tariff};
use http::HeaderValue;

pub(crate) use self::{
    backup::Backup,
    matcher::Matcher,
    name::PublicName,
    pattern::{Glob, Suffix},
    query::key_tag,
    redirect_host::RedirectHost,
    route::{Fault, Route},
    settings::RouteSettings,
    tiers::Tiers,
    url::{OriginUrl, RouteError, located, root_of, without_port},
};
use self::{
    purges::PurgeUrls,
    url::{CLIMBS, MAX_URL, as_origins_read, check_target, climbs, split_url, target_of},
};
use crate::rights::TokenCheck;

/// The routes that are in force. A reload replaces them as a whole.
pub(crate) type LiveRoutes = Arc<ArcSwap<Routes>>;

/// The routes: those with a host first, then the longest prefix, then as in the config file.
#[derive(Debug, Default)]
pub(crate) struct Routes {
    all: Vec<Arc<Route>>,
    pub(crate) tiers: Tiers,
}

impl Routes {
    /// False if the route could never match, because an earlier one takes all its requests.
    pub(crate) fn add(&mut self, route: Route) -> bool {
        if self.all.iter().any(|other| other.matcher.shadows(&route.matcher)) {
            return false;
        }
        self.all.push(route.into());
        self.all.sort_by_key(|route| route.matcher.order());
        let tariffs: Vec<_> =
            self.all.iter().filter_map(|route| route.settings.rules.tariff).collect();
        // No request has a route yet, so none is shared.
        let routes = self.all.iter_mut().filter_map(Arc::get_mut);
        for tariff in routes.filter_map(|route| route.settings.rules.tariff.as_mut()) {
            *tariff = tariffs.iter().fold(*tariff, Tariff::beside);
        }
        true
    }

    /// Sets the route for all that matches no other.
    pub(crate) fn set_default(&mut self, route: Route) {
        self.all.retain(|other| !route.matcher.shadows(&other.matcher));
        self.add(route);
    }

    pub(crate) fn token_checks(&self) -> impl Iterator<Item = &TokenCheck> {
        self.all.iter().filter_map(|route| route.token_check.as_ref())
    }

    /// What the operator should know about settings that are valid, but give something away.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let of_route = |route: &Arc<Route>| {
            Some(format!("route {}: {}", route.name(), route.query.as_ref()?.warning()?))
        };
        self.all.iter().filter_map(of_route).collect()
    }

    /// Gives each route the token keys that were last fetched for it.
    pub(crate) fn load_saved_keys(&self, data_dir: &Path) {
        self.token_checks().for_each(|check| check.load_saved_keys(data_dir));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// Routes a request to the reverse proxy, by its host and its path with query.
    pub(crate) fn for_request(
        &self,
        host: Option<&str>,
        target: &str,
    ) -> Result<(Key, &Arc<Route>), RouteError> {
        check_target(target)?;
        let host = host.map(without_port).unwrap_or_default();
        let takes_host = |route: &Route| route.matcher.host.is_none() || route.is_for(host);
        let route = self.taking(target, takes_host).ok_or(RouteError::NoRoute)?;
        let meant = as_origins_read(target, 0).and_then(|path| self.taking(&path, takes_host));
        Ok((route.map(target), unless_evaded(route, meant)?))
    }

    /// Routes the URL that an app would otherwise fetch itself: one at a route's host, or at its
    /// origin. A route without a host does not stand in for every host here, as it does for the
    /// proxy: the app would get some other server's content.
    pub(crate) fn for_url(&self, url: &str) -> Result<(Key, &Arc<Route>), RouteError> {
        if url.len() > MAX_URL {
            return Err(RouteError::TooLong);
        }
        let (root, uri) = split_url(url).map_err(RouteError::Malformed)?;
        let url = [root.as_str(), &target_of(&uri)].concat();
        let target = &url[root.len()..];
        check_target(target)?;
        if let Some(route) = self.leading_to(&url, |_| true) {
            let meant =
                as_origins_read(&url, root.len()).and_then(|url| self.leading_to(&url, |_| true));
            return Ok((Key::new(url), unless_evaded(route, meant)?));
        }
        let routed = self.for_request(uri.host(), target)?;
        Some(routed).filter(|(_, route)| route.matcher.host.is_some()).ok_or(RouteError::NoRoute)
    }

    /// Prefixes that cover every URL which [`Self::for_url`] serves, sorted and each once. One that
    /// starts with `//` is for any scheme and port.
    pub(crate) fn served_prefixes(&self) -> BTreeSet<String> {
        let at_hosts = self.all.iter().filter_map(|route| {
            let Matcher { host, prefix, .. } = &route.matcher;
            Some(format!("//{}{}", host.as_ref()?.0, prefix.0))
        });
        self.all.iter().map(|route| route.base()).chain(at_hosts).collect()
    }

    /// Whether a client of the proxy could get `key` by this very `route`, asking for a path.
    pub(crate) fn is_reached_by_path(&self, key: &Key, route: &Route) -> bool {
        let host = route.matcher.host.as_ref().map(|host| &*host.0);
        let found = route.path_to(key.url()).and_then(|path| self.for_request(host, &path).ok());
        found.is_some_and(|(_, found)| std::ptr::eq(&**found, route))
    }

    /// Checks that a route leads to the key that a peer has sent.
    pub(crate) fn check_key(&self, key: Key) -> Result<Key, RouteError> {
        if climbs(key.url()) {
            return Err(RouteError::Malformed(CLIMBS));
        }
        self.for_key(&key).map(|_| key).ok_or(RouteError::NoRoute)
    }

    /// A route that makes `key`. If there are several, they all ask the origin alike.
    pub(crate) fn for_key(&self, key: &Key) -> Option<&Arc<Route>> {
        self.leading_to(key.url(), |route| route.has_partition_of(key))
    }

    /// An origin URL, without the parameters that the route which leads to it ignores.
    pub(crate) fn key_url(&self, url: String) -> String {
        self.leading_to(&url, |_| true).and_then(|route| route.without_ignored(&url)).unwrap_or(url)
    }

    /// The rules of the route that leads to an origin URL.
    pub(crate) fn rules_for(&self, url: &str) -> Option<Rules> {
        self.leading_to(url, |_| true).map(|route| route.settings.rules)
    }

    /// The path by which a client of the route `from` gets the origin URL `url` at the same host.
    pub(crate) fn path_to(&self, url: &str, from: &Route, host: Option<&str>) -> Option<String> {
        let routes = [from].into_iter().chain(self.all.iter().map(Arc::as_ref));
        let leads_there = |path: &String| {
            self.for_request(host, path).is_ok_and(|(key, _)| is_same_url(key.url(), url))
        };
        routes.filter_map(|route| route.path_to(url)).find(leads_there)
    }

    /// The name under which the ledger books an origin URL. It is empty if no route leads there.
    pub(crate) fn account_for(&self, url: &str) -> String {
        self.billed_route(url).map(|route| route.name()).unwrap_or_default()
    }

    /// The prices of an origin URL.
    pub(crate) fn tariff_for(&self, url: &str) -> Option<Tariff> {
        self.billed_route(url)?.settings.rules.tariff
    }

    pub(crate) fn purge_urls(&self) -> PurgeUrls<'_> {
        PurgeUrls::new(&self.all)
    }

    /// What `Location` or `Content-Location` names in the reply for `key`, if the same origin has it.
    pub(crate) fn named_by(&self, location: &HeaderValue, key: &Key) -> Option<Key> {
        let url = located(location, key.url())?;
        let root = key.root();
        let (named, route) = self.for_url(&url).ok().filter(|(named, _)| named.root() == root)?;
        Some(route.without_ignored(named.url()).map_or(named, Key::new))
    }

    /// If several routes match an origin URL equally well, it is billed to one that has prices.
    fn billed_route(&self, url: &str) -> Option<&Arc<Route>> {
        let best = self.leading_to(url, |_| true)?;
        let is_equal = |route: &&Arc<Route>| route.leads_to(url) == best.leads_to(url);
        self.all
            .iter()
            .filter(is_equal)
            .find(|route| route.settings.rules.tariff.is_some())
            .or(Some(best))
    }

    /// Of the routes that `may_be` it, the most specific one for a path with its query.
    fn taking(&self, target: &str, may_be: impl Fn(&Route) -> bool) -> Option<&Arc<Route>> {
        let routes = self.all.iter().filter(|route| may_be(route));
        let matches = routes.filter_map(|route| Some((route.matcher.fit(target)?, route)));
        let best = matches.min_by_key(|&(fit, route)| (route.matcher.host.is_none(), Reverse(fit)));
        best.map(|(_, route)| route)
    }

    /// Of the routes that `may_be` it, the one that matches most of an origin URL.
    fn leading_to(&self, url: &str, may_be: impl Fn(&Route) -> bool) -> Option<&Arc<Route>> {
        let routes = self.all.iter().filter(|route| may_be(route));
        let matches = routes.filter_map(|route| Some((route.leads_to(url)?, route)));
        matches.min_by_key(|&(matched, _)| Reverse(matched)).map(|(_, route)| route)
    }
}

/// A route's base is reached with a closing slash, whether or not the client has sent one.
fn is_same_url(mapped: &str, url: &str) -> bool {
    let (path, query) = url.split_at(url.find('?').unwrap_or(url.len()));
    mapped == url || mapped == [path, "/", query].concat()
}

/// Refuses a path that takes `route` only by its spelling, while the origin would read it as one
/// that is `meant` for a stricter route.
fn unless_evaded<'a>(
    route: &'a Arc<Route>,
    meant: Option<&Arc<Route>>,
) -> Result<&'a Arc<Route>, RouteError> {
    match meant.is_some_and(|meant| meant.is_stricter_than(route)) {
        true => Err(RouteError::Malformed("the path is an odd spelling of one on another route")),
        false => Ok(route),
    }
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
            let host = host.map(|host| host.parse().unwrap());
            let prefix = prefix.parse().unwrap();
            let matcher = Matcher { host, prefix, strip_prefix, globs: Vec::new() };
            let route = Route::new(matcher, origin.parse().unwrap(), None, Default::default());
            assert!(routes.add(route.unwrap()));
        }
        routes
    }

    fn url(routed: Result<(Key, &Arc<Route>), RouteError>) -> Option<String> {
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
            let refused = Some(RouteError::Malformed(CLIMBS));
            assert_eq!(routes().for_request(None, &format!("/img{path}")).err(), refused);
            assert_eq!(routes().check_key(Key::new(format!("http://raw{path}"))).err(), refused);
        }
        assert!(routes().for_request(None, "/img/a..b/..c").is_ok());
    }

    #[test]
    fn a_location_counts_only_at_the_same_origin() {
        for (location, url) in [
            ("/b#c", Some("http://raw/b")),
            ("./b", Some("http://raw/dir/b")),
            ("../../b", Some("http://raw/b")),
            ("?b", Some("http://raw/dir/a?b")),
            ("//raw/b", Some("http://raw/b")),
            ("http://RAW:80/b", Some("http://raw/b")),
            ("http://cdn/base/img/a", None),
        ] {
            let key = Key::new("http://raw/dir/a?q=/x");
            let named = routes().named_by(&HeaderValue::from_static(location), &key);
            assert_eq!(named.as_ref().map(Key::url), url, "{location}");
        }
    }
}
