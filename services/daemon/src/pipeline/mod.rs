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
//! The steps of `accept` never wait. The routes may be reloaded while a request does, so [`Accepted`]
//! holds on to its [`Route`].

mod bodies;
mod client;
mod connection;
mod filter;
mod forward;
mod headers;
mod references;
mod rejection;
mod request;
mod rewrite;
mod routing;

use std::{future::ready, net::IpAddr, sync::Arc};

use cloudlet_core::{Cache, Error, HOLDER, Key, Purpose, Reply, relay_interims};
use cloudlet_http::{SPELLING, methods, personal::FROM_APP};
use futures_util::{FutureExt, TryFutureExt, future::Either};
use http::{Extensions, HeaderMap, HeaderValue, Method, Version, header, uri::Scheme};
use http_body::Body as _;
use hyper::body::Incoming;

use self::{
    bodies::BodyBudget,
    forward::{Forward, WebSocket},
    routing::{Routed, route},
};
pub(crate) use self::{
    client::host,
    connection::Connection,
    forward::Forwarder,
    rejection::{Failure, Rejection},
    request::{Accepted, Inbound, Via},
};
use crate::{
    net::{ShelvedBody, send_interim},
    origin::{CDN_LOOP, Frames, LoopMark, Upload},
    routes::{LiveRoutes, Route, Routes, key_tag},
    telemetry::{Arrival, Telemetry, Visit},
};

pub(crate) struct Pipeline {
    routes: LiveRoutes,
    cache: Arc<Cache>,
    forwarder: Forwarder,
    loop_mark: LoopMark,
    bodies: BodyBudget,
    telemetry: Arc<Telemetry>,
    /// What the node's clients speak.
    scheme: Scheme,
    is_parent: bool,
}

/// A reply for a client of the proxy.
pub(crate) struct Outbound {
    pub(crate) reply: Reply,
    /// A body that is passed through with its trailers, in place of the reply's own.
    pub(crate) relayed_body: Option<Frames>,
    /// What hyper has noted of a reply that is passed through, such as its spelling.
    pub(crate) extensions: Extensions,
}

impl From<Reply> for Outbound {
    fn from(reply: Reply) -> Self {
        Self { reply, relayed_body: None, extensions: Extensions::new() }
    }
}

impl Pipeline {
    pub(crate) fn new(
        routes: LiveRoutes,
        cache: Arc<Cache>,
        forwarder: Forwarder,
        loop_mark: LoopMark,
        telemetry: Arc<Telemetry>,
        scheme: Scheme,
        is_parent: bool,
    ) -> Self {
        Self {
            routes,
            cache,
            forwarder,
            loop_mark,
            bodies: BodyBudget::new(),
            telemetry,
            scheme,
            is_parent,
        }
    }

