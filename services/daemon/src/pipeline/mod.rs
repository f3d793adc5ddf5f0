//! The steps that every request takes, whichever door it came by:
//!
//! ```text
//! screen → route → admit → clean → cache or forward → filter
//! └────────── accept ──────────┘   └───── get or proxy ────┘
//! ```
//!
//! A door only translates its protocol. A feature that concerns requests is a step here, or a line
//! in one.
//!
//! The steps of `accept` never wait, and can read the settings of the request's [`Route`]. The routes
//! may be reloaded while a request waits, so `accept` copies what the later steps need into
//! [`Accepted`].

mod bodies;
mod forward;
mod headers;
mod rejection;
mod request;

use std::{future::ready, net::IpAddr, sync::Arc};

use cloudlet_core::{Cache, Error, HOLDER, Key, Purpose, Reply, relay_interims};
use futures_util::{FutureExt, TryFutureExt, future::Either};
use http::{HeaderMap, Method, Version, header};
use http_body::Body as _;
use hyper::body::Incoming;

use self::{
    bodies::BodyBudget,
    forward::{Forward, WebSocket},
};
pub(crate) use self::{
    forward::Forwarder,
    rejection::{Failure, Rejection},
    request::{Accepted, Inbound, Via, host},
};
use crate::{
    net::send_interim,
    origin::{CDN_LOOP, Frames, LoopMark, Upload},
    routes::{LiveRoutes, Route, RouteError, Routes},
    telemetry::{Arrival, Telemetry, Visit},
};

pub(crate) struct Pipeline {
    routes: LiveRoutes,
    cache: Arc<Cache>,
    forwarder: Forwarder,
    loop_mark: LoopMark,
    bodies: BodyBudget,
    telemetry: Arc<Telemetry>,
}

/// A reply for a client of the proxy.
pub(crate) struct Outbound {
    pub(crate) reply: Reply,
    /// A body that is passed through with its trailers, in place of the reply's own.
    pub(crate) relayed_body: Option<Frames>,
}

impl From<Reply> for Outbound {
    fn from(reply: Reply) -> Self {
        Self { reply, relayed_body: None }
    }
}

impl Pipeline {
    pub(crate) fn new(
        routes: LiveRoutes,
        cache: Arc<Cache>,
        forwarder: Forwarder,
        loop_mark: LoopMark,
        telemetry: Arc<Telemetry>,
    ) -> Self {
        Self { routes, cache, forwarder, loop_mark, bodies: BodyBudget::new(), telemetry }
    }

    /// Screens, routes, admits and cleans a request.
    pub(crate) fn accept(&self, mut request: Inbound) -> Result<Accepted, Rejection> {
        let routes = self.routes.load();
        screen(&request, &self.loop_mark)?;
        let (key, route) = route(&routes, request.via, &request.headers)?;
        admit(&request, &key, route)?;
        clean(&mut request, &routes);
        Ok(Accepted {
            purpose: purpose(&request),
            method: request.method,
            key,
            headers: request.headers,
            rules: route.settings.rules,
            input: None,
        })
    }
}

/// Refuses what no route may serve.
fn screen(request: &Inbound, loop_mark: &LoopMark) -> Result<(), Rejection> {
    if matches!(request.via, Via::Proxy { .. }) && loop_mark.is_in(&request.headers) {
        Err(Rejection::Loop)
    } else if request.method == Method::CONNECT {
        Err(Rejection::Connect)
    } else if headers::are_too_large(&request.headers) {
        Err(Rejection::HeadersTooLarge)
    } else {
        Ok(())
    }
}

/// Finds the request's route, and the key of the object that it asks for.
fn route<'r>(
    routes: &'r Routes,
    via: Via,
    headers: &HeaderMap,
) -> Result<(Key, &'r Route), RouteError> {
    match via {
        Via::Proxy { uri } => routes.for_request(host(uri, headers), via.target()),
        Via::Batch { host, path, .. } => routes.for_request(Some(host), path),
        Via::Api { url } | Via::Operator { url } => routes.for_url(url),
    }
}

/// Checks the client's token, if the route needs one.
fn admit(request: &Inbound, key: &Key, route: &Route) -> Result<(), Rejection> {
    let Some(token_check) = &route.token_check else { return Ok(()) };
    // A browser sends no token with its preflight, which is forwarded and never cached.
    if request.method == Method::OPTIONS || matches!(request.via, Via::Operator { .. }) {
        return Ok(());
    }
    Ok(token_check.verify(key, &request.headers)?)
}

/// Leaves only the headers that the cache and the origin should get.
fn clean(request: &mut Inbound, routes: &Routes) {
    let Inbound { via, headers, .. } = request;
    headers::keep_end_to_end(headers);
    if let Via::Proxy { .. } = via {
        routes.tiers.vet_holder(via.target(), headers);
    } else {
        headers.remove(HOLDER);
        // No body follows, whatever the client says.
        headers.remove(header::CONTENT_LENGTH);
    }
    if let Via::Batch { call, .. } = via {
        headers.extend(call.get_all(CDN_LOOP).iter().map(|mark| (CDN_LOOP, mark.clone())));
    }
}

/// Only another site can say that nobody waits for its request. A browser's `Sec-Purpose` is a
/// header like any other.
fn purpose(request: &Inbound) -> Purpose {
    match request.via {
        Via::Batch { .. } => Purpose::told_by_cache(&request.headers),
        Via::Proxy { .. } if LoopMark::any_in(&request.headers) => {
            Purpose::told_by_cache(&request.headers)
        }
        _ => Purpose::Client,
    }
}

