//! The HTTP/1.1 and HTTP/2 reverse proxy.

use std::{convert::Infallible, sync::Arc};

use bytes::Bytes;
use cloudlet_core::batch;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use http::{HeaderValue, Method, Request, Response};
use http_body::{Body as _, Frame};
use http_body_util::{Either, StreamBody};
use hyper::{body::Incoming, service::service_fn};

use super::{
    BatchEndpoint,
    response::{ProxyBody, drop_body, respond},
};
use crate::{
    net::{Ends, Handler},
    origin::CDN_LOOP,
    pipeline::{Connection, Failure, Pipeline, Rejection, Via},
    telemetry::Visit,
};

pub(crate) struct ProxyDoor {
    pub(crate) pipeline: Arc<Pipeline>,
    /// Only a `--parent` has one.
    pub(crate) batch: Option<BatchEndpoint>,
}

impl ProxyDoor {
    /// The handler for one connection.
    pub(crate) fn handler(self: Arc<Self>, ends: Ends) -> impl Handler<ProxyBody> {
        let shared = Arc::new((self, Connection::new(ends)));
        service_fn(move |request: Request<Incoming>| {
            let (door, connection) = &*shared;
            let (mut head, body) = request.into_parts();
            let via = Via::Proxy { uri: &head.uri, version: head.version, connection };
            let visit = door.pipeline.begin_visit(
                via,
                &head.method,
                &mut head.headers,
                Some(ends.client),
                head.version,
            );
            let request = Request::from_parts(head, body);
            let shared = shared.clone();
            async move {
                let (door, connection) = &*shared;
                let is_head = request.method() == Method::HEAD;
                let mut response = match &door.batch {
                    Some(batch) if request.uri().path() == BatchEndpoint::PATH => {
                        Box::pin(batch.answer(request)).await
                    }
                    _ => door.answer(request, connection).await,
                };
                if is_head {
                    drop_body(&mut response);
                }
                Ok::<_, Infallible>(observed(response, visit))
            }
        })
    }

    fn answer(
        &self,
        request: Request<Incoming>,
        connection: &Connection,
    ) -> impl Future<Output = Response<ProxyBody>> {
        let is_from_a_cache = request.headers().contains_key(CDN_LOOP);
        self.pipeline.proxy(request, connection).map(move |answer| {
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
