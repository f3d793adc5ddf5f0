//! The HTTP/1.1 and HTTP/2 reverse proxy.

use std::{convert::Infallible, fmt::Display, net::IpAddr, sync::Arc};

use bytes::Bytes;
use cloudlet_core::{Body, Error, Key, Reply, Rules, batch};
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri, Version, header};
use http_body::{Body as _, Frame};
use http_body_util::{Either, Full, StreamBody, combinators::BoxBody};
use hyper::{body::Incoming, service::service_fn};

use super::{
    TOO_MANY_HEADERS, clean,
    computation::compute,
    has_too_many, parent,
    pass_through::{pass_through, upgrade_to_websocket},
};
use crate::{
    net::{Handler, send_interim},
    node::Context,
    origin::{CDN_LOOP, Frames},
    routes::Refusal,
    telemetry::{Arrival, Visit},
};

pub(crate) type ProxyBody = Either<Full<Bytes>, StreamBody<Frames>>;

/// A `parent` offers the batch endpoint.
pub(crate) fn handler(node: Arc<Context>, parent: bool, client: IpAddr) -> impl Handler<ProxyBody> {
    service_fn(move |request: Request<Incoming>| {
        let (node, (mut head, body)) = (node.clone(), request.into_parts());
        let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
        let protocol = if head.version == Version::HTTP_2 { "HTTP/2.0" } else { "HTTP/1.1" };
        let key = node.telemetry.access_log.as_ref().and_then(|_| {
            node.routes()
                .for_request(host(&head.uri, &head.headers), target)
                .ok()
                .map(|(key, _)| key)
        });
        let arrival = Arrival { client: Some(client), method: &head.method, target, key, protocol };
        let visit = node.telemetry.begin(&arrival, &mut head.headers);
        let request = Request::from_parts(head, body);
        async move {
            let response = if parent && request.uri().path() == parent::PATH {
                Box::pin(parent::answer(&node, request)).await
            } else if request.headers().contains_key(CDN_LOOP) {
                Box::pin(handle_for_cache(&node, request, parent)).await
            } else {
                handle(&node, request).await
            };
            Ok::<_, Infallible>(observed(response, visit))
        }
    })
}

/// The visit lasts as long as the body.
fn observed(response: Response<ProxyBody>, mut visit: Visit) -> Response<ProxyBody> {
    visit.answer(response.status(), response.headers());
    response.map(|body| match body {
        Either::Left(whole) => {
            visit.count_sent(whole.size_hint().lower() as usize);
            Either::Left(whole)
        }
        Either::Right(frames) => {
            let count = move |frame: &Frame<Bytes>| {
                visit.count_sent(frame.data_ref().map_or(0, Bytes::len))
            };
            Either::Right(StreamBody::new(frames.inspect_ok(count).boxed()))
        }
    })
}

/// Handles a request that has come through another cache.
async fn handle_for_cache(
    node: &Arc<Context>,
    request: Request<Incoming>,
    is_parent: bool,
) -> Response<ProxyBody> {
    if node.origin.has_seen(request.headers()) {
        return refuse_loop();
    }
    let mut response = handle(node, request).await;
    // The origin's own endpoint knows nothing of this node's paths.
    match is_parent {
        true => {
            response.headers_mut().insert(batch::HEADER, HeaderValue::from_static(parent::PATH))
        }
        false => response.headers_mut().remove(batch::HEADER),
    };
    response
}

