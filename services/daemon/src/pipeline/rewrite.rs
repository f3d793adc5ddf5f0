//! Puts the site's name and paths in place of the origin's in a reply's headers, so that a client
//! stays on the name that it has used. It is done for each client, and never to the stored copy.

use std::ops::Range;

use http::{HeaderMap, HeaderName, header, uri::Scheme};

use super::references::{as_reference, between, edited, in_refresh, resolved, split_root};
use crate::routes::{OriginUrl, PublicName, Route, Routes, root_of, without_port};

/// The headers that may name the origin.
pub(super) fn may_name_the_origin(name: &HeaderName) -> bool {
    use header::{
        ALT_SVC, CONTENT_LOCATION, LINK, LOCATION, REFRESH, SET_COOKIE, WWW_AUTHENTICATE,
    };
    [LOCATION, CONTENT_LOCATION, REFRESH, LINK, WWW_AUTHENTICATE, SET_COOKIE, ALT_SVC]
        .contains(name)
}

pub(super) struct Rewriter<'a> {
    pub(super) routes: &'a Routes,
    pub(super) route: &'a Route,
    /// `None` for a client that has named no host.
    pub(super) name: Option<&'a PublicName>,
    /// The host that chose the route. Behind a proxy it need not be the client's.
    pub(super) routed_by: Option<&'a str>,
}

impl Rewriter<'_> {
    pub(super) fn rewrite(&self, headers: &mut HeaderMap) {
        // It names other ports and protocols of the origin, which a client would try at the site.
        headers.remove(header::ALT_SVC);
        for (name, value) in headers.iter_mut().filter(|(name, _)| may_name_the_origin(name)) {
            let rewrite = |text: &str| match name.as_str() {
                "set-cookie" => self.cookie(text),
                "link" => {
                    let text = self.urls(text, between(text, "<", &['>']));
                    self.urls(&text, between(&text, "anchor=\"", &['"']))
                }
                "refresh" => self.urls(text, Vec::from_iter(in_refresh(text))),
                "www-authenticate" => self.urls(text, between(text, "realm=\"", &['"'])),
                _ => self.url(text).unwrap_or_else(|| text.into()),
            };
            if let Some(rewritten) = edited(value, rewrite) {
                *value = rewritten;
            }
        }
    }

    /// `text`, with the URLs in these `places` rewritten.
    fn urls(&self, text: &str, places: Vec<Range<usize>>) -> String {
        let mut text = text.to_owned();
        for place in places.into_iter().rev() {
            if let Some(url) = self.url(&text[place.clone()]) {
                text.replace_range(place, &url);
            }
        }
        text
    }

    /// The client's URL for a `reference` of the origin's. `None` if it is good as it is, or if no
    /// route leads to it.
    fn url(&self, reference: &str) -> Option<String> {
        let origin = &self.route.origin;
        let backup = self.route.backup.as_ref().map(|backup| &backup.url);
        let moved = |url: &str| Some([origin.as_str(), backup?.path_in(url)?].concat());
        let Some((root, rest)) = split_root(reference, origin.scheme()) else {
            let path = &*reference.starts_with('/').then(|| resolved(reference))?;
            let by_backup = || self.path_to(&moved(&[backup?.root(), path].concat())?);
            return self
                .path_to(&[origin.root(), path].concat())
                .or_else(by_backup)
                .map(as_reference);
        };
        let slash = if rest.starts_with('/') { "" } else { "/" };
        let rest = resolved(&[slash, rest].concat());
        let on = |root: &str| [root, &rest].concat();
        let at_origin = if self.is_origin(&root) { on(origin.root()) } else { moved(&on(&root))? };
        let path = self.path_to(&at_origin)?;
        Some(match self.name.filter(|name| !name.is_doubtful) {
            Some(PublicName { scheme, host, .. }) => format!("{scheme}://{host}{path}"),
            None => as_reference(path),
        })
    }

    /// Whether the origin means itself by `root`.
    ///
    /// One behind TLS of its own often says `http`. But `https` from an origin that is asked in
    /// plain HTTP sends the client elsewhere on purpose, and rewriting it would make a loop,
    /// unless the node has told it that the client speaks `https`.
    fn is_origin(&self, root: &str) -> bool {
        let origin = &self.route.origin;
        let (scheme, host) = root.split_once("://").unwrap_or_default();
        let is_alias = |alias: &str| {
            // A server may put its own port after the name that it was asked for.
            let on_own_port = format!("{}:{}", without_port(alias), origin.port());
            let is_it =
                |alias: &str| root_of(&format!("{scheme}://{alias}")).as_deref() == Some(root);
            is_it(alias) || is_it(&on_own_port)
        };
        let is_told_https = self.route.settings.forwarded
            && self.name.is_some_and(|name| name.scheme == Scheme::HTTPS);
        (scheme == "http" || origin.scheme() == "https" || is_told_https)
            && (host == origin.host() || self.route.host_sent(self.name).is_some_and(is_alias))
    }

    fn path_to(&self, url: &str) -> Option<String> {
        let (url, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
        Some(self.routes.path_to(url, self.route, self.routed_by)? + fragment)
    }

    /// A browser refuses a cookie for another domain, and withholds one for another path.
    fn cookie(&self, text: &str) -> String {
        let mut parts = text.split(';');
        let pair = parts.next().map(String::from);
        let attributes = parts.filter_map(|attribute| {
            let (name, value) = attribute.split_once('=').unwrap_or_default();
            let is = |wanted: &str| name.trim().eq_ignore_ascii_case(wanted);
            match value.trim() {
                domain if is("domain") && self.is_only_the_origins(domain) => None,
                path if is("path")
                    && let Some(path) = self.cookie_path(path) =>
                {
                    Some(format!("{name}={path}"))
                }
                _ => Some(attribute.into()),
            }
        });
        pair.into_iter().chain(attributes).collect::<Vec<_>>().join(";")
    }

    fn is_only_the_origins(&self, domain: &str) -> bool {
        let domain = format!(".{}", domain.trim_start_matches('.').to_ascii_lowercase());
        let covers =
            |host: &str| format!(".{}", without_port(host).to_ascii_lowercase()).ends_with(&domain);
        let backup = self.route.backup.as_ref().map(|backup| &backup.url);
        let own = [&self.route.origin].into_iter().chain(backup).map(OriginUrl::host);
        own.chain(self.route.host_sent(self.name)).any(covers)
            && !self.name.is_some_and(|name| covers(name.host.as_str()))
    }

    fn cookie_path(&self, path: &str) -> Option<String> {
        // A cookie for all paths still is one, and a `__Host-` cookie must stay so.
        let Route { origin, backup, .. } = self.route;
        let path = Some(path).filter(|&path| path.starts_with('/') && path != "/")?;
        let mut servers = [origin].into_iter().chain(backup.as_ref().map(|backup| &backup.url));
        servers.find_map(|server| {
            let url = [server.root(), path].concat();
            self.route.path_to(&[origin.as_str(), server.path_in(&url)?].concat())
        })
    }
}
