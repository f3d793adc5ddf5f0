//! The cache API over gRPC, with health and reflection.

use std::sync::Arc;

use cloudlet_core::{Body, Request};
use cloudlet_proto::{
    MAX_BATCH, decode_headers,
    v1::{
        self, BatchGetRequest, BatchGetResponse, ComputeRequest, ComputeResponse, End, GetRequest,
        GetResponse, ListCloudletsRequest, ListCloudletsResponse, PingRequest, PingResponse,
        PrefetchRequest, PrefetchResponse, WatchInvalidationsRequest, WatchInvalidationsResponse,
        batch_get_response::Event,
        cache_service_server::{CacheService, CacheServiceServer},
        site_service_server::SiteServiceServer,
        state_service_server::StateServiceServer,
    },
};
use futures_util::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use http::header;
use hyper_util::service::TowerToHyperService;
use tokio::sync::mpsc;
use tonic::{Response, Status, service::Routes};
use tonic_health::{ServingStatus, server::HealthReporter};
use tower::util::MapResponse;

use super::{
    access::Access, clean, operator::Operator, prefetch, reports, states::StateDoor, uncopied,
};
use crate::{net::Handler, node::Context, wire};

/// How many requests of one batch are under way at a time.
const BATCH_AT_ONCE: usize = 32;

/// A hint is kept for later, so it has a tighter limit than a request.
const MAX_HINT_BYTES: usize = 16 * 1024;

type Replies<T> = BoxStream<'static, Result<T, Status>>;

pub(crate) struct Health(HealthReporter);

impl Health {
    pub(crate) async fn set_serving(&self, serving: bool) {
        let status = if serving { ServingStatus::Serving } else { ServingStatus::NotServing };
        for service in ["", v1::cache_service_server::SERVICE_NAME] {
            self.0.set_service_status(service, status).await;
        }
    }
}

