//! Relays what the cache has no part in: other methods, and WebSocket connections.

use std::sync::Arc;

use bytes::Bytes;
use cloudlet_core::{
    Body, Cache, Error, InterimSender, Key, Reply, limits::TransferMemory, strip_hop_by_hop,
};
use cloudlet_http::SPELLING;
use futures_util::FutureExt;
use http::{
    HeaderMap, HeaderValue, Response, StatusCode, Uri, header, request::Parts, uri::Authority,
};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::{Accepted, Outbound, filter::ReplyFilter, headers::announced_trailers};
use crate::{
    net::Shutdown,
    origin::{Frames, Gateway, OriginRequest, OwnConnections, Payload, Upload},
    routes::LiveRoutes,
};

const DESTINATION: &str = "destination";

#[derive(Clone)]
pub(crate) struct Forwarder {
    pub(crate) gateway: Arc<Gateway>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) routes: LiveRoutes,
    pub(crate) memory: Arc<TransferMemory>,
    pub(crate) shutdown: Shutdown,
}

/// A request to pass through.
pub(super) struct Forward {
    pub(super) request: Accepted,
    pub(super) body: Upload,
    pub(super) websocket: Option<WebSocket>,
    /// Whether it may change the object, so that its success has to purge the stored copies.
    pub(super) is_change: bool,
    /// Set if the client has signed in on connections of its own.
    pub(super) connections: Option<Arc<OwnConnections>>,
}

/// A client's request for a WebSocket.
pub(super) struct WebSocket {
    /// The `Upgrade` header, as the client has spelt it.
    protocol: HeaderValue,
    client: OnUpgrade,
}

impl WebSocket {
    /// No other upgrade is relayed. After one to h2c, a client could reach the origin past the routes.
    pub(super) fn asked_for(head: &mut Parts) -> Option<Self> {
        let protocol = head.headers.get(header::UPGRADE)?;
        protocol.as_bytes().eq_ignore_ascii_case(b"websocket").then(|| {
            // On a connection that cannot be upgraded, this gives an upgrade that fails.
            let client =
                head.extensions.remove().unwrap_or_else(|| hyper::upgrade::on(Response::new(())));
            Self { protocol: protocol.clone(), client }
        })
    }
}

