//! Who is asking, and by what name: as the connection shows it, or as a trusted proxy says.

use std::net::IpAddr;

use cloudlet_http::personal::FORWARDED_FOR;
use http::{
    HeaderMap, HeaderName, HeaderValue, Uri, Version, header,
    uri::{Authority, Scheme},
};

use super::{Inbound, Rejection, Via};
use crate::routes::{PublicName, Route};

const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// The host that a request to the proxy is for. Only in HTTP/1.0 may there be none (RFC 9112, 3.2).
pub(crate) fn host(
    uri: &Uri,
    version: Version,
    headers: &HeaderMap,
) -> Result<Option<Authority>, Rejection> {
    let mut lines = headers.get_all(header::HOST).iter();
    let in_header = match (lines.next(), lines.next()) {
        (Some(_), Some(_)) => return Err(Rejection::BadHost("two Host headers")),
        (Some(line), None) => Some(PublicName::parse_host(line.as_bytes()).ok_or(INVALID)?),
        (None, _) if version == Version::HTTP_11 => return Err(MISSING),
        (None, _) => None,
    };
    match (uri.authority(), in_header) {
        (Some(in_uri), _) if !PublicName::is_valid_host(in_uri) => Err(INVALID),
        (Some(in_uri), Some(in_header)) if version == Version::HTTP_2 && *in_uri != in_header => {
            Err(Rejection::BadHost("a Host that is not its :authority"))
        }
        (None, None) if version == Version::HTTP_2 => Err(MISSING),
        (in_uri, in_header) => Ok(in_uri.cloned().or(in_header)),
    }
}

const MISSING: Rejection = Rejection::BadHost("no Host header");
const INVALID: Rejection = Rejection::BadHost("a Host that is no host name and port");

/// The name that the client has used, given the one by which its request has `arrived`. With
/// it comes the host of that one, if a trusted proxy has named another.
pub(super) fn public_name(
    arrived: PublicName,
    request: &Inbound,
    route: &Route,
) -> (PublicName, Option<Authority>) {
    let first = |name| {
        let line: &HeaderValue = request.headers.get(name)?;
        line.as_bytes().split(|&byte| byte == b',').next().map(<[u8]>::trim_ascii)
    };
    let (host, scheme) = (first(FORWARDED_HOST), first(FORWARDED_PROTO));
    if !is_trusted(request.via, route) {
        return (PublicName { is_doubtful: host.or(scheme).is_some(), ..arrived }, None);
    }
    let scheme = match scheme.map(<[u8]>::to_ascii_lowercase).as_deref() {
        Some(b"http" | b"ws") => Scheme::HTTP,
        Some(b"https" | b"wss") => Scheme::HTTPS,
        _ => arrived.scheme,
    };
    match host.and_then(PublicName::parse_host) {
        Some(told) => (PublicName::new(scheme, told), Some(arrived.host)),
        None => (PublicName::new(scheme, arrived.host), None),
    }
}

/// The `X-Forwarded-For` that the origin should get, if any.
pub(super) fn forwarded_for(request: &Inbound, route: &Route) -> Option<(HeaderName, HeaderValue)> {
    let address = route.settings.forwarded.then(|| address(request.via))??.to_string();
    let earlier = request.headers.get_all(FORWARDED_FOR).iter().map(HeaderValue::as_bytes);
    let earlier = earlier.filter(|line| !line.is_empty() && is_trusted(request.via, route));
    let chain: Vec<_> = earlier.chain([address.as_bytes()]).collect();
    Some((FORWARDED_FOR, HeaderValue::from_bytes(&chain.join(&b", "[..])).ok()?))
}

fn is_trusted(via: Via, route: &Route) -> bool {
    let mut proxies = route.settings.trusted_proxy.iter();
    proxies.any(|network| address(via).is_some_and(|address| network.contains(address)))
}

pub(super) fn address(via: Via) -> Option<IpAddr> {
    match via {
        Via::Proxy { connection, .. } | Via::Thin { connection, .. } => {
            Some(connection.client().to_canonical())
        }
        Via::Api { client, .. } => client.map(|address| address.to_canonical()),
        Via::Batch { .. } | Via::Operator { .. } => None,
    }
}
