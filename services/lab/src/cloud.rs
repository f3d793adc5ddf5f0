//! The demo cloud: a real HTTP server behind a simulated link, which counts what it sends.

use std::{
    convert::Infallible,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use cloudlet_core::ByteRange;
use futures_util::{StreamExt, stream::BoxStream};
use http::{Request, Response, StatusCode, header};
use http_body_util::StreamBody;
use hyper::{
    body::{Frame, Incoming},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpListener, task::JoinSet};
use tokio_util::task::AbortOnDropHandle;

use crate::{Error, Link, content::Object};

const PIECE: u64 = 32 * 1024;
const ETAG: &str = "\"1\"";

type Body = StreamBody<BoxStream<'static, Result<Frame<Bytes>, Infallible>>>;

/// Serves `/objects/KEY/SIZE` for any two numbers, fresh for a day, until it is dropped.
#[derive(Debug)]
pub struct Cloud {
    address: SocketAddr,
    state: Arc<State>,
    _server: AbortOnDropHandle<()>,
}

#[derive(Debug)]
struct State {
    link: Link,
    requests: AtomicU64,
    body_bytes: AtomicU64,
}

impl Cloud {
    /// Starts the cloud at `address`, or else on a free loopback port.
    pub async fn start(address: Option<SocketAddr>, link: Link) -> Result<Self, Error> {
        let address = address.unwrap_or(([127, 0, 0, 1], 0).into());
        let failed = |cause| Error::new(format!("cannot start the origin on {address}"), cause);
        let listener = TcpListener::bind(address).await.map_err(failed)?;
        let state = Arc::new(State { link, requests: 0.into(), body_bytes: 0.into() });
        Ok(Self {
            address: listener.local_addr().map_err(failed)?,
            _server: AbortOnDropHandle::new(tokio::spawn(serve(listener, state.clone()))),
            state,
        })
    }

    /// The URL to give a cache as its origin.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The requests that it has had, and the body bytes that it has sent.
    pub(crate) fn traffic(&self) -> (u64, u64) {
        (self.state.requests.load(Relaxed), self.state.body_bytes.load(Relaxed))
    }
}

async fn serve(listener: TcpListener, state: Arc<State>) {
    let mut connections = JoinSet::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        _ = stream.set_nodelay(true);
        let state = state.clone();
        let service = service_fn(move |request| respond(state.clone(), request));
        connections.spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
        while connections.try_join_next().is_some() {}
    }
}

async fn respond(state: Arc<State>, request: Request<Incoming>) -> http::Result<Response<Body>> {
    state.requests.fetch_add(1, Relaxed);
    state.link.round_trip().await;
    let empty = || StreamBody::new(futures_util::stream::empty().boxed());
    let Some(object) = Object::from_path(request.uri().path()) else {
        return Response::builder().status(StatusCode::NOT_FOUND).body(empty());
    };
    let mut reply = Response::builder()
        .header(header::CACHE_CONTROL, "max-age=86400")
        .header(header::ETAG, ETAG);
    if request.headers().get(header::IF_NONE_MATCH).is_some_and(|tag| tag == ETAG) {
        return reply.status(StatusCode::NOT_MODIFIED).body(empty());
    }
    let range = request.headers().get(header::RANGE).and_then(ByteRange::parse);
    let part = range.and_then(|range| range.within(object.size));
    if let Some(part) = &part {
        let range = format!("bytes {}-{}/{}", part.start, part.end - 1, object.size);
        reply = reply.status(StatusCode::PARTIAL_CONTENT).header(header::CONTENT_RANGE, range);
    }
    let span = part.unwrap_or(0..object.size);
    let reply = reply
        .header(header::CONTENT_TYPE, "application/octet-stream")
        .header(header::CONTENT_LENGTH, span.end - span.start);
    let body = async_stream::stream! {
        for piece in object.pieces(span, PIECE) {
            state.link.carry(piece.len()).await;
            state.body_bytes.fetch_add(piece.len() as u64, Relaxed);
            yield Ok(Frame::data(piece));
        }
    };
    reply.body(StreamBody::new(body.boxed()))
}
