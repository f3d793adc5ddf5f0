//! One get or computation over gRPC, from its message to the pieces of its reply.

use std::{net::IpAddr, sync::Arc};

use bytes::Bytes;
use cloudlet_core::{Body, HOLDER, Request};
use cloudlet_proto::{
    decode_headers,
    v1::{GetRequest, GetResponse},
};
use futures_util::{StreamExt, TryStreamExt};
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use tonic::{Code, Status};

use super::{TOO_MANY_HEADERS, clean, grpc::Replies, has_too_many};
use crate::{
    node::Context,
    telemetry::{Arrival, TRACE_HEADERS, Visit},
    wire,
};

/// The client's address, in the extensions of a call that is logged.
#[derive(Clone, Copy)]
pub(super) struct ClientAddress(pub(super) IpAddr);

/// What a call says of all its requests.
pub(super) struct Caller {
    address: Option<IpAddr>,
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
        node: &Arc<Context>,
        GetRequest { url, headers }: GetRequest,
        input: Option<Bytes>,
    ) -> Result<Replies<GetResponse>, Status> {
        let mut headers = decode_headers(headers).map_err(wire::invalid)?;
        if !headers.contains_key(TRACE_HEADERS[0]) {
            for (name, value) in TRACE_HEADERS.into_iter().zip(&self.trace) {
                value.iter().for_each(|value| _ = headers.insert(name, value.clone()));
            }
        }
        let method = if input.is_some() { &Method::POST } else { &Method::GET };
        let key = node
            .telemetry
            .access_log
            .as_ref()
            .and_then(|_| Some(node.routes().for_url(&url).ok()?.0));
        let arrival =
            Arrival { client: self.address, method, target: &url, key, protocol: "HTTP/2.0" };
        let mut visit = node.telemetry.begin(&arrival, &mut headers);
        let request = routed(node, Party::Client, &url, headers).and_then(|get| match input {
            Some(input) => computation(&get, input),
            None => Ok(get),
        });
        let request = request.inspect_err(|status| refuse(&mut visit, status))?;
        Ok(pieces(node.clone(), request, visit))
    }
}

/// An operator has shown the admin token, and gets no body.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Party {
    Client,
    Operator,
}

pub(super) fn route(node: &Context, party: Party, request: GetRequest) -> Result<Request, Status> {
    routed(node, party, &request.url, decode_headers(request.headers).map_err(wire::invalid)?)
}

fn routed(
    node: &Context,
    party: Party,
    url: &str,
    mut headers: HeaderMap,
) -> Result<Request, Status> {
    if has_too_many(&headers) {
        return Err(wire::invalid(TOO_MANY_HEADERS));
    }
    let live = node.live.load();
    let (key, route) = live.routes.for_url(url)?;
    if party == Party::Client {
        route.admit(&key, &headers)?;
    }
    headers.remove(HOLDER);
    clean(&mut headers);
    // No body follows, whatever the client says.
    headers.remove(header::CONTENT_LENGTH);
    Ok(Request::get(key, headers, route.rules))
}

fn computation(get: &Request, input: Bytes) -> Result<Request, Status> {
    Err(Status::failed_precondition(match get.rules().cache_post {
        None => "this URL's route does not cache POST requests".into(),
        Some(limit) if input.len() as u64 > limit.bytes() => {
            format!("the body is larger than the {limit} that this URL's route caches")
        }
        Some(_) => return Ok(Request::post(get.key(), get.headers().clone(), input, get.rules())),
    }))
}

/// Notes a failure under the status that the proxy would give it.
fn refuse(visit: &mut Visit, status: &Status) {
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
fn pieces(node: Arc<Context>, request: Request, mut visit: Visit) -> Replies<GetResponse> {
    let pieces = async_stream::try_stream! {
        let reply = node.cache.get(request).await.map_err(wire::status);
        let reply = reply.inspect_err(|status| refuse(&mut visit, status))?.labelled();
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