pub(crate) fn handler(
    node: Arc<Context>,
    access: Access,
) -> (impl Handler<tonic::body::Body>, Health) {
    const VALID: &str = "the descriptors were made at build time";
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(v1::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let (reporter, health) = tonic_health::server::health_reporter();
    let hints = prefetch::start(node.cache.clone(), &node.shutdown);
    let routes = Routes::new(CacheServiceServer::new(Door { node: node.clone(), hints }))
        .add_service(StateServiceServer::new(StateDoor {
            states: node.states.clone(),
            access: access.clone(),
        }))
        .add_service(SiteServiceServer::new(Operator { node, access }))
        .add_service(health)
        .add_service(reflection().build_v1().expect(VALID))
        .add_service(reflection().build_v1alpha().expect(VALID));
    (
        TowerToHyperService::new(MapResponse::new(routes.prepare(), uncopied::swap_in)),
        Health(reporter),
    )
}

struct Door {
    node: Arc<Context>,
    hints: mpsc::Sender<Request>,
}

#[tonic::async_trait]
impl CacheService for Door {
    type GetStream = Replies<GetResponse>;
    type BatchGetStream = Replies<BatchGetResponse>;
    type ComputeStream = Replies<ComputeResponse>;
    type WatchInvalidationsStream = Replies<WatchInvalidationsResponse>;

    async fn get(
        &self,
        call: tonic::Request<GetRequest>,
    ) -> Result<Response<Self::GetStream>, Status> {
        let request = route(&self.node, call.into_inner())?;
        Ok(Response::new(pieces(self.node.clone(), request)))
    }

    async fn batch_get(
        &self,
        call: tonic::Request<BatchGetRequest>,
    ) -> Result<Response<Self::BatchGetStream>, Status> {
        let (requests, node) = (within_limit(call.into_inner().requests)?, self.node.clone());
        let replies = stream::iter((0..).zip(requests)).map(move |(index, request)| {
            let pieces = match route(&node, request) {
                Ok(request) => pieces(node.clone(), request),
                Err(status) => stream::iter([Err(status)]).boxed(),
            };
            events(pieces).map(move |event| Ok(BatchGetResponse { index, event: Some(event) }))
        });
        Ok(Response::new(replies.flatten_unordered(BATCH_AT_ONCE).boxed()))
    }

    async fn prefetch(
        &self,
        call: tonic::Request<PrefetchRequest>,
    ) -> Result<Response<PrefetchResponse>, Status> {
        let size = |h: &v1::Header| h.name.len() + h.value.len() + h.raw_value.len();
        let hints = within_limit(call.into_inner().requests)?.into_iter();
        let hints =
            hints.filter(|hint| hint.headers.iter().map(size).sum::<usize>() <= MAX_HINT_BYTES);
        let queued =
            hints.filter_map(|hint| self.hints.try_send(route(&self.node, hint).ok()?).ok());
        Ok(Response::new(PrefetchResponse { accepted: queued.count() as u32 }))
    }

    async fn compute(
        &self,
        call: tonic::Request<ComputeRequest>,
    ) -> Result<Response<Self::ComputeStream>, Status> {
        let ComputeRequest { request, body } = call.into_inner();
        let get = route(&self.node, request.unwrap_or_default())?;
        let why = match get.rules().cache_post {
            None => "this URL's route does not cache POST requests".into(),
            Some(limit) if body.len() as u64 > limit.bytes() => {
                format!("the body is larger than the {limit} that this URL's route caches")
            }
            Some(_) => {
                let post = Request::post(get.key(), get.headers().clone(), body, get.rules());
                let result = pieces(self.node.clone(), post)
                    .map_ok(|GetResponse { head, data }| ComputeResponse { head, data });
                return Ok(Response::new(result.boxed()));
            }
        };
        Err(Status::failed_precondition(why))
    }

    async fn watch_invalidations(
        &self,
        call: tonic::Request<WatchInvalidationsRequest>,
    ) -> Result<Response<Self::WatchInvalidationsStream>, Status> {
        let reports = reports::follow(self.node.clone(), call.into_inner().cursor);
        Ok(Response::new(reports.map(Ok).boxed()))
    }

    async fn ping(&self, _: tonic::Request<PingRequest>) -> Result<Response<PingResponse>, Status> {
        Ok(Response::new(PingResponse {}))
    }

    async fn list_cloudlets(
        &self,
        _: tonic::Request<ListCloudletsRequest>,
    ) -> Result<Response<ListCloudletsResponse>, Status> {
        Ok(Response::new(ListCloudletsResponse { addresses: self.node.site.client_addresses() }))
    }
}

fn within_limit(requests: Vec<GetRequest>) -> Result<Vec<GetRequest>, Status> {
    match requests.len() {
        ..=MAX_BATCH => Ok(requests),
        count => {
            Err(wire::invalid(format!("{count} requests are more than the {MAX_BATCH} allowed")))
        }
    }
}

pub(super) fn route(node: &Context, request: GetRequest) -> Result<Request, Status> {
    let (key, rules) = node.routes.for_url(&request.url)?;
    let mut headers = decode_headers(request.headers).map_err(wire::invalid)?;
    clean(&mut headers);
    // No body follows, whatever the client says.
    headers.remove(header::CONTENT_LENGTH);
    Ok(Request::get(key, headers, rules))
}

/// The work starts when the stream is first polled, which is after the call has been acknowledged.
fn pieces(node: Arc<Context>, request: Request) -> Replies<GetResponse> {
    let pieces = async_stream::try_stream! {
        let reply = node.cache.get(request).await.map_err(wire::status)?.labelled();
        let mut head = Some(wire::head(&reply));
        if matches!(reply.body, Body::Stream(_)) {
            yield GetResponse { head: head.take(), ..GetResponse::default() };
        }
        let mut body = reply.body.into_stream();
        while let Some(mut bytes) = body.try_next().await.map_err(wire::status)? {
            while head.is_some() || !bytes.is_empty() {
                yield GetResponse { head: head.take(), data: wire::take_data(&mut bytes) };
            }
        }
    };
    pieces.boxed()
}

/// The pieces of one reply, and then its end. A failure ends that reply, and not the batch.
fn events(mut pieces: Replies<GetResponse>) -> BoxStream<'static, Event> {
    let events = async_stream::stream! {
        let end = loop {
            match pieces.try_next().await {
                Ok(Some(piece)) => yield Event::Piece(piece),
                Ok(None) => break End::default(),
                Err(status) => break End { code: status.code().into(), message: status.message().into() },
            }
        };
        yield Event::End(end);
    };
    events.boxed()
}