// Cache or forward.
impl Pipeline {
    /// Answers a request from the cache, for a door that passes nothing through.
    pub(crate) fn get(&self, request: Accepted) -> impl Future<Output = Result<Reply, Error>> {
        self.cache.get(request.into_request()).map_ok(filter)
    }

    /// Takes a request to the proxy through all the steps.
    ///
    /// This is no `async fn`, whose future would hold the request twice. All but the cache's own
    /// future is boxed, so that hits do not pay for its size.
    pub(crate) fn proxy(
        &self,
        request: http::Request<Incoming>,
    ) -> impl Future<Output = Result<Outbound, Failure>> {
        let (mut head, body) = request.into_parts();
        let version = head.version;
        let websocket = WebSocket::asked_for(&mut head);
        let via = Via::Proxy { uri: &head.uri };
        let accepted = self.accept(Inbound { via, method: head.method, headers: head.headers });

        // A GET with a body is forwarded, since the body may select the reply and is not in the key.
        let has_no_body = body.is_end_stream() || body.size_hint().exact() == Some(0);
        let is_plain = has_no_body && websocket.is_none();
        let answer = match accepted {
            Err(rejection) => Either::Right(ready(Err(rejection.into())).boxed()),
            Ok(request) => match request.method {
                Method::GET | Method::HEAD if is_plain => {
                    Either::Left(self.read_cache(request, version))
                }
                Method::POST if request.rules.cache_post.is_some() => {
                    Either::Right(self.compute(request, body, version).boxed())
                }
                _ => {
                    let is_change = !request.method.is_safe();
                    let forward =
                        Forward { request, body: Upload::new(body), websocket, is_change };
                    Either::Right(self.forward(forward, version).boxed())
                }
            },
        };
        answer.map_ok(|answer| Outbound { reply: filter(answer.reply), ..answer })
    }

    fn read_cache(
        &self,
        request: Accepted,
        version: Version,
    ) -> impl Future<Output = Result<Outbound, Failure>> {
        let deliver = move |interim| send_interim(version, interim);
        self.cache.get_relaying(request.into_request(), deliver).map(|reply| Ok(reply?.into()))
    }

    /// A POST that the route takes for a pure computation. It is cached if its body can be held.
    async fn compute(
        &self,
        request: Accepted,
        mut body: Incoming,
        version: Version,
    ) -> Result<Outbound, Failure> {
        let limit = request.rules.cache_post.unwrap_or_default().bytes() as usize;
        let held = self.bodies.read(&mut body, limit).await?;
        if held.is_whole {
            return self.read_cache(request.with_input(held.bytes.clone())?, version).await;
        }
        let body = held.followed_by(body);
        self.forward(Forward { request, body, websocket: None, is_change: false }, version).await
    }

    async fn forward(&self, forward: Forward, version: Version) -> Result<Outbound, Failure> {
        let work = |interims| self.forwarder.forward(forward, interims);
        Ok(relay_interims(work, |interim| send_interim(version, interim)).await?)
    }
}

/// Gives a reply from the cache or the origin the headers that the client should get.
fn filter(reply: Reply) -> Reply {
    reply.labelled()
}

// What else the doors need.
impl Pipeline {
    /// Starts to time, trace and log a client's request. The door ends that by dropping the visit.
    pub(crate) fn begin_visit(
        &self,
        via: Via,
        method: &Method,
        headers: &mut HeaderMap,
        client: Option<IpAddr>,
        version: Version,
    ) -> Visit {
        let find_key = |_| route(&self.routes.load(), via, headers).ok().map(|(key, _)| key);
        let key = self.telemetry.access_log.as_ref().and_then(find_key);
        let protocol = if version == Version::HTTP_2 { "HTTP/2.0" } else { "HTTP/1.1" };
        let arrival = Arrival { client, method, target: via.target(), key, protocol };
        self.telemetry.begin(&arrival, headers)
    }

    /// Accepts an operator's question about a URL, or about the path that a client of the proxy
    /// would ask for.
    pub(crate) fn accept_url_or_path(
        &self,
        asked: &str,
        headers: HeaderMap,
    ) -> Result<Accepted, Rejection> {
        let by_path = match asked.starts_with('/') {
            true => Some(self.routes.load().for_request(None, asked)?.0),
            false => None,
        };
        let url = by_path.as_ref().map_or(asked, Key::url);
        self.accept(Inbound { via: Via::Operator { url }, method: Method::GET, headers })
    }

    /// The budget for request bodies that are read into memory.
    pub(crate) fn bodies(&self) -> &BodyBudget {
        &self.bodies
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_another_site_can_mark_its_request_as_background_work() {
        let proxy = Via::Proxy { uri: &"/a".parse().unwrap() };
        let batch = Via::Batch { host: "", path: "/a", call: &HeaderMap::new() };
        for (via, came_through, is_background) in [
            (proxy, "", false),
            (proxy, "some-cdn", false),
            (proxy, "some-cdn, cloudlet-0123", true),
            (batch, "", true),
            (Via::Api { url: "http://a/" }, "cloudlet-0123", false),
        ] {
            let mut request = Inbound { via, method: Method::GET, headers: HeaderMap::new() };
            request.headers.insert(CDN_LOOP, came_through.parse().unwrap());
            assert!(!purpose(&request).is_background());
            request.headers.insert("sec-purpose", "prefetch".parse().unwrap());
            assert_eq!(purpose(&request).is_background(), is_background, "{came_through}");
        }
    }
}
