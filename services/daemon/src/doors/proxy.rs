//! The HTTP/1.1 and HTTP/2 reverse proxy.

use std::{convert::Infallible, sync::Arc};

use bytes::Bytes;
use cloudlet_core::batch;
use futures_util::{FutureExt, StreamExt, TryStreamExt, future};
use http::{HeaderValue, Method, Request, Response};
use http_body::{Body as _, Frame};
use http_body_util::{Either, StreamBody};
use hyper::{body::Incoming, service::service_fn};

use super::{
    BatchEndpoint, ThinEndpoint,
    response::{ProxyBody, drop_body, respond},
    thin::{ThinCall, respond_with_source},
};
use crate::{
    net::{Ends, Handler},
    origin::CDN_LOOP,
    pipeline::{Connection, Failure, Pipeline, Rejection, Via},
    telemetry::Visit,
};

pub(crate) struct ProxyDoor {
    pub(crate) pipeline: Arc<Pipeline>,
    pub(crate) thin: ThinEndpoint,
    /// Only a `--parent` has one.
    pub(crate) batch: Option<BatchEndpoint>,
}

impl ProxyDoor {
    /// The handler for one connection.
    pub(crate) fn handler(self: Arc<Self>, ends: Ends) -> impl Handler<ProxyBody> {
        let shared = Arc::new((self, Connection::new(ends)));
        service_fn(move |request: Request<Incoming>| {
            let (door, connection) = &*shared;
            let is_head = request.method() == Method::HEAD;
            let is_batch = door.batch.is_some() && request.uri().path() == BatchEndpoint::PATH;
            let url = match ThinCall::of(&request).filter(|_| !is_batch) {
                // This is no client's request for an object, so it is not a visit.
                Some(ThinCall::Question(question)) => {
                    let response = finished(door.thin.answer(question, &request), is_head);
                    return future::ok(response).right_future();
                }
                Some(ThinCall::Url(url)) => Some(url),
                None => None,
            };
            let (mut head, body) = request.into_parts();
            let visit = door.pipeline.begin_visit(
                Via::proxy(&head.uri, head.version, connection, url.as_deref()),
                &head.method,
                &mut head.headers,
                Some(ends.client),
                head.version,
            );
            let request = Request::from_parts(head, body);
            let shared = shared.clone();
            let response = async move {
                let (door, connection) = &*shared;
                let response = match &door.batch {
                    Some(batch) if is_batch => Box::pin(batch.answer(request)).await,
                    _ => door.answer(request, connection, url.as_deref()).await,
                };
                Ok::<_, Infallible>(observed(finished(response, is_head), visit))
            };
            response.left_future()
        })
    }

    /// `url` is what a thin client asks for.
    fn answer(
        &self,
        request: Request<Incoming>,
        connection: &Connection,
        url: Option<&str>,
    ) -> impl Future<Output = Response<ProxyBody>> {
        let is_from_a_cache = request.headers().contains_key(CDN_LOOP);
        let is_thin = url.is_some();
        self.pipeline.proxy(request, connection, url).map(move |answer| {
            if is_thin {
                return respond_with_source(answer);
            }
            let is_from_this_site = matches!(answer, Err(Failure::Rejected(Rejection::Loop)));
            let mut response = respond(answer);
            if is_from_a_cache && !is_from_this_site {
                self.advertise_batch(&mut response);
            }
            response
        })
    }

    /// Tells another cache of this node's batch endpoint. One that the origin has advertised is of
    /// no use to that cache, since it knows nothing of this node's paths.
    fn advertise_batch(&self, response: &mut Response<ProxyBody>) {
        let headers = response.headers_mut();
        match self.batch {
            Some(_) => headers.insert(batch::HEADER, HeaderValue::from_static(BatchEndpoint::PATH)),
            None => headers.remove(batch::HEADER),
        };
    }
}

fn finished(mut response: Response<ProxyBody>, is_head: bool) -> Response<ProxyBody> {
    if is_head {
        drop_body(&mut response);
    }
    response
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
            Either::Right(StreamBody::new(frames.inspect_ok(count).or_else(after_a_flush).boxed()))
        }
    })
}

/// hyper drops what it has buffered when a body fails, and writes it out whenever a body waits. So
/// the client still gets the head, and sees a body that breaks off and not an empty reply.
async fn after_a_flush<T, E>(error: E) -> Result<T, E> {
    tokio::task::yield_now().await;
    Err(error)
}
