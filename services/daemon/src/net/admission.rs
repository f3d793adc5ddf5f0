//! Sheds the requests that an address has no room for.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use futures_util::{FutureExt, future};
use http::{HeaderValue, Request, Response, StatusCode, header};
use http_body::Body;
use http_body_util::{Either, Full};
use hyper::{body::Incoming, service::service_fn};
use tokio::sync::Semaphore;
use tonic::Status;

use super::{BoxError, Handler, PROXY_STATUS, stall::Outgoing};

/// The limit for each listening address. A request counts until its reply has been sent.
pub(super) const MAX_REQUESTS: usize = if cfg!(test) { 256 } else { 16 * 1024 };

type Admitted<B> = Outgoing<Either<B, Full<Bytes>>>;

/// `handler`, for as long as there is `room`. Any request sets `has_asked`.
pub(super) fn within<B: Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static>(
    room: Arc<Semaphore>,
    has_asked: Arc<AtomicBool>,
    handler: impl Handler<B>,
) -> impl Handler<Admitted<B>> {
    service_fn(move |request: Request<Incoming>| {
        has_asked.store(true, Relaxed);
        match room.clone().try_acquire_owned() {
            Ok(permit) => handler
                .call(request)
                .map(|Ok(reply)| {
                    Ok(reply
                        .map(|body| Outgoing { body: Either::Left(body), _permit: Some(permit) }))
                })
                .left_future(),
            Err(_) => {
                let refusal = refusal(&request)
                    .map(|text| Outgoing { body: Either::Right(text), _permit: None });
                future::ok::<_, Infallible>(refusal).right_future()
            }
        }
    })
}

fn refusal(request: &Request<Incoming>) -> Response<Full<Bytes>> {
    let why = format!("the node has {MAX_REQUESTS} requests under way");
    let kind = request.headers().get(header::CONTENT_TYPE);
    if kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc")) {
        return Status::resource_exhausted(why).into_http();
    }
    let mut refusal = Response::new(format!("cloudlet: {why}\n").into());
    *refusal.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
    refusal.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
    let own = HeaderValue::from_static("cloudlet; error=connection_limit_reached");
    refusal.headers_mut().insert(PROXY_STATUS, own);
    refusal
}
