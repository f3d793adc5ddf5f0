//! One get or computation over gRPC, from its message to the pieces of its reply.

use std::{net::IpAddr, sync::Arc};

use bytes::Bytes;
use cloudlet_core::Body;
use cloudlet_proto::{
    decode_headers,
    v1::{GetRequest, GetResponse},
};
use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version};
use tonic::{Code, Status};

use crate::{
    pipeline::{Accepted, Inbound, Pipeline, Via},
    telemetry::{TRACE_HEADERS, Visit},
    wire,
};

pub(super) type Replies<T> = BoxStream<'static, Result<T, Status>>;

/// The client's address, in the extensions of a call.
#[derive(Clone, Copy)]
pub(super) struct ClientAddress(pub(super) IpAddr);

/// What a call says of all its requests.
pub(super) struct Caller {
    pub(super) address: Option<IpAddr>,
    /// gRPC's own instrumentation puts these in the metadata.
    trace: [Option<HeaderValue>; 2],
}

impl Caller {
    pub(super) fn of<T>(call: &tonic::Request<T>) -> Self {
        let metadata: &HeaderMap = call.metadata().as_ref();
        let address = call.extensions().get().map(|&ClientAddress(address)| address);
        Self { address, trace: TRACE_HEADERS.map(|name| metadata.get(name).cloned()) }
    }

    /// With an `input`, it is a computation.
    pub(super) fn serve(
        &self,
        pipeline: &Arc<Pipeline>,
        GetRequest { url, headers }: GetRequest,
        input: Option<Bytes>,
    ) -> Result<Replies<GetResponse>, Status> {
        let mut headers = decode_headers(headers).map_err(wire::invalid)?;
        if !headers.contains_key(TRACE_HEADERS[0]) {
            for (name, value) in TRACE_HEADERS.into_iter().zip(&self.trace) {
                value.iter().for_each(|value| _ = headers.insert(name, value.clone()));
            }
        }
        let via = Via::Api { url: &url, client: self.address };
        let method = if input.is_some() { Method::POST } else { Method::GET };
        let mut visit =
            pipeline.begin_visit(via, &method, &mut headers, self.address, Version::HTTP_2);
        let request =
            pipeline.accept(Inbound { via, method, headers }).and_then(|request| match input {
                Some(input) => request.with_input(input),
                None => Ok(request),
            });
        let request =
            request.map_err(Status::from).inspect_err(|status| note_failure(&mut visit, status))?;
        Ok(pieces(pipeline.clone(), request, visit))
    }
}

/// Notes a failure under the status that the proxy would give it.
fn note_failure(visit: &mut Visit, status: &Status) {
    let status = match status.code() {
        Code::InvalidArgument => StatusCode::BAD_REQUEST,
        Code::Unauthenticated => StatusCode::UNAUTHORIZED,
        Code::PermissionDenied => StatusCode::FORBIDDEN,
        Code::FailedPrecondition => StatusCode::NOT_FOUND,
        Code::ResourceExhausted => StatusCode::SERVICE_UNAVAILABLE,
        Code::DeadlineExceeded => StatusCode::GATEWAY_TIMEOUT,
        _ => StatusCode::BAD_GATEWAY,
    };
    visit.answer(status, &HeaderMap::new());
}

/// The work starts when the stream is first polled, which is after the call has been acknowledged.
fn pieces(pipeline: Arc<Pipeline>, request: Accepted, mut visit: Visit) -> Replies<GetResponse> {
    let pieces = async_stream::try_stream! {
        let reply = pipeline.get(request).await.map_err(wire::status);
        let reply = reply.inspect_err(|status| note_failure(&mut visit, status))?;
        visit.answer(reply.status, &reply.headers);
        let mut head = Some(wire::head(&reply));
        if matches!(reply.body, Body::Stream(_)) {
            yield GetResponse { head: head.take(), ..GetResponse::default() };
        }
        let mut body = reply.body.into_stream();
        while let Some(mut bytes) = body.try_next().await.map_err(wire::status)? {
            visit.count_sent(bytes.len());
            while head.is_some() || !bytes.is_empty() {
                yield GetResponse { head: head.take(), data: wire::take_data(&mut bytes) };
            }
        }
    };
    pieces.boxed()
}
