//! Asks a node through any door, with the libraries' default settings.

use std::net::SocketAddr;

use bytes::Bytes;
use cloudlet_proto::v1::{GetRequest, Header, cache_service_client::CacheServiceClient};
use futures_util::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use http::{HeaderMap, Request};
use http_body_util::{BodyExt, Full};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio::{
    io::{AsyncWriteExt, BufReader},
    net::TcpStream,
};
use tonic::{
    Status,
    transport::{Channel, Endpoint},
};

use super::{Node, read_body, read_head};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Door {
    Http1,
    Http2,
    Grpc,
}

pub(crate) const DOORS: [Door; 3] = [Door::Http1, Door::Http2, Door::Grpc];

pub(crate) type Headers<'a> = &'a [(&'a str, &'a str)];

/// A reply whose body is still to be read.
pub(crate) struct Got {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) body: BoxStream<'static, Result<Bytes, String>>,
}

impl Got {
    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub(crate) fn source(&self) -> &str {
        self.header("cloudlet-source")
    }

    pub(crate) async fn bytes(self) -> Result<Vec<u8>, String> {
        Ok(self.body.try_collect::<Vec<_>>().await?.concat())
    }

    pub(crate) async fn text(self) -> String {
        String::from_utf8(self.bytes().await.unwrap()).unwrap()
    }

    /// The source and the body, as `source: body`.
    pub(crate) async fn summary(self) -> String {
        format!("{}: {}", self.source().to_owned(), self.text().await)
    }
}

pub(crate) async fn send(
    to: SocketAddr,
    http2: bool,
    method: &str,
    path: &str,
    headers: Headers<'_>,
    body: &str,
) -> Got {
    let request = Request::builder().method(method).uri(format!("http://{to}{path}"));
    let request =
        headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
    let client = Client::builder(TokioExecutor::new()).http2_only(http2).build_http();
    let reply =
        client.request(request.body(Full::new(Bytes::from(body.to_owned()))).unwrap()).await;
    let (head, body) = reply.unwrap().into_parts();
    let body = body.into_data_stream().map_err(|error| error.to_string()).boxed();
    Got { status: head.status.as_u16(), headers: head.headers, body }
}

pub(crate) async fn connect(node: &Node) -> BufReader<TcpStream> {
    BufReader::new(TcpStream::connect(node.process.addresses().http).await.unwrap())
}

/// Sends `request` as it is, and returns the reply's first line and the rest of the connection.
pub(crate) async fn raw(node: &Node, request: &str) -> (String, BufReader<TcpStream>) {
    let mut stream = connect(node).await;
    stream.write_all(request.as_bytes()).await.unwrap();
    (read_head(&mut stream).await.lines().next().unwrap().into(), stream)
}

/// Sends `request` as it is, and returns the reply's head and body as they are.
pub(crate) async fn exchange(stream: &mut BufReader<TcpStream>, request: &str) -> (String, String) {
    stream.write_all(request.as_bytes()).await.unwrap();
    let head = read_head(stream).await;
    let body = read_body(stream, &head).await;
    (head, body)
}

impl Node {
    pub(crate) fn channel(&self) -> Channel {
        Endpoint::new(format!("http://{}", self.process.addresses().grpc)).unwrap().connect_lazy()
    }

    pub(crate) fn request(&self, path: &str, headers: Headers) -> GetRequest {
        let header = |&(name, value): &(&str, &str)| Header {
            name: name.into(),
            value: value.into(),
            ..Header::default()
        };
        GetRequest {
            url: format!("{}{path}", self.origin),
            headers: headers.iter().map(header).collect(),
        }
    }

    pub(crate) async fn grpc_get(&self, request: GetRequest) -> Result<Got, Status> {
        let mut pieces = CacheServiceClient::new(self.channel()).get(request).await?.into_inner();
        let first = pieces.message().await?.ok_or_else(|| Status::unknown("no message"))?;
        let head = first.head.unwrap();
        let rest = pieces.map_ok(|piece| piece.data).map_err(|status| status.to_string());
        let body =
            stream::iter([first.data]).filter(|data| std::future::ready(!data.is_empty())).map(Ok);
        let headers = cloudlet_proto::decode_headers(head.headers).unwrap();
        Ok(Got { status: head.status as u16, headers, body: body.chain(rest).boxed() })
    }

    pub(crate) async fn get(&self, door: Door, path: &str, headers: Headers<'_>) -> Got {
        match door {
            Door::Grpc => self.grpc_get(self.request(path, headers)).await.unwrap(),
            _ => {
                send(self.process.addresses().http, door == Door::Http2, "GET", path, headers, "")
                    .await
            }
        }
    }

    pub(crate) async fn send(
        &self,
        method: &str,
        path: &str,
        headers: Headers<'_>,
        body: &str,
    ) -> Got {
        send(self.process.addresses().http, false, method, path, headers, body).await
    }

    /// Posts a purge to the admin API, with `ORIGIN` standing for the origin's URL.
    pub(crate) async fn purge(&self, json: &str) -> (u16, String) {
        let admin = self.process.addresses().admin;
        let json = json.replace("ORIGIN", &self.origin);
        let reply = send(admin, false, "POST", "/api/v1/purge", &[], &json).await;
        (reply.status, reply.text().await)
    }

    pub(crate) async fn admin(&self, path: &str, headers: Headers<'_>) -> Got {
        send(self.process.addresses().admin, false, "GET", path, headers, "").await
    }
}
