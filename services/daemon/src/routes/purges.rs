//! Translates purges between the URLs that people and apps use, and the origin URLs in keys.

use std::sync::Arc;

use cloudlet_core::{Key, Purge, Scope};
use cloudlet_http::punctuation;

use super::{
    Route, RouteError,
    url::{MAX_URL, below, split_url, target_of, without_port},
};

/// Ends the URL of a purge that is meant for devices, whose keys have the whole query. Only an
/// operator's purge has one, since a path that a client has changed is not told to others. No
/// request has a `#`, so the site itself loses nothing by it.
const ANY_QUERY: &str = "?#any";

/// Rewrites the URL or prefix of a purge by these routes.
pub(crate) struct PurgeUrls<'a> {
    routes: &'a [Arc<Route>],
}

impl<'a> PurgeUrls<'a> {
    pub(super) fn new(routes: &'a [Arc<Route>]) -> Self {
        Self { routes }
    }

    /// The purges of origin URLs that an operator means. A URL or prefix may be one at an origin
    /// or at a route's host, or a path, and may have spaces and other letters as they are typed.
    pub(crate) fn at_origins(&self, purge: Purge) -> Result<Vec<Purge>, RouteError> {
        let scope = purge.scope();
        let text = purge.text().trim();
        if scope == Scope::Tag {
            return Ok(vec![purge]);
        }
        if text.len() > MAX_URL {
            return Err(RouteError::TooLong);
        }
        let mut urls = self.origin_urls(&percent_encoded(text), scope)?;
        urls.extend(self.origin_urls(text, scope).unwrap_or_default());
        let stripped: Vec<_> = urls.iter().flat_map(|url| self.keys_for(url, &purge)).collect();
        let purges = [with_texts(&purge, urls), stripped].concat();
        if purges.is_empty() { Err(RouteError::NoRoute) } else { Ok(purges) }
    }

    /// A purge of origin URLs, in the paths that a client of the proxy at `host` asks for.
    pub(crate) fn as_paths(&self, purge: Purge, host: &str) -> Vec<Purge> {
        if purge.scope() == Scope::Tag {
            return vec![purge];
        }
        let routes =
            self.routes.iter().filter(|r| r.matcher.host.is_none() || r.is_for(without_port(host)));
        // A child may keep the parameters that this site ignores.
        let others = self.with_any_query(&purge);
        let as_paths = |purge: &Purge| {
            with_texts(purge, routes.clone().flat_map(|route| paths(route, purge)).collect())
        };
        [&purge].into_iter().chain(&others).flat_map(as_paths).collect()
    }

    /// The prefix that a device is told of, if `purge` is an operator's that stands for one.
    pub(crate) fn for_devices(&self, purge: &Purge) -> Option<Purge> {
        self.with_any_query(purge).filter(|_| purge.text().ends_with(ANY_QUERY))
    }

    /// Whether the key that `purge` names may be that of other URLs too.
    pub(crate) fn has_other_urls(&self, purge: &Purge) -> bool {
        self.ignoring_query(purge.text()).next().is_some()
    }

    /// A purge that covers those other URLs.
    fn with_any_query(&self, purge: &Purge) -> Option<Purge> {
        let is_whole_path = purge.scope() == Scope::Url || purge.text().contains('?');
        let path = purge.text().split('?').next()?;
        let start = Purge::new(Scope::Prefix, &format!("{path}?")).ok()?;
        (is_whole_path && self.has_other_urls(purge)).then(|| start.soft(purge.is_soft()))
    }

    /// What else `purge` of the origin URL `url` takes, on routes that ignore parameters.
    fn keys_for(&self, url: &str, purge: &Purge) -> Vec<Purge> {
        let mut purges = Vec::new();
        let (path, query) = url.split_at(url.find('?').unwrap_or(url.len()));
        for route in self.ignoring_query(url) {
            if let Some(key) = route.without_ignored(url) {
                // As a prefix, a bare path would take other paths with it.
                purges
                    .extend(Purge::new(if key == path { Scope::Url } else { purge.scope() }, &key));
            }
            if purge.scope() == Scope::Url || !query.is_empty() {
                purges.extend(Purge::new(Scope::Url, &[path, ANY_QUERY].concat()));
            }
        }
        purges.into_iter().map(|it| it.soft(purge.is_soft())).collect()
    }

    fn ignoring_query(&self, url: &str) -> impl Iterator<Item = &Arc<Route>> {
        self.routes.iter().filter(move |it| it.query.is_some() && it.leads_to(url).is_some())
    }

    /// The URL or prefix of a purge as apps may know it: host, path and query.
    pub(crate) fn short_forms(&self, purge: &Purge) -> Vec<String> {
        let key = Key::new(purge.text());
        let host = without_port(key.root().rsplit('/').next().unwrap_or_default());
        let mut forms = vec![[host, &key.url()[key.root().len()..]].concat()];
        for (route, host) in
            self.routes.iter().filter_map(|route| Some((route, route.matcher.host.as_ref()?)))
        {
            forms.extend(paths(route, purge).map(|path| [&*host.0, &path].concat()));
        }
        forms.sort();
        forms.dedup();
        forms
    }

