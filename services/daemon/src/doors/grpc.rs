//! The cache API over gRPC, with health and reflection.

use std::{convert::Infallible, net::IpAddr, sync::Arc};

use cloudlet_core::Request;
use cloudlet_proto::{
    MAX_BATCH,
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
    StreamExt, TryFutureExt, TryStreamExt,
    future::MapOk,
    stream::{self, BoxStream},
};
use hyper::body::Incoming;
use tokio::sync::mpsc;
use tonic::{Response, Status, service::Routes};
use tonic_health::{ServingStatus, server::HealthReporter};
use tower::Service;

use super::{
    get::{Caller, ClientAddress, Party, route},
    operator::Operator,
    prefetch, reports,
    states::{StateDoor, UPLOAD_PATIENCE},
    uncopied::{self, Outgoing},
};
use crate::{
    net::{CLIENT_TIMEOUT, Impatient},
    node::Context,
    wire,
};

/// How many requests of one batch are under way at a time.
const BATCH_AT_ONCE: usize = 32;

/// A hint is kept for later, so it has a tighter limit than a request.
const MAX_HINT_BYTES: usize = 16 * 1024;

/// The number of `GetResponse.data`.
const GOTTEN_DATA: u32 = 2;

pub(super) type Replies<T> = BoxStream<'static, Result<T, Status>>;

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
) -> (impl Fn(IpAddr) -> Connection + Send + 'static, Health) {
    const VALID: &str = "the descriptors were made at build time";
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(v1::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let (reporter, health) = tonic_health::server::health_reporter();
    let hints = prefetch::start(node.cache.clone(), &node.shutdown);
    let routes = Routes::new(CacheServiceServer::new(Door { node: node.clone(), hints }))
        .add_service(StateServiceServer::new(StateDoor { node: node.clone() }))
        .add_service(SiteServiceServer::new(Operator { node: node.clone() }))
        .add_service(health)
        .add_service(reflection().build_v1().expect(VALID))
        .add_service(reflection().build_v1alpha().expect(VALID));
    let (routes, is_logged) = (routes.prepare(), node.telemetry.access_log.is_some());
    (
        move |client| Connection {
            routes: routes.clone(),
            client: is_logged.then_some(ClientAddress(client)),
        },
        Health(reporter),
    )
}

/// Handles the calls of one connection.
#[derive(Clone)]
pub(crate) struct Connection {
    routes: Routes,
    client: Option<ClientAddress>,
}

impl hyper::service::Service<http::Request<Incoming>> for Connection {
    type Response = http::Response<tonic::body::Body>;
    type Error = Infallible;
    type Future = MapOk<
        <Routes as Service<http::Request<Impatient<Incoming>>>>::Future,
        fn(Self::Response) -> Self::Response,
    >;

    fn call(&self, mut request: http::Request<Incoming>) -> Self::Future {
        if let Some(client) = self.client {
            request.extensions_mut().insert(client);
        }
        let is_upload = request.uri().path().starts_with("/cloudlet.v1.StateService/");
        let patience = if is_upload { UPLOAD_PATIENCE } else { CLIENT_TIMEOUT };
        self.routes
            .clone()
            .call(request.map(|body| Impatient::new(body, patience)))
            .map_ok(uncopied::swap_in)
    }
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
        let pieces = Caller::of(&call).serve(&self.node, call.into_inner(), None)?;
        Ok(uncopied::response(pieces.map_ok(|mut piece| {
            let data = std::mem::take(&mut piece.data);
            Outgoing::Payload(piece, GOTTEN_DATA, data)
        })))
    }

    async fn batch_get(
        &self,
        call: tonic::Request<BatchGetRequest>,
    ) -> Result<Response<Self::BatchGetStream>, Status> {
        let (caller, node) = (Caller::of(&call), self.node.clone());
        let requests = within_limit(call.into_inner().requests)?;
        let replies = stream::iter((0..).zip(requests)).map(move |(index, request)| {
            let pieces = caller
                .serve(&node, request, None)
                .unwrap_or_else(|status| stream::iter([Err(status)]).boxed());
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
        let queued = hints.filter_map(|hint| {
            self.hints.try_send(route(&self.node, Party::Client, hint).ok()?).ok()
        });
        Ok(Response::new(PrefetchResponse { accepted: queued.count() as u32 }))
    }

    async fn compute(
        &self,
        call: tonic::Request<ComputeRequest>,
    ) -> Result<Response<Self::ComputeStream>, Status> {
        let (caller, ComputeRequest { request, body }) = (Caller::of(&call), call.into_inner());
        let pieces = caller.serve(&self.node, request.unwrap_or_default(), Some(body))?;
        Ok(Response::new(
            pieces.map_ok(|GetResponse { head, data }| ComputeResponse { head, data }).boxed(),
        ))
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
