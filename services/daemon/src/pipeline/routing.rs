//! Finds a request's route and key, from the host and the URL as each door gives them.

use std::sync::Arc;

use cloudlet_core::Key;
use http::{
    Uri, Version, header,
    uri::{Authority, Scheme},
};

use super::{
    Inbound, Rejection, Via, client,
    filter::{Addressed, ReplyFilter},
};
use crate::routes::{PublicName, Route, Routes, root_of};

/// What a request asks for.
enum Asked<'a> {
    /// A path at the site, as a client of a reverse proxy does.
    Path(Option<Authority>, &'a str),
    /// What the client would otherwise fetch itself.
    Url(&'a str),
}

/// The key, and the route with all that a reply by it has to pass. The site speaks `scheme`.
pub(super) fn route(
    routes: &Routes,
    request: &Inbound,
    scheme: &Scheme,
) -> Result<(Key, ReplyFilter), Rejection> {
    let whole_url;
    let in_header = || PublicName::parse_host(request.headers.get(header::HOST)?.as_bytes());
    let asked = match request.via {
        Via::Proxy { uri, version, connection } => {
            let host = client::host(uri, version, &request.headers)?;
            // HTTP/1 has a whole URL only from a client that takes the node for a forward proxy.
            if version < Version::HTTP_2 && uri.authority().is_some_and(|at| !connection.is_to(at))
            {
                whole_url = uri.to_string();
                Asked::Url(&whole_url)
            } else {
                Asked::Path(host, request.via.target())
            }
        }
        Via::Batch { host, path, .. } => Asked::Path(host.cloned(), path),
        Via::Operator { url } if url.starts_with('/') => Asked::Path(in_header(), url),
        Via::Api { url, .. } | Via::Operator { url } => Asked::Url(url),
    };

    let (key, route, addressed) = match asked {
        Asked::Path(host, path) => {
            let (key, route) = routes.for_request(host.as_ref().map(Authority::host), path)?;
            let by = |host| Addressed::By(PublicName::new(scheme.clone(), host));
            (key, route, host.map_or(Addressed::Nameless, by))
        }
        Asked::Url(url) => {
            let (key, route) = routes.for_url(url)?;
            let addressed =
                match in_header().filter(|_| matches!(request.via, Via::Operator { .. })) {
                    Some(host) => Addressed::By(PublicName::new(scheme.clone(), host)),
                    None => addressed_by(url, &key),
                };
            (key, route, addressed)
        }
    };
    Ok(in_partition(key, route, addressed, request))
}

fn addressed_by(url: &str, key: &Key) -> Addressed {
    let name = || {
        let parts = root_of(url)?.parse::<Uri>().ok()?.into_parts();
        Some(PublicName::new(parts.scheme?, parts.authority?))
    };
    let is_as_origin = url == key.url() || root_of(url).as_deref() == Some(key.root());
    (!is_as_origin).then(name).flatten().map_or(Addressed::AsOrigin, Addressed::By)
}

fn in_partition(
    key: Key,
    route: &Arc<Route>,
    arrived: Addressed,
    request: &Inbound,
) -> (Key, ReplyFilter) {
    let host = arrived.name().map(|name| name.host.clone());
    let addressed = match arrived {
        Addressed::By(name) => Addressed::By(client::public_name(name, request, route)),
        unnamed => unnamed,
    };
    let key = route.partitioned(key, addressed.name());
    (key, ReplyFilter { route: route.clone(), addressed, host })
}
