//! A request before and after the pipeline has accepted it.

use std::net::IpAddr;

use bytes::Bytes;
use cloudlet_core::{Key, Purpose, Request};
use http::{Extensions, HeaderMap, Method, Uri, Version, uri::Authority};

use super::{Connection, Rejection, filter::ReplyFilter};
use crate::routes::Route;

/// A request as a door hands it over.
pub(crate) struct Inbound<'a> {
    pub(crate) via: Via<'a>,
    pub(crate) method: Method,
    pub(crate) headers: HeaderMap,
}

/// The door that a request came by, with what the request asks for in that door's terms.
#[derive(Clone, Copy)]
pub(crate) enum Via<'a> {
    /// The reverse proxy. The host is in the URI or in the `Host` header.
    Proxy { uri: &'a Uri, version: Version, connection: &'a Connection },
    /// The same address, from a thin client. It has put a whole `url` in the path of its `uri`.
    Thin { url: &'a str, uri: &'a Uri, version: Version, connection: &'a Connection },
    /// The gRPC cache API. An app names the URL that it would otherwise fetch itself.
    Api { url: &'a str, client: Option<IpAddr> },
    /// One of the requests in a child site's batch. `call` has the headers of the batch itself.
    Batch { host: Option<&'a Authority>, path: &'a str, call: &'a HeaderMap },
    /// `warm` or `explain`, with a URL or a path. The operator has shown the admin token, and gets
    /// no body.
    Operator { url: &'a str },
}

impl<'a> Via<'a> {
    /// For a request to the proxy address, which is a thin client's if it names a `url`.
    pub(crate) fn proxy(
        uri: &'a Uri,
        version: Version,
        connection: &'a Connection,
        url: Option<&'a str>,
    ) -> Self {
        match url {
            Some(url) => Self::Thin { url, uri, version, connection },
            None => Self::Proxy { uri, version, connection },
        }
    }

    pub(super) fn is_at_proxy_address(self) -> bool {
        matches!(self, Self::Proxy { .. } | Self::Thin { .. })
    }

    /// The URL, or the path with its query.
    pub(super) fn target(self) -> &'a str {
        match self {
            Self::Proxy { uri, .. } => uri.path_and_query().map_or("/", |target| target.as_str()),
            Self::Thin { url, .. } | Self::Api { url, .. } | Self::Operator { url } => url,
            Self::Batch { path, .. } => path,
        }
    }
}

/// A request that has been routed, admitted and cleaned. Only the pipeline can make one.
pub(crate) struct Accepted {
    pub(super) method: Method,
    pub(super) key: Key,
    /// The URL to fetch, if that is not the key's.
    pub(super) target: Option<String>,
    pub(super) headers: HeaderMap,
    pub(super) extensions: Extensions,
    pub(super) filter: ReplyFilter,
    pub(super) purpose: Purpose,
    pub(super) client: Option<IpAddr>,
    /// The body of a POST whose result is cached.
    pub(super) input: Option<Bytes>,
}

impl Accepted {
    pub(super) fn route(&self) -> &Route {
        &self.filter.route
    }

    /// Makes this a computation on `input`, if its route caches one of that size.
    pub(crate) fn with_input(self, input: Bytes) -> Result<Self, Rejection> {
        match self.route().cache_post() {
            None => Err(Rejection::NoCachedPosts),
            Some(limit) if input.len() as u64 > limit.bytes() => {
                Err(Rejection::InputTooLarge(limit))
            }
            Some(_) => Ok(Self { input: Some(input), ..self }),
        }
    }

    /// The request as the cache takes it.
    pub(crate) fn into_request(self) -> Request {
        self.split().0
    }

    /// The same, and what its reply has to pass.
    pub(super) fn split(self) -> (Request, ReplyFilter) {
        let Self { method, key, target, headers, extensions, filter, purpose, client, input } =
            self;
        let rules = filter.route.settings.rules;
        let mut request = match input {
            Some(input) => Request::post(&key, headers, input, rules),
            None if method == Method::HEAD => Request::head(key, headers, rules),
            None => Request::get(key, headers, rules),
        };
        if let Some(target) = target {
            request = request.with_target(target);
        }
        let request = request.with_harmless(filter.route.harmless.clone());
        (request.with_purpose(purpose).with_client(client).with_extensions(extensions), filter)
    }
}
