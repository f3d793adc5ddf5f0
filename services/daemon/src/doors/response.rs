//! The proxy's responses: replies, and the node's own errors.

use std::fmt::Display;

use bytes::Bytes;
use cloudlet_core::{Body, Error, Reply};
use futures_util::{StreamExt, TryStreamExt};
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use http_body::{Body as _, Frame};
use http_body_util::{Either, Full, StreamBody};

use crate::{
    net::{PROXY_STATUS, spelling},
    origin::Frames,
    pipeline::{Failure, Outbound, Rejection},
};

pub(crate) type ProxyBody = Either<Full<Bytes>, StreamBody<Frames>>;

pub(super) fn respond(answer: Result<Outbound, Failure>) -> Response<ProxyBody> {
    match answer {
        Ok(outbound) => from_outbound(outbound),
        Err(Failure::Rejected(rejection)) => reject(rejection),
        Err(Failure::Upstream(error)) => from_outbound(upstream_error(error).into()),
    }
}

pub(super) fn reject(rejection: Rejection) -> Response<ProxyBody> {
    let mut response = refuse(rejection.http_status(), &rejection);
    let (name, value) = match rejection {
        Rejection::Denied(denial) => (header::WWW_AUTHENTICATE, denial.challenge()),
        // What the client has already sent for its tunnel must not be read as requests.
        Rejection::Connect => (header::CONNECTION, "close"),
        _ => return response,
    };
    response.headers_mut().insert(name, HeaderValue::from_static(value));
    response
}

/// Makes `response` the answer to a HEAD. In HTTP/2, hyper would send its body all the same.
pub(super) fn drop_body(response: &mut Response<ProxyBody>) {
    let body = std::mem::replace(response.body_mut(), Either::Left(Full::default()));
    if let Some(length @ 1..) = body.size_hint().exact() {
        response.headers_mut().entry(header::CONTENT_LENGTH).or_insert(length.into());
    }
}

pub(super) fn refuse(status: StatusCode, why: impl Display) -> Response<ProxyBody> {
    let kind = match status.as_u16() {
        401 | 403 | 405 => "http_request_denied",
        404 => "destination_not_found",
        508 => "proxy_loop_detected",
        503 => "proxy_internal_error",
        504 => "proxy_internal_response",
        _ => "http_request_error",
    };
    let (headers, text) = error_page(kind, why);
    build(status, headers, Either::Left(Full::new(text)))
}

fn from_outbound(
    Outbound { mut reply, relayed_body, extensions }: Outbound,
) -> Response<ProxyBody> {
    let body = match (relayed_body, reply.body) {
        (Some(frames), _) => Either::Right(StreamBody::new(frames)),
        (None, Body::Full(bytes)) => Either::Left(Full::new(bytes)),
        (None, Body::Stream(stream)) => {
            Either::Right(StreamBody::new(stream.map_ok(Frame::data).boxed()))
        }
    };
    let extensions = spelling::take(&mut reply.headers, extensions);
    let mut response = build(reply.status, reply.headers, body);
    *response.extensions_mut() = extensions;
    response
}

/// Unlike a refusal, this is labelled as a reply from upstream would be.
fn upstream_error(error: Error) -> Reply {
    tracing::debug!(%error, "a request failed");
    let (status, kind) = match error {
        Error::Timeout(_) => (StatusCode::GATEWAY_TIMEOUT, "http_response_timeout"),
        Error::CutOff(_) => (StatusCode::GATEWAY_TIMEOUT, "connection_timeout"),
        Error::Overloaded | Error::Reclaimed => {
            (StatusCode::SERVICE_UNAVAILABLE, "connection_limit_reached")
        }
        Error::Unreachable(_) => (StatusCode::BAD_GATEWAY, "destination_unavailable"),
        Error::Origin(_) => (StatusCode::BAD_GATEWAY, "http_protocol_error"),
        _ => (StatusCode::BAD_GATEWAY, "http_response_incomplete"),
    };
    let (headers, text) = error_page(kind, error);
    Reply::from_origin(status, headers, Body::Full(text)).labelled()
}

/// `kind` is one of RFC 9209's types of error.
fn error_page(kind: &str, why: impl Display) -> (HeaderMap, Bytes) {
    let own = HeaderValue::try_from(format!("cloudlet; error={kind}"));
    let headers = [
        (PROXY_STATUS, own.expect("a type of error is a word")),
        (header::CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8")),
        (header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        (header::CACHE_CONTROL, HeaderValue::from_static("no-store")),
    ];
    (HeaderMap::from_iter(headers), format!("cloudlet: {why}\n").into())
}

fn build(status: StatusCode, headers: HeaderMap, body: ProxyBody) -> Response<ProxyBody> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}