impl Forwarder {
    pub(super) async fn forward(
        &self,
        mut forward: Forward,
        interims: InterimSender,
    ) -> Result<Outbound, Error> {
        let websocket = forward.websocket.take();
        let Forward { request, body, .. } = &mut forward;
        if let Some(websocket) = &websocket {
            ask_to_upgrade(&mut request.headers, &websocket.protocol);
        }
        // Unless it is told, hyper takes a GET of unknown length to have no body.
        if !body.is_empty() && !request.headers.contains_key(header::CONTENT_LENGTH) {
            request.headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        if body.awaits_leave() {
            request.headers.insert(header::EXPECT, HeaderValue::from_static("100-continue"));
        }
        self.translate_destination(request);
        let response = if forward.is_change {
            // A task of its own, since the origin makes the change even if the client hangs up.
            let task = self.shutdown.tasks.spawn(self.clone().send_change(forward, interims));
            task.await.map_err(|error| Error::Origin(error.to_string().into()))??
        } else {
            self.send(forward, interims).await?
        };
        Ok(self.relay(response, websocket))
    }

    /// WebDAV names the target of a move by the site's URL, which the origin does not know as its own.
    fn translate_destination(&self, request: &mut Accepted) {
        let at_origin = || {
            let ReplyFilter { route, addressed, .. } = &request.filter;
            let url: Uri = request.headers.get(DESTINATION)?.as_bytes().try_into().ok()?;
            let name = addressed.name().filter(|_| route.settings.rewrite_origin)?;
            let routes = self.routes.load();
            let host = request.filter.routed_by();
            let (key, _) = routes.for_request(host, url.path_and_query()?.as_str()).ok()?;
            let is_here = url.authority().is_none_or(|named| *named == name.host);
            let path = key.url().strip_prefix(request.key.root()).filter(|_| is_here)?;
            let host = route.host_sent(Some(name)).unwrap_or(route.origin.host());
            HeaderValue::try_from(format!("{}://{host}{path}", route.origin.scheme())).ok()
        };
        if let Some(url) = at_origin() {
            request.headers.insert(DESTINATION, url);
        }
    }

    async fn send(
        &self,
        forward: Forward,
        interims: InterimSender,
    ) -> Result<Response<Frames>, Error> {
        let Forward { request, body, connections, .. } = forward;
        let Accepted { purpose, client, method, key, target, headers, extensions, filter, .. } =
            request;
        let request = OriginRequest {
            purpose,
            awaited: purpose.into(),
            client,
            method,
            url: target.as_deref().unwrap_or(key.url()).into(),
            headers,
            payload: Payload::PassThrough(body),
            takes_zstd: false,
            interims: Some(interims),
            extensions,
            timeout: filter.route.settings.rules.origin_timeout,
            connections,
        };
        self.gateway.send_by_route(&filter.route, &key, request).await
    }

    /// Whoever has changed an object must not be given the old one next (RFC 9111, 4.4).
    async fn send_change(
        self,
        forward: Forward,
        interims: InterimSender,
    ) -> Result<Response<Frames>, Error> {
        let key = Key::new(forward.request.key.url());
        let destination = forward.request.headers.get(DESTINATION).cloned();
        let name = forward.request.filter.addressed.name().map(|name| name.host.clone());
        let response = self.send(forward, interims).await?;
        if response.status().is_success() || response.status().is_redirection() {
            let named =
                [header::LOCATION, header::CONTENT_LOCATION].map(|it| response.headers().get(it));
            let named = named.into_iter().chain([destination.as_ref()]).flatten();
            self.cache.invalidate(&self.changed_keys(key, named, name.as_ref())).await;
        }
        Ok(response)
    }

    /// The request's own key, and those that are `named` with it. An origin that has been told the
    /// site's `host` names them by that.
    fn changed_keys<'a>(
        &self,
        key: Key,
        named: impl Iterator<Item = &'a HeaderValue>,
        host: Option<&Authority>,
    ) -> Vec<Key> {
        let routes = self.routes.load();
        let without_host = |location: &HeaderValue| {
            let url =
                Uri::try_from(location.as_bytes()).ok().filter(|url| url.authority() == host)?;
            HeaderValue::try_from(url.path_and_query()?.as_str()).ok()
        };
        let key_of =
            |location| routes.named_by(without_host(location).as_ref().unwrap_or(location), &key);
        let mut changed: Vec<_> = named.filter_map(key_of).collect();
        changed.push(key);
        changed.dedup();
        changed
    }

    /// Turns the origin's response into the client's, and starts the tunnel if it is a switch.
    fn relay(&self, mut response: Response<Frames>, websocket: Option<WebSocket>) -> Outbound {
        let origin = hyper::upgrade::on(&mut response);
        let (mut head, frames) = response.into_parts();
        let trailers = announced_trailers(&head.headers);
        strip_hop_by_hop(&mut head.headers);
        head.headers.extend(trailers);
        head.headers.remove(SPELLING);
        let mut reply = Reply::from_origin(head.status, head.headers, Body::Full(Bytes::new()));
        let websocket = websocket.filter(|_| head.status == StatusCode::SWITCHING_PROTOCOLS);
        let Some(WebSocket { protocol, client }) = websocket else {
            return Outbound { reply, relayed_body: Some(frames), extensions: head.extensions };
        };
        ask_to_upgrade(&mut reply.headers, &protocol);
        // Until `frames` is dropped, the tunnel counts as a request that is under way.
        self.shutdown.spawn_until(tunnel(client, origin).map(move |()| drop(frames)));
        Outbound { extensions: head.extensions, ..reply.into() }
    }
}

fn ask_to_upgrade(headers: &mut HeaderMap, protocol: &HeaderValue) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(header::UPGRADE, protocol.clone());
}

async fn tunnel(client: OnUpgrade, origin: OnUpgrade) {
    if let Ok((client, origin)) = tokio::try_join!(client, origin) {
        _ = tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(origin))
            .await;
    }
}
