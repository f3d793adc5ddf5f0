//! Relays what the cache has no part in: other methods, and WebSocket connections.

use std::sync::Arc;

use bytes::Bytes;
use cloudlet_core::{Body, Cache, Error, InterimSender, Key, Reply, strip_hop_by_hop};
use futures_util::FutureExt;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header, request::Parts};
use http_body::Body as _;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::{Accepted, Outbound};
use crate::{
    net::Shutdown,
    origin::{Frames, Gateway, OriginRequest, Payload, Upload},
    routes::LiveRoutes,
};

#[derive(Clone)]
pub(crate) struct Forwarder {
    pub(crate) gateway: Arc<Gateway>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) routes: LiveRoutes,
    pub(crate) shutdown: Shutdown,
}

/// A request to pass through.
pub(super) struct Forward {
    pub(super) request: Accepted,
    pub(super) body: Upload,
    pub(super) websocket: Option<WebSocket>,
    /// Whether it may change the object, so that its success has to purge the stored copies.
    pub(super) is_change: bool,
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
        forward: Forward,
        interims: InterimSender,
    ) -> Result<Outbound, Error> {
        let Forward { mut request, body, websocket, is_change } = forward;
        if let Some(websocket) = &websocket {
            ask_to_upgrade(&mut request.headers, &websocket.protocol);
        }
        // Unless it is told, hyper takes a GET of unknown length to have no body.
        if !body.is_end_stream() && !request.headers.contains_key(header::CONTENT_LENGTH) {
            request.headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        let response = if is_change {
            // A task of its own, since the origin makes the change even if the client hangs up.
            let task = self.shutdown.tasks.spawn(self.clone().send_change(request, body, interims));
            task.await.map_err(|error| Error::Origin(error.to_string().into()))??
        } else {
            self.send(request, body, interims).await?
        };
        self.relay(response, websocket)
    }

    async fn send(
        &self,
        request: Accepted,
        body: Upload,
        interims: InterimSender,
    ) -> Result<Response<Frames>, Error> {
        let Accepted { purpose, method, key, headers, .. } = request;
        let payload = Payload::PassThrough(body);
        let interims = Some(interims);
        self.gateway
            .send(OriginRequest { purpose, method, url: key.url(), headers, payload, interims })
            .await
    }

    /// Whoever has changed an object must not be given the old one next (RFC 9111, 4.4).
    async fn send_change(
        self,
        request: Accepted,
        body: Upload,
        interims: InterimSender,
    ) -> Result<Response<Frames>, Error> {
        let key = request.key.clone();
        let response = self.send(request, body, interims).await?;
        if response.status().is_success() || response.status().is_redirection() {
            self.cache.invalidate(&self.changed_keys(key, response.headers())).await;
        }
        Ok(response)
    }

    /// The request's own key, and those that its reply names.
    fn changed_keys(&self, key: Key, reply: &HeaderMap) -> Vec<Key> {
        let routes = self.routes.load();
        let named = [header::LOCATION, header::CONTENT_LOCATION]
            .map(|name| routes.named_by(reply.get(name)?, &key));
        let mut changed: Vec<_> = named.into_iter().flatten().chain([key]).collect();
        changed.dedup();
        changed
    }

    /// Turns the origin's response into the client's, and starts the tunnel if it is a switch.
    fn relay(
        &self,
        mut response: Response<Frames>,
        websocket: Option<WebSocket>,
    ) -> Result<Outbound, Error> {
        let origin = hyper::upgrade::on(&mut response);
        let (mut head, frames) = response.into_parts();
        strip_hop_by_hop(&mut head.headers);
        let mut reply = Reply::from_origin(head.status, head.headers, Body::Full(Bytes::new()));
        if head.status != StatusCode::SWITCHING_PROTOCOLS {
            return Ok(Outbound { reply, relayed_body: Some(frames) });
        }
        let Some(WebSocket { protocol, client }) = websocket else {
            return Err(Error::Origin("the origin switched protocols unasked".into()));
        };
        ask_to_upgrade(&mut reply.headers, &protocol);
        // Until `frames` is dropped, the tunnel counts as a request that is under way.
        self.shutdown.spawn_until(tunnel(client, origin).map(move |()| drop(frames)));
        Ok(reply.into())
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
