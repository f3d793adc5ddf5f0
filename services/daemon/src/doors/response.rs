//! The proxy's responses: replies, and the node's own errors.

use std::fmt::Display;

use bytes::Bytes;
use cloudlet_core::{Body, Error, Reply};
use futures_util::{StreamExt, TryStreamExt};
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use http_body::Frame;
use http_body_util::{Either, Full, StreamBody};

use crate::{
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
    if let Rejection::Denied(denial) = rejection {
        let challenge = HeaderValue::from_static(denial.challenge());
        response.headers_mut().insert(header::WWW_AUTHENTICATE, challenge);
    }
    response
}

pub(super) fn refuse(status: StatusCode, why: impl Display) -> Response<ProxyBody> {
    let (headers, text) = error_page(why);
    build(status, headers, Either::Left(Full::new(text)))
}

fn from_outbound(Outbound { reply, relayed_body }: Outbound) -> Response<ProxyBody> {
    let body = match (relayed_body, reply.body) {
        (Some(frames), _) => Either::Right(StreamBody::new(frames)),
        (None, Body::Full(bytes)) => Either::Left(Full::new(bytes)),
        (None, Body::Stream(stream)) => {
            Either::Right(StreamBody::new(stream.map_ok(Frame::data).boxed()))
        }
    };
    build(reply.status, reply.headers, body)
}

/// Unlike a refusal, this is labelled as a reply from upstream would be.
fn upstream_error(error: Error) -> Reply {
    tracing::debug!(%error, "a request failed");
    let status = match error {
        Error::Timeout(_) | Error::CutOff(_) => StatusCode::GATEWAY_TIMEOUT,
        Error::Overloaded => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::BAD_GATEWAY,
    };
    let (headers, text) = error_page(error);
    Reply::from_origin(status, headers, Body::Full(text)).labelled()
}

fn error_page(why: impl Display) -> (HeaderMap, Bytes) {
    let headers = [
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