/// The key and rules of a request that may be served, and else its refusal.
fn route(
    node: &Context,
    request: &mut Request<Incoming>,
) -> Result<(Key, Rules), Box<Response<ProxyBody>>> {
    if request.method() == Method::CONNECT {
        return Err(refuse(StatusCode::METHOD_NOT_ALLOWED, "this is not a forward proxy").into());
    }
    if has_too_many(request.headers()) {
        return Err(refuse(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, TOO_MANY_HEADERS).into());
    }
    let (live, mut headers) = (node.live.load(), std::mem::take(request.headers_mut()));
    let target = request.uri().path_and_query().map_or("/", |target| target.as_str());
    let (key, route) = live.routes.for_request(host(request.uri(), &headers), target).map_err(
        |why| match why {
            Refusal::NoRoute => refuse(StatusCode::NOT_FOUND, why),
            Refusal::TooLong => refuse(StatusCode::URI_TOO_LONG, why),
            Refusal::Malformed(_) => refuse(StatusCode::BAD_REQUEST, why),
        },
    )?;
    // A browser sends no token with its preflight, which is passed through.
    if let Err(denial) = route.admit(&key, &headers)
        && request.method() != Method::OPTIONS
    {
        let (status, challenge) = denial.for_http();
        let mut refusal = refuse(status, denial);
        refusal.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static(challenge));
        return Err(refusal.into());
    }
    live.routes.vet_holder(target, &mut headers);
    *request.headers_mut() = headers;
    Ok((key, route.rules))
}

async fn handle(node: &Arc<Context>, mut request: Request<Incoming>) -> Response<ProxyBody> {
    let (key, rules) = match route(node, &mut request) {
        Ok(routed) => routed,
        Err(refusal) => return *refusal,
    };
    if request.method() == Method::POST && rules.cache_post.is_some() {
        return Box::pin(compute(node, key, rules, request)).await;
    }
    if !is_a_plain_read(&request) {
        let (is_change, request) = (!request.method().is_safe(), request.map(BoxBody::new));
        return Box::pin(pass_through(node, key, request, is_change)).await;
    }
    let (http::request::Parts { method, mut headers, version, .. }, _) = request.into_parts();
    clean(&mut headers);
    let request = match method {
        Method::HEAD => cloudlet_core::Request::head(key, headers, rules),
        _ => cloudlet_core::Request::get(key, headers, rules),
    };
    get(node, request, version).await
}

pub(super) fn get(
    node: &Context,
    request: cloudlet_core::Request,
    version: Version,
) -> impl Future<Output = Response<ProxyBody>> {
    let reply = node.cache.get_relaying(request, move |interim| send_interim(version, interim));
    reply.map(|reply| reply.map_or_else(failure, respond))
}

pub(super) fn host<'a>(uri: &'a Uri, headers: &'a HeaderMap) -> Option<&'a str> {
    uri.host().or_else(|| headers.get(header::HOST)?.to_str().ok())
}

/// A GET with a body is passed through, since the body may select the reply and is no part of the key.
fn is_a_plain_read(request: &Request<Incoming>) -> bool {
    matches!(*request.method(), Method::GET | Method::HEAD)
        && (request.body().is_end_stream() || request.body().size_hint().exact() == Some(0))
        && upgrade_to_websocket(request.headers()).is_none()
}

pub(super) fn respond(reply: Reply) -> Response<ProxyBody> {
    let Reply { status, headers, body, .. } = reply.labelled();
    let mut response = Response::new(match body {
        Body::Full(bytes) => Either::Left(Full::new(bytes)),
        Body::Stream(stream) => Either::Right(StreamBody::new(stream.map_ok(Frame::data).boxed())),
    });
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}

/// The reply to a request that was routed, but got nothing from upstream.
pub(super) fn failure(error: Error) -> Response<ProxyBody> {
    tracing::debug!(%error, "a request failed");
    let status = match error {
        Error::Timeout(_) | Error::CutOff(_) => StatusCode::GATEWAY_TIMEOUT,
        Error::Overloaded => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::BAD_GATEWAY,
    };
    let (headers, text) = explain(error);
    respond(Reply::from_origin(status, headers, Body::Full(text)))
}

pub(super) fn refuse_loop() -> Response<ProxyBody> {
    refuse(StatusCode::LOOP_DETECTED, "a route's origin leads back to this site")
}

pub(super) fn refuse(status: StatusCode, why: impl Display) -> Response<ProxyBody> {
    let (headers, text) = explain(why);
    let mut response = Response::new(Either::Left(Full::new(text)));
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}

fn explain(why: impl Display) -> (HeaderMap, Bytes) {
    let headers = [
        (header::CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8")),
        (header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        (header::CACHE_CONTROL, HeaderValue::from_static("no-store")),
    ];
    (HeaderMap::from_iter(headers), format!("cloudlet: {why}\n").into())
}
