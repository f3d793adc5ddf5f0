//! What the clients and the operator of a simulated site do.

use bytes::Bytes;
use cloudlet_proto::{
    decode_headers,
    v1::{GetRequest, Header, cache_service_client::CacheServiceClient},
};
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tonic::transport::{Channel, Endpoint};

use super::world::LONG;
use crate::{
    net::{BoxError, socket},
    origin::Names,
};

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
