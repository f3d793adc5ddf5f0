//! The demo cloud: a real HTTP server behind a simulated link, which counts what it sends.

mod versions;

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
use cloudlet_core::{ByteRange, batch};
use futures_util::{StreamExt, stream::BoxStream};
use http::{Method, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Limited, StreamBody};
use hyper::{
    body::{Frame, Incoming},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::{net::TcpListener, task::JoinSet};
use tokio_util::task::AbortOnDropHandle;

use self::versions::Versions;
use crate::{Error, Link, content::Object};

const PIECE: u64 = 32 * 1024;
const BATCH_PATH: &str = "/batch";

type Body = StreamBody<BoxStream<'static, Result<Frame<Bytes>, Infallible>>>;

/// Serves `/objects/KEY/SIZE` for any two numbers, fresh for a day, until it is dropped.
///
/// A PUT gives an object a new `ETag`, and `/batch` is its batch endpoint.
#[derive(Debug)]
pub struct Cloud {
    address: SocketAddr,
    state: Arc<State>,
    _server: AbortOnDropHandle<()>,
}

#[derive(Debug)]
struct State {
    link: Link,
    versions: Mutex<Versions>,
    requests: AtomicU64,
    body_bytes: AtomicU64,
}

impl Cloud {
    /// Starts the cloud at `address`, or else on a free loopback port.
    pub async fn start(address: Option<SocketAddr>, link: Link) -> Result<Self, Error> {
        let address = address.unwrap_or(([127, 0, 0, 1], 0).into());
        let failed = |cause| Error::new(format!("cannot start the origin on {address}"), cause);
        let listener = TcpListener::bind(address).await.map_err(failed)?;
        // With the usual queue, a burst of fetches would wait for seconds.
        socket2::SockRef::from(&listener).listen(i32::MAX).map_err(failed)?;
        let state = Arc::new(State {
            link,
            versions: Mutex::default(),
            requests: 0.into(),
            body_bytes: 0.into(),
        });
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

    /// The requests for objects that it has had, and the body bytes that it has sent.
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
    state.link.round_trip().await;
    if request.method() == Method::POST && request.uri().path() == BATCH_PATH {
        return answer_batch(&state, request.into_body()).await;
    }
    state.requests.fetch_add(1, Relaxed);
    let Some(object) = Object::from_path(request.uri().path()) else {
        return Response::builder().status(StatusCode::NOT_FOUND).body(whole(""));
    };
    if request.method() == Method::PUT {
        let is_done = state.versions.lock().change(object);
        let status =
            if is_done { StatusCode::NO_CONTENT } else { StatusCode::INSUFFICIENT_STORAGE };
        return Response::builder().status(status).body(whole(""));
    }
    let etag = state.versions.lock().etag(object);
    let mut reply = Response::builder()
        .header(header::CACHE_CONTROL, "max-age=86400")
        .header(header::ETAG, &etag)
        .header(batch::HEADER, BATCH_PATH);
    if request.headers().get(header::IF_NONE_MATCH).is_some_and(|tag| *tag == etag) {
        return reply.status(StatusCode::NOT_MODIFIED).body(whole(""));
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

async fn answer_batch(state: &State, body: Incoming) -> http::Result<Response<Body>> {
    let json = Limited::new(body, batch::MAX_BYTES).collect().await.ok();
    let call = json.and_then(|json| serde_json::from_slice(&json.to_bytes()).ok());
    match call.and_then(|call| serde_json::to_vec(&state.versions.lock().answer(call)).ok()) {
        Some(json) => {
            Response::builder().header(header::CONTENT_TYPE, "application/json").body(whole(json))
        }
        None => Response::builder().status(StatusCode::BAD_REQUEST).body(whole("")),
    }
}

fn whole(bytes: impl Into<Bytes>) -> Body {
    let frame = Some(bytes.into()).filter(|bytes| !bytes.is_empty()).map(Frame::data);
    StreamBody::new(futures_util::stream::iter(frame.map(Ok)).boxed())
}
