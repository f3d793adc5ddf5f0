//! The gRPC calls for apps.

use std::sync::Arc;

use cloudlet_core::limits::finishing_reads;
use cloudlet_proto::{
    MAX_BATCH, decode_headers,
    v1::{
        self, BatchGetRequest, BatchGetResponse, ComputeRequest, ComputeResponse, End, GetRequest,
        GetResponse, ListCloudletsRequest, ListCloudletsResponse, PingRequest, PingResponse,
        PrefetchRequest, PrefetchResponse, WatchInvalidationsRequest, WatchInvalidationsResponse,
        batch_get_response::Event, cache_service_server::CacheService,
    },
};
use futures_util::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use http::Method;
use tonic::{Response, Status};

use super::{
    PrefetchQueue, PurgeReports,
    get::{Caller, Replies},
    zero_copy::{self, Outgoing},
};
use crate::{
    pipeline::{Accepted, Inbound, Pipeline, Via},
    site::Site,
    wire,
};

/// How many requests of one batch are under way at a time.
const BATCH_AT_ONCE: usize = 32;

/// A hint is kept for later, so it has a tighter limit than a request.
const MAX_HINT_BYTES: usize = 16 * 1024;

/// The field number of `GetResponse.data`.
const DATA_FIELD: u32 = 2;

pub(crate) struct CacheDoor {
    pub(crate) pipeline: Arc<Pipeline>,
    pub(crate) hints: PrefetchQueue,
    pub(crate) reports: PurgeReports,
    pub(crate) site: Arc<Site>,
}

impl CacheDoor {
    fn accept_hint(
        &self,
        caller: &Caller,
        GetRequest { url, headers }: GetRequest,
    ) -> Option<Accepted> {
        let size = |h: &v1::Header| h.name.len() + h.value.len() + h.raw_value.len();
        if headers.iter().map(size).sum::<usize>() > MAX_HINT_BYTES {
            return None;
        }
        let headers = decode_headers(headers).ok()?;
        let via = Via::Api { url: &url, client: caller.address };
        self.pipeline.accept(Inbound { via, method: Method::GET, headers }).ok()
    }
}

#[tonic::async_trait]
impl CacheService for CacheDoor {
    type GetStream = Replies<GetResponse>;
    type BatchGetStream = Replies<BatchGetResponse>;
    type ComputeStream = Replies<ComputeResponse>;
    type WatchInvalidationsStream = Replies<WatchInvalidationsResponse>;

    async fn get(
        &self,
        call: tonic::Request<GetRequest>,
    ) -> Result<Response<Self::GetStream>, Status> {
        let pieces = Caller::of(&call).serve(&self.pipeline, call.into_inner(), None)?;
        Ok(zero_copy::response(pieces.map_ok(|mut piece| {
            let data = std::mem::take(&mut piece.data);
            Outgoing::Payload(piece, DATA_FIELD, data)
        })))
    }

    async fn batch_get(
        &self,
        call: tonic::Request<BatchGetRequest>,
    ) -> Result<Response<Self::BatchGetStream>, Status> {
        let caller = Caller::of(&call);
        let pipeline = self.pipeline.clone();
        let requests = within_limit(call.into_inner().requests)?;
        let replies = stream::iter((0..).zip(requests)).map(move |(index, request)| {
            let pieces = caller
                .serve(&pipeline, request, None)
                .unwrap_or_else(|status| stream::iter([Err(status)]).boxed());
            events(finishing_reads(pieces))
                .map(move |event| Ok(BatchGetResponse { index, event: Some(event) }))
        });
        Ok(Response::new(replies.flatten_unordered(BATCH_AT_ONCE).boxed()))
    }

    async fn prefetch(
        &self,
        call: tonic::Request<PrefetchRequest>,
    ) -> Result<Response<PrefetchResponse>, Status> {
        let caller = Caller::of(&call);
        let hints = within_limit(call.into_inner().requests)?.into_iter();
        let accepted = hints.filter_map(|hint| self.accept_hint(&caller, hint));
        let queued = accepted.filter_map(|hint| self.hints.push(hint.into_request()).ok());
        Ok(Response::new(PrefetchResponse { accepted: queued.count() as u32 }))
    }

    async fn compute(
        &self,
        call: tonic::Request<ComputeRequest>,
    ) -> Result<Response<Self::ComputeStream>, Status> {
        let caller = Caller::of(&call);
        let ComputeRequest { request, body } = call.into_inner();
        let pieces = caller.serve(&self.pipeline, request.unwrap_or_default(), Some(body))?;
        let pieces = pieces.map_ok(|GetResponse { head, data }| ComputeResponse { head, data });
        Ok(Response::new(finishing_reads(pieces.boxed())))
    }

    async fn watch_invalidations(
        &self,
        call: tonic::Request<WatchInvalidationsRequest>,
    ) -> Result<Response<Self::WatchInvalidationsStream>, Status> {
        let reports = self.reports.follow(call.into_inner().cursor);
        Ok(Response::new(reports.map(Ok).boxed()))
    }

    async fn ping(&self, _: tonic::Request<PingRequest>) -> Result<Response<PingResponse>, Status> {
        Ok(Response::new(PingResponse {}))
    }

    async fn list_cloudlets(
        &self,
        _: tonic::Request<ListCloudletsRequest>,
    ) -> Result<Response<ListCloudletsResponse>, Status> {
        Ok(Response::new(ListCloudletsResponse { addresses: self.site.grpc_addresses() }))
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