    /// Screens, routes, admits and cleans a request.
    pub(crate) fn accept(&self, mut request: Inbound) -> Result<Accepted, Rejection> {
        let routes = self.routes.load();
        screen(&request, &self.loop_mark)?;
        let Routed { key, target, host, filter } = route(&routes, &request, &self.scheme)?;
        admit(&request, &key, &filter.route)?;
        clean(&mut request, &filter.route, &routes);
        if let Some(host) = host {
            request.headers.insert(header::HOST, host);
        }
        Ok(Accepted {
            purpose: purpose(&request),
            client: client::address(request.via),
            method: request.method,
            key,
            target,
            headers: request.headers,
            extensions: Extensions::new(),
            filter,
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
    } else if headers::has_unknown_coding(&request.headers) {
        Err(Rejection::TransferCoding)
    } else {
        Ok(())
    }
}

/// Refuses what the route does not allow, and checks the client's token if it needs one.
fn admit(request: &Inbound, key: &Key, route: &Route) -> Result<(), Rejection> {
    let is_echoed =
        || ["TRACE", "TRACK"].iter().any(|it| it.eq_ignore_ascii_case(request.method.as_str()));
    if route.request_edits.sets_any() && is_echoed() {
        return Err(Rejection::Trace);
    }
    let Some(token_check) = &route.token_check else { return Ok(()) };
    // A browser sends no token with its preflight, which is forwarded and never cached.
    if request.method == Method::OPTIONS || matches!(request.via, Via::Operator { .. }) {
        return Ok(());
    }
    Ok(token_check.verify(key, &request.headers)?)
}

/// Leaves only the headers that the cache and the origin should get.
fn clean(request: &mut Inbound, route: &Route, routes: &Routes) {
    let forwarded_for = client::forwarded_for(request, route);
    let Inbound { via, headers, .. } = request;
    headers::keep_end_to_end(headers, route);
    if let Some((name, chain)) = forwarded_for {
        headers.insert(name, chain);
    }
    if let Via::Api { .. } | Via::Thin { .. } = via {
        headers.insert(FROM_APP, HeaderValue::from_static("?1"));
    }
    if let Via::Proxy { .. } = via {
        routes.tiers.vet_holder(via.target(), headers);
    } else {
        headers.remove(HOLDER);
    }
    if !via.is_at_proxy_address() {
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
        let tag = request.target.is_some().then(|| key_tag(request.key.url()));
        let (request, filter) = request.split();
        self.cache.get(request).map_ok(move |reply| {
            let mut reply = filter.apply(reply, &self.routes);
            reply.headers.remove(SPELLING);
            if let Some(Ok(tag)) = tag.map(HeaderValue::try_from) {
                reply.headers.append("surrogate-key", tag);
            }
            reply
        })
    }

    /// Takes a request to the proxy through all the steps. `url` is what a thin client asks for.
    ///
    /// This is no `async fn`, whose future would hold the request twice. All but the cache's own
    /// future is boxed, so that hits do not pay for its size.
    pub(crate) fn proxy(
        &self,
        request: http::Request<Incoming>,
        connection: &Connection,
        url: Option<&str>,
    ) -> impl Future<Output = Result<Outbound, Failure>> + use<'_> {
        let (mut head, body) = request.into_parts();
        let version = head.version;
        let websocket = WebSocket::asked_for(&mut head);
        let has_body = !body.is_end_stream() && body.size_hint().exact() != Some(0);
        let awaits_leave =
            has_body && version == Version::HTTP_11 && expects_continue(&head.headers);
        let trailers = has_body.then(|| headers::announced_trailers(&head.headers)).flatten();
        let connections = connection.own_for(version, &head.headers);
        let via = Via::proxy(&head.uri, version, connection, url);
        let mut request =
            match self.accept(Inbound { via, method: head.method, headers: head.headers }) {
                Ok(request) => Accepted { extensions: head.extensions, ..request },
                Err(rejection) => return Either::Right(ready(Err(rejection.into())).boxed()),
            };

        // Once a client has signed in, its requests are personal without a header to show it.
        let may_cache = request.route().caches() && connections.is_none() && websocket.is_none();
        let is_computation =
            request.method == Method::POST && request.route().cache_post().is_some();
        match request.method {
            // With a body it is forwarded, since the body may select the reply and is not in the key.
            Method::GET
                if may_cache && !has_body && self.is_parent && takes_codings(&request.headers) =>
            {
                Either::Right(self.read_for_child(request, version).boxed())
            }
            Method::GET | Method::HEAD if may_cache && !has_body => {
                Either::Left(self.read_cache(request, version))
            }
            _ if may_cache && is_computation => {
                Either::Right(self.compute(request, body, version).boxed())
            }
            _ => {
                let is_change = !methods::is_safe(&request.method) && !is_computation;
                let body = ShelvedBody::new(body, version, &self.forwarder.memory);
                let body = if awaits_leave { Upload::on_leave(body) } else { Upload::new(body) };
                request.headers.extend(trailers);
                let forward = Forward { request, body, websocket, is_change, connections };
                Either::Right(self.forward(forward, version).boxed())
            }
        }
    }

    async fn read_cache(&self, request: Accepted, version: Version) -> Result<Outbound, Failure> {
        let filter;
        let reply = {
            let (request, its_filter) = request.split();
            filter = its_filter;
            let deliver =
                |interim| send_interim(version, filter.apply_to_interim(interim, &self.routes));
            self.cache.get_relaying(request, deliver)
        };
        Ok(filter.apply(reply.await?, &self.routes).into())
    }

    async fn read_for_child(
        &self,
        request: Accepted,
        version: Version,
    ) -> Result<Outbound, Failure> {
        let takes_zstd = LoopMark::takes_zstd(&request.headers);
        let (request, filter) = request.split();
        let deliver =
            |interim| send_interim(version, filter.apply_to_interim(interim, &self.routes));
        let reply = self.cache.get_for_child(request, takes_zstd, deliver).await?;
        Ok(filter.apply(reply, &self.routes).into())
    }

    /// A POST that the route takes for a pure computation. It is cached if its body can be held.
    async fn compute(
        &self,
        request: Accepted,
        mut body: Incoming,
        version: Version,
    ) -> Result<Outbound, Failure> {
        let limit = request.route().cache_post().unwrap_or_default().bytes() as usize;
        let held = self.bodies.read(&mut body, limit).await?;
        if held.is_whole {
            return self.read_cache(request.with_input(held.bytes.clone())?, version).await;
        }
        let body = held.followed_by(ShelvedBody::new(body, version, &self.forwarder.memory));
        let forward =
            Forward { request, body, websocket: None, is_change: false, connections: None };
        self.forward(forward, version).await
    }

    async fn forward(&self, forward: Forward, version: Version) -> Result<Outbound, Failure> {
        let filter = forward.request.filter.clone();
        let upload = forward.body.clone();
        let work = |interims| self.forwarder.forward(forward, interims);
        let deliver =
            |interim| send_interim(version, filter.apply_to_interim(interim, &self.routes));
        let answer = relay_interims(work, deliver).await.map_err(|error| {
            upload.fault().map_or(Failure::Upstream(error), |why| Rejection::BrokenBody(why).into())
        })?;
        Ok(Outbound { reply: filter.apply(answer.reply, &self.routes), ..answer })
    }
}

/// Whether a request asks for a coding that only a parent makes.
fn takes_codings(headers: &HeaderMap) -> bool {
    headers.contains_key("available-dictionary") || LoopMark::takes_zstd(headers)
}

fn expects_continue(headers: &HeaderMap) -> bool {
    headers
        .get(header::EXPECT)
        .is_some_and(|it| it.as_bytes().eq_ignore_ascii_case(b"100-continue"))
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
        let find_key = |_| {
            let request = Inbound { via, method: method.clone(), headers: headers.clone() };
            route(&self.routes.load(), &request, &self.scheme).ok().map(|routed| routed.key)
        };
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
        self.accept(Inbound { via: Via::Operator { url: asked }, method: Method::GET, headers })
    }

    /// The budget for request bodies that are read into memory.
    pub(crate) fn bodies(&self) -> &BodyBudget {
        &self.bodies
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::Ends;

    #[test]
    fn only_another_site_can_mark_its_request_as_background_work() {
        let connection = &Connection::new(Ends { client: [127, 0, 0, 1].into(), local: None });
        let proxy =
            Via::Proxy { uri: &"/a".parse().unwrap(), version: Version::HTTP_11, connection };
        let batch = Via::Batch { host: None, path: "/a", call: &HeaderMap::new() };
        for (via, came_through, is_background) in [
            (proxy, "", false),
            (proxy, "some-cdn", false),
            (proxy, "some-cdn, cloudlet-0123", true),
            (batch, "", true),
            (Via::Api { url: "http://a/", client: None }, "cloudlet-0123", false),
        ] {
            let mut request = Inbound { via, method: Method::GET, headers: HeaderMap::new() };
            request.headers.insert(CDN_LOOP, came_through.parse().unwrap());
            assert!(!purpose(&request).is_background());
            request.headers.insert("sec-purpose", "prefetch".parse().unwrap());
            assert_eq!(purpose(&request).is_background(), is_background, "{came_through}");
        }
    }
}
