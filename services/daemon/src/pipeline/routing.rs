//! Finds a request's route and key, from the host and the URL as each door gives them.

use std::sync::Arc;

use cloudlet_core::Key;
use cloudlet_http::punctuation;
use http::{
    HeaderValue, Uri, Version, header,
    uri::{Authority, Scheme},
};

use super::{
    Inbound, Rejection, Via, client,
    filter::{Addressed, ReplyFilter},
};
use crate::routes::{PublicName, Route, RouteError, Routes, root_of};

/// What a request asks for.
enum Asked<'a> {
    /// A path at the site, as a client of a reverse proxy does.
    Path(Option<Authority>, &'a str),
    /// What the client would otherwise fetch itself.
    Url(&'a str),
}

/// Where a request leads.
pub(super) struct Routed {
    pub(super) key: Key,
    /// The URL to fetch, if the key lacks some of its parameters.
    pub(super) target: Option<String>,
    /// The `Host` that the client has sent, if the origin needs it and the key lacks it.
    pub(super) host: Option<HeaderValue>,
    /// The route, with all that a reply by it has to pass.
    pub(super) filter: ReplyFilter,
}

/// The site speaks `scheme`.
pub(super) fn route(
    routes: &Routes,
    request: &Inbound,
    scheme: &Scheme,
) -> Result<Routed, Rejection> {
    let text;
    let named = |host| PublicName::new(scheme.clone(), host);
    let in_header = || PublicName::parse_host(request.headers.get(header::HOST)?.as_bytes());
    let asked = match request.via {
        Via::Proxy { uri, version, connection } => {
            let host = client::host(uri, version, &request.headers)?;
            // HTTP/1 has a whole URL only from a client that takes the node for a forward proxy.
            if version < Version::HTTP_2 && uri.authority().is_some_and(|at| !connection.is_to(at))
            {
                text = uri.to_string();
                Asked::Url(&text)
            } else if request.via.target().starts_with('?') {
                text = format!("/{}", request.via.target());
                Asked::Path(host, &text)
            } else {
                Asked::Path(host, request.via.target())
            }
        }
        Via::Thin { url, uri, version, .. } => {
            client::host(uri, version, &request.headers)?;
            Asked::Url(url)
        }
        Via::Batch { host, path, .. } => Asked::Path(host.cloned(), path),
        Via::Operator { url } if url.starts_with('/') => {
            text = punctuation::escaped(url).into_owned();
            Asked::Path(in_header(), &text)
        }
        Via::Api { url, .. } | Via::Operator { url } => Asked::Url(url),
    };

    let (key, filter) = match asked {
        Asked::Path(host, path) => by_path(routes, request, host.map(named), path)?,
        Asked::Url(url) => {
            let (key, route) = routes.for_url(url)?;
            // A whole URL opens nothing on the proxy's address that a path would not.
            if request.via.is_at_proxy_address() && !routes.is_reached_by_path(&key, route) {
                return Err(RouteError::NoRoute.into());
            }
            let by_operator = in_header().filter(|_| matches!(request.via, Via::Operator { .. }));
            let addressed =
                by_operator.map(named).map_or_else(|| addressed_by(url, &key), Addressed::By);
            (key, ReplyFilter { route: route.clone(), addressed, other_host: None })
        }
    };
    let (key, target) = match filter.route.without_ignored(key.url()) {
        Some(stripped) => (Key::new(stripped), Some(key.url().into())),
        None => (key, None),
    };
    let (key, host) = partitioned(key, &filter, request.via);
    Ok(Routed { key, target, host, filter })
}

/// `key` in its partition, and the client's host if that partition is for several.
fn partitioned(key: Key, filter: &ReplyFilter, via: Via) -> (Key, Option<HeaderValue>) {
    let name = filter.addressed.name();
    let is_a_nodes = |name: &PublicName| match via {
        Via::Proxy { connection, .. } => connection.is_to(&name.host),
        Via::Operator { .. } => name.is_address(),
        Via::Thin { .. } | Via::Api { .. } | Via::Batch { .. } => false,
    };
    if let Some(name) = name
        && let Some(shared) = filter.route.partitioned_for_any_node(&key, name)
        && is_a_nodes(name)
    {
        return (shared, name.host.as_str().try_into().ok());
    }
    (filter.route.partitioned(key, name), None)
}

fn by_path(
    routes: &Routes,
    request: &Inbound,
    arrived: Option<PublicName>,
    path: &str,
) -> Result<(Key, ReplyFilter), RouteError> {
    let (key, route) = routes.for_request(arrived.as_ref().map(|it| it.host.as_str()), path)?;
    let filter = |route: &Arc<Route>, addressed, other_host| ReplyFilter {
        route: route.clone(),
        addressed,
        other_host,
    };
    let Some(arrived) = arrived else { return Ok((key, filter(route, Addressed::Nameless, None))) };
    let (name, replaced) = client::public_name(arrived, request, route);
    // The origin may be told the host that a trusted proxy names, so that host's route must apply.
    if replaced.is_some() {
        match routes.for_request(Some(name.host.as_str()), path) {
            Ok((key, route)) if route.matcher.host.is_some() => {
                return Ok((key, filter(route, Addressed::By(name), None)));
            }
            Ok(_) | Err(RouteError::NoRoute) => {}
            Err(error) => return Err(error),
        }
    }
    Ok((key, filter(route, Addressed::By(name), replaced)))
}

fn addressed_by(url: &str, key: &Key) -> Addressed {
    let name = || {
        let parts = root_of(url)?.parse::<Uri>().ok()?.into_parts();
        Some(PublicName::new(parts.scheme?, parts.authority?))
    };
    let is_as_origin = url == key.url() || root_of(url).as_deref() == Some(key.root());
    (!is_as_origin).then(name).flatten().map_or(Addressed::AsOrigin, Addressed::By)
}