    fn origin_urls(&self, text: &str, scope: Scope) -> Result<Vec<String>, RouteError> {
        let by_path =
            |route: &Route, path| rebased(path, scope, &route.matcher.prefix.0, &route.base());
        if text.starts_with('/') {
            return Ok(self.routes.iter().filter_map(|route| by_path(route, text)).collect());
        }
        let (root, uri) = split_url(text).map_err(RouteError::Malformed)?;
        let host = uri.host().unwrap_or_default();
        let target = target_of(&uri);
        let url = root + &target;
        let as_it_is =
            self.routes.iter().filter_map(|r| rebased(&url, scope, &r.base(), &r.base()));
        let by_host =
            self.routes.iter().filter(|r| r.is_for(host)).filter_map(|r| by_path(r, &target));
        Ok(as_it_is.chain(by_host).collect())
    }
}

/// The paths by which `route` leads to what `purge` names.
fn paths(route: &Route, purge: &Purge) -> impl Iterator<Item = String> {
    let prefix = &route.matcher.prefix.0;
    let path = rebased(purge.text(), purge.scope(), &route.base(), prefix);
    // An origin's root is also reached without the slash.
    let rest = path.as_ref().and_then(|path| below(path.strip_prefix(prefix)?, "/"));
    let bare = rest
        .filter(|rest| route.matcher.strip_prefix && !prefix.is_empty() && !rest.starts_with('/'));
    bare.map(|rest| [prefix, rest].concat()).into_iter().chain(path)
}

/// Replaces `from` with `to` at the start of `text`. A purge by a prefix that is shorter than `from`
/// covers everything below `from`, and so becomes `to`.
fn rebased(text: &str, scope: Scope, from: &str, to: &str) -> Option<String> {
    let takes_in_all = scope == Scope::Prefix && from.starts_with(text);
    let rest = below(text, from).or(takes_in_all.then_some(""))?;
    let has_path = to.starts_with('/') || to.matches('/').count() > 2 || rest.starts_with('/');
    Some([to, if has_path { "" } else { "/" }, rest].concat())
}

/// Purges like `purge`, one for each of `texts`.
fn with_texts(purge: &Purge, mut texts: Vec<String>) -> Vec<Purge> {
    texts.sort();
    texts.dedup();
    let like = |text: &String| Some(Purge::new(purge.scope(), text).ok()?.soft(purge.is_soft()));
    texts.iter().filter_map(like).collect()
}

fn percent_encoded(text: &str) -> String {
    let encode = |byte: u8| match byte.is_ascii_graphic() {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    punctuation::escaped(text).bytes().map(encode).collect()
}

#[cfg(test)]
mod tests {
    use super::{super::tests::routes, *};

    fn texts(purges: Vec<Purge>) -> String {
        purges.iter().map(Purge::text).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn a_purge_reaches_the_keys_however_it_is_spelt() {
        for (scope, typed, keys) in [
            (Scope::Url, "HTTP://CDN:80/base/img/a#top", "http://cdn/base/img/a"),
            (Scope::Url, "https://api.example.com/v1/a?b", "https://backend:8443/v1/a?b"),
            (Scope::Url, "/img/a b", "http://cdn/base/img/a b http://cdn/base/img/a%20b"),
            (Scope::Url, "http://raw/é", "http://raw/%C3%A9 http://raw/é"),
            (Scope::Url, "http://raw", "http://raw/"),
            (Scope::Prefix, "http://cdn/base/img/a", "http://cdn/base/img/a"),
            (Scope::Prefix, "http://cdn", "http://cdn/base/img"),
            (Scope::Prefix, "/img/r", "http://cdn/base/img/r http://raw/"),
        ] {
            let purges =
                routes().purge_urls().at_origins(Purge::new(scope, typed).unwrap()).unwrap();
            assert_eq!(texts(purges), keys, "{typed}");
        }
        for typed in ["http://cdn/other", "http://raw.example.com/", "/imgs", "raw/a"] {
            assert!(
                routes().purge_urls().at_origins(Purge::new(Scope::Url, typed).unwrap()).is_err(),
                "{typed}"
            );
        }
    }

    #[test]
    fn a_purge_is_told_to_clients_in_their_own_urls() {
        let purge = |scope, text| Purge::new(scope, text).unwrap();
        let forms =
            routes().purge_urls().short_forms(&purge(Scope::Url, "https://backend:8443/v1/a?b"));
        assert_eq!(forms, ["api.example.com/v1/a?b", "backend/v1/a?b"]);
        for (scope, text, paths) in [
            (Scope::Url, "http://raw/a", "/img/raw/a"),
            (Scope::Url, "http://raw/?a", "/img/raw/?a /img/raw?a"),
            (Scope::Prefix, "http://cdn/", "/img"),
            (Scope::Url, "https://backend:8443/v1/a", ""),
        ] {
            assert_eq!(texts(routes().purge_urls().as_paths(purge(scope, text), "other")), paths);
        }
    }
}
