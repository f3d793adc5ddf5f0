//! What the clients and the operator of a simulated site do.

use bytes::Bytes;
use cloudlet_proto::{
    decode_headers,
    v1::{
        GetRequest, Header, PrefetchRequest, PullRequest, PushBegin, PushFile, PushRequest,
        WarmRequest, cache_service_client::CacheServiceClient, pull_response::Event,
        push_request::Step, site_service_client::SiteServiceClient,
        state_service_client::StateServiceClient,
    },
};
use futures_util::stream;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tonic::{
    Status,
    transport::{Channel, Endpoint},
};

use super::world::LONG;
use crate::net::{BoxError, Names, socket};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Door {
    Http,
    Grpc,
}

pub(super) fn channel(node: &str) -> Channel {
    let endpoint = Endpoint::new(format!("http://{node}:7071")).unwrap();
    endpoint.connect_with_connector_lazy(socket::connector(Names::default(), LONG))
}

pub(super) fn http_client(http2: bool) -> Client<socket::Connector<Names>, Full<Bytes>> {
    Client::builder(TokioExecutor::new())
        .http2_only(http2)
        .build(socket::connector(Names::default(), LONG))
}

pub(super) async fn send(
    request: http::request::Builder,
    body: String,
) -> Result<Response<Incoming>, BoxError> {
    Ok(http_client(false).request(request.body(body.into())?).await?)
}

/// The version that the reply names, and the body from byte `from` on. Any failure is an error.
pub(crate) async fn get(
    node: &str,
    door: Door,
    object: usize,
    from: usize,
) -> Result<(u32, Vec<u8>), BoxError> {
    let range = (from > 0).then(|| format!("bytes={from}-"));
    let (status, headers, body) = match door {
        Door::Http => {
            let request = Request::get(format!("http://{node}:7070/{object}"));
            let request =
                range.into_iter().fold(request, |request, range| request.header("range", range));
            let (head, body) = send(request, String::new()).await?.into_parts();
            (head.status.as_u16().into(), head.headers, body.collect().await?.to_bytes().into())
        }
        Door::Grpc => {
            let range =
                range.map(|value| Header { name: "range".into(), value, ..Header::default() });
            let request = GetRequest {
                url: format!("http://cloud/{object}"),
                headers: range.into_iter().collect(),
            };
            let mut pieces =
                CacheServiceClient::new(channel(node)).get(request).await?.into_inner();
            let mut head = None;
            let mut body = Vec::new();
            while let Some(piece) = pieces.message().await? {
                head = head.or(piece.head);
                body.extend_from_slice(&piece.data);
            }
            let head = head.ok_or("no head")?;
            (head.status, decode_headers(head.headers)?, body)
        }
    };
    if !matches!(status, 200 | 206) {
        return Err(format!("{status} {}", String::from_utf8_lossy(&body).trim()).into());
    }
    Ok((headers["etag"].to_str().unwrap().trim_matches('"').parse().unwrap(), body))
}

/// The nodes that have confirmed it.
pub(super) async fn purge(node: &str, json: String) -> Result<Vec<String>, BoxError> {
    let request = Request::post(format!("http://{node}:7073/api/v1/purge"))
        .header("authorization", "Bearer token");
    let answer = send(request, json).await?.collect().await?.to_bytes();
    let answer: serde_json::Value = serde_json::from_slice(&answer)?;
    Ok(serde_json::from_value(answer["confirmed"].clone()).unwrap())
}

/// Asks for the site's VM states, which has `node` call each of its peers.
pub(super) async fn list_states(node: &str) -> Result<Response<Incoming>, BoxError> {
    let request = Request::get(format!("http://{node}:7073/api/v1/states"))
        .header("authorization", "Bearer token");
    send(request, String::new()).await
}

fn as_admin<T>(message: T) -> tonic::Request<T> {
    let mut call = tonic::Request::new(message);
    call.metadata_mut().insert("authorization", "Bearer token".parse().unwrap());
    call
}

/// In words that are the same whenever a story is told.
pub(super) fn outcome<T>(result: &Result<T, Status>) -> &str {
    result.as_ref().map_or_else(Status::message, |_| "done")
}

pub(super) async fn push(node: &str, name: &str, bytes: Vec<u8>) -> Result<(), Status> {
    let size = Some(bytes.len() as u64);
    let hash = blake3::hash(&bytes).as_bytes().to_vec();
    let steps = [
        Step::Begin(PushBegin { name: name.into(), parent: String::new() }),
        Step::File(PushFile { name: "memory".into(), size, ..PushFile::default() }),
        Step::Data(bytes.into()),
        Step::Blake3(hash.into()),
        Step::Commit(true),
    ];
    let steps = stream::iter(steps.map(|step| PushRequest { step: Some(step) }));
    StateServiceClient::new(channel(node)).push(as_admin(steps)).await.map(drop)
}

pub(super) async fn pull(node: &str, name: &str) -> Result<Vec<u8>, Status> {
    let call = as_admin(PullRequest { name: name.into(), ..PullRequest::default() });
    let mut events = StateServiceClient::new(channel(node)).pull(call).await?.into_inner();
    let mut bytes = Vec::new();
    while let Some(message) = events.message().await? {
        match message.event {
            Some(Event::Data(data)) => bytes.extend(data),
            Some(Event::Zeros(count)) => bytes.resize(bytes.len() + count as usize, 0),
            _ => {}
        }
    }
    Ok(bytes)
}

pub(super) async fn pin(node: &str, url: &str) -> Result<(), Status> {
    let request = Some(GetRequest { url: url.into(), headers: Vec::new() });
    let call = as_admin(WarmRequest { request, copies: 1, pin: true });
    let placed = SiteServiceClient::new(channel(node)).warm(call).await?.into_inner();
    if placed.nodes.is_empty() { Err(Status::unknown(placed.shortfall)) } else { Ok(()) }
}

/// Reads `path` for as long as it goes on, and keeps nothing.
pub(super) async fn follow(node: &str, door: Door, path: &str) -> Result<(), BoxError> {
    match door {
        Door::Http => {
            let mut reply =
                send(Request::get(format!("http://{node}:7070{path}")), String::new()).await?;
            while reply.frame().await.transpose()?.is_some() {}
        }
        Door::Grpc => {
            let request = GetRequest { url: format!("http://cloud{path}"), headers: Vec::new() };
            let mut pieces =
                CacheServiceClient::new(channel(node)).get(request).await?.into_inner();
            while pieces.message().await?.is_some() {}
        }
    }
    Ok(())
}

/// Hints that `path` will be wanted.
pub(super) async fn prefetch(node: &str, path: &str) -> Result<(), Status> {
    let requests = vec![GetRequest { url: format!("http://cloud{path}"), headers: Vec::new() }];
    CacheServiceClient::new(channel(node)).prefetch(PrefetchRequest { requests }).await.map(drop)
}
