//! Relays what the cache has no part in: other methods, and WebSocket connections.

use bytes::Bytes;
use cloudlet_core::{Body, Error, Key, Reply, strip_hop_by_hop};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, header};
use http_body_util::{Either, StreamBody};
use hyper::{body::Incoming, upgrade::OnUpgrade};
use hyper_util::rt::TokioIo;

use super::{
    clean,
    http::{ProxyBody, respond},
};
use crate::node::Context;

pub(super) async fn pass_through(
    node: &Context,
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
    let mut answer = node.origin.forward(method.clone(), &key, headers, body).await?;
    let from_origin = hyper::upgrade::on(&mut answer);
    let (http::response::Parts { status, mut headers, .. }, frames) = answer.into_parts();
    strip_hop_by_hop(&mut headers);

    // Whoever has changed an object must not be given the old one next (RFC 9111, 4.4).
    if !method.is_safe() && (status.is_success() || status.is_redirection()) {
        node.cache.invalidate(&key).await;
        node.site.invalidate(&key).await;
        // A fill that began in between may have taken a peer's old copy.
        node.cache.invalidate(&key).await;
    }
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
