//! Relays what the cache has no part in: other methods, and WebSocket connections.

use std::sync::Arc;

use bytes::Bytes;
use cloudlet_core::{Body, Error, InterimSender, Key, Reply, relay_interims, strip_hop_by_hop};
use futures_util::FutureExt;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, header};
use http_body::Body as _;
use http_body_util::{Either, StreamBody};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::{
    clean,
    http::{ProxyBody, failure, respond},
};
use crate::{
    net::send_interim,
    node::Context,
    origin::{Frames, Upload},
};

/// If the request `is_change`, its success purges what it has changed.
pub(super) async fn pass_through(
    node: &Arc<Context>,
    key: Key,
    request: Request<Upload>,
    is_change: bool,
) -> Response<ProxyBody> {
    let version = request.version();
    let work = |interims| relay(node, key, request, is_change, interims);
    relay_interims(work, |interim| send_interim(version, interim)).await.unwrap_or_else(failure)
}

async fn relay(
    node: &Arc<Context>,
    key: Key,
    mut request: Request<Upload>,
    is_change: bool,
    interims: InterimSender,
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
    let mut answer = if is_change {
        // A task of its own, since the origin makes the change even if the client hangs up.
        let change = change(node.clone(), method, key, headers, body, interims);
        let change = node.shutdown.tasks.spawn(change);
        change.await.map_err(|error| Error::Origin(error.to_string().into()))??
    } else {
        node.origin.forward(method, &key, headers, body, interims).await?
    };
    let from_origin = hyper::upgrade::on(&mut answer);
    let (http::response::Parts { status, mut headers, .. }, frames) = answer.into_parts();
    strip_hop_by_hop(&mut headers);
    let mut response = respond(Reply::from_origin(status, headers, Body::Full(Bytes::new())));
    match (status, upgrade) {
        (StatusCode::SWITCHING_PROTOCOLS, Some((protocol, from_client))) => {
            ask_to_upgrade(response.headers_mut(), &protocol);
            // The reply's body has the tunnel's place among the requests to origins.
            node.shutdown.spawn_until(tunnel(from_client, from_origin).map(move |()| drop(frames)));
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
    body: Upload,
    interims: InterimSender,
) -> Result<Response<Frames>, Error> {
    let answer = node.origin.forward(method, &key, headers, body, interims).await?;
    if answer.status().is_success() || answer.status().is_redirection() {
        let named = [header::LOCATION, header::CONTENT_LOCATION]
            .map(|name| node.routes().named_by(answer.headers().get(name)?, &key));
        let mut changed: Vec<_> = named.into_iter().flatten().chain([key]).collect();
        changed.dedup();
        node.cache.invalidate(&changed).await;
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
