//! Relays what the cache has no part in: other methods, and WebSocket connections.

use std::sync::Arc;

use bytes::Bytes;
use cloudlet_core::{Body, Error, Key, Reply, strip_hop_by_hop};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, header};
use http_body::Body as _;
use http_body_util::{Either, StreamBody};
use hyper::{body::Incoming, upgrade::OnUpgrade};
use hyper_util::rt::TokioIo;

use super::{
    clean,
    http::{ProxyBody, respond},
};
use crate::{node::Context, origin::Frames};

pub(super) async fn pass_through(
    node: &Arc<Context>,
    key: Key,
    mut request: Request<Incoming>,
) -> Result<Response<ProxyBody>, Error> {
    let upgrade =
        upgrade_to_websocket(request.headers()).map(|to| (to, hyper::upgrade::on(&mut request)));
    let (http::request::Parts { method, mut headers, .. }, body) = request.into_parts();
    clean(&mut headers);
    if let Some((protocol, _)) = &upgrade {
        ask_to_upgrade(&mut headers, protocol);
    }
    // Unless it is told, hyper takes a GET of unknown length to have no body.
    if !body.is_end_stream() && !headers.contains_key(header::CONTENT_LENGTH) {
        headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    let mut answer = if method.is_safe() {
        node.origin.forward(method, &key, headers, body).await?
    } else {
        // A task of its own, since the origin makes the change even if the client hangs up.
        let change = node.shutdown.tasks.spawn(change(node.clone(), method, key, headers, body));
        change.await.map_err(|error| Error::Origin(error.to_string().into()))??
    };
    let from_origin = hyper::upgrade::on(&mut answer);
    let (http::response::Parts { status, mut headers, .. }, frames) = answer.into_parts();
    strip_hop_by_hop(&mut headers);
    let mut response = respond(Reply::from_origin(status, headers, Body::Full(Bytes::new())));
    match (status, upgrade) {
        (StatusCode::SWITCHING_PROTOCOLS, Some((protocol, from_client))) => {
            ask_to_upgrade(response.headers_mut(), &protocol);
            node.shutdown.spawn_until(tunnel(from_client, from_origin));
        }
        (StatusCode::SWITCHING_PROTOCOLS, None) => {
            return Err(Error::Origin("the origin switched protocols unasked".into()));
        }
        _ => *response.body_mut() = Either::Right(StreamBody::new(frames)),
    }
    Ok(response)
}

/// Whoever has changed an object must not be given the old one next (RFC 9111, 4.4).
async fn change(
    node: Arc<Context>,
    method: Method,
    key: Key,
    headers: HeaderMap,
    body: Incoming,
) -> Result<Response<Frames>, Error> {
    let answer = node.origin.forward(method, &key, headers, body).await?;
    if answer.status().is_success() || answer.status().is_redirection() {
        node.cache.invalidate(&key).await;
        node.site.invalidate(&key).await;
        // A fill that began in between may have taken a peer's old copy.
        node.cache.invalidate(&key).await;
    }
    Ok(answer)
}

/// No other upgrade is relayed. After one to h2c, a client could reach the origin past the routes.
pub(super) fn upgrade_to_websocket(headers: &HeaderMap) -> Option<HeaderValue> {
    headers
        .get(header::UPGRADE)
        .filter(|to| to.as_bytes().eq_ignore_ascii_case(b"websocket"))
        .cloned()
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
