//! An origin that answers as a test tells it to, and remembers what it was asked.

use std::{
    convert::Infallible,
    io,
    ops::Range,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU8, Ordering::SeqCst},
    },
};

use bytes::Bytes;
use cloudlet_core::ByteRange;
use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use http::{HeaderMap, Request, Response, response};
use http_body_util::StreamBody;
use hyper::{
    body::{Frame, Incoming},
    service::service_fn,
};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto::Builder,
};
use tokio::{net::TcpListener, sync::watch};
use tokio_rustls::TlsAcceptor;

use super::content;

pub(crate) type Served = Response<StreamBody<BoxStream<'static, io::Result<Frame<Bytes>>>>>;

/// The start of a reply that stays fresh for the length of any test.
pub(crate) fn fresh() -> response::Builder {
    Response::builder().header("cache-control", "max-age=600")
}

pub(crate) trait WithBody: Sized {
    fn streaming(self, pieces: BoxStream<'static, io::Result<Bytes>>) -> Served;

    fn sized(self, body: impl Into<Bytes>) -> Served;
}

impl WithBody for response::Builder {
    fn streaming(self, pieces: BoxStream<'static, io::Result<Bytes>>) -> Served {
        self.body(StreamBody::new(pieces.map(|piece| piece.map(Frame::data)).boxed())).unwrap()
    }

    fn sized(self, body: impl Into<Bytes>) -> Served {
        let body = body.into();
        self.header("content-length", body.len()).streaming(stream::iter([Ok(body)]).boxed())
    }
}

/// A hold point in a body.
#[derive(Clone)]
pub(crate) struct Gate(watch::Sender<bool>);

impl Gate {
    pub(crate) fn closed() -> Self {
        Self(watch::Sender::new(false))
    }

    pub(crate) fn set_open(&self, open: bool) {
        self.0.send_replace(open);
    }

    pub(crate) async fn opened(&self) {
        _ = self.0.subscribe().wait_for(|&open| open).await;
    }

    /// `first`, and once the gate is open, `rest`.
    pub(crate) fn between(
        &self,
        first: Bytes,
        rest: io::Result<Bytes>,
    ) -> BoxStream<'static, io::Result<Bytes>> {
        let mut open = self.0.subscribe();
        let rest = stream::once(async move {
            _ = open.wait_for(|&open| open).await;
            rest
        });
        stream::iter([Ok(first)]).chain(rest).boxed()
    }
}

pub(crate) struct Origin {
    pub(crate) url: String,
    /// The number of the connection that each request came on, and its headers.
    asked: Arc<Mutex<Vec<(usize, HeaderMap)>>>,
}

impl Origin {
    pub(crate) async fn new(
        answer: impl Fn(Request<Incoming>) -> Served + Send + Sync + 'static,
    ) -> Self {
        Self::start(None, answer).await
    }

    /// Frees what it remembers.
    pub(crate) fn forget(&self) {
        self.asked.lock().unwrap().clear();
    }

    pub(crate) async fn start(
        tls: Option<TlsAcceptor>,
        answer: impl Fn(Request<Incoming>) -> Served + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let origin = Self {
            url: format!("{scheme}://{}", listener.local_addr().unwrap()),
            asked: Arc::default(),
        };
        let asked = origin.asked.clone();
        let answer = Arc::new(answer);
        tokio::spawn(async move {
            for connection in 0.. {
                let (stream, _) = listener.accept().await.unwrap();
                stream.set_nodelay(true).unwrap();
                let asked = asked.clone();
                let answer = answer.clone();
                let tls = tls.clone();
                let service = service_fn(move |request: Request<Incoming>| {
                    asked.lock().unwrap().push((connection, request.headers().clone()));
                    std::future::ready(Ok::<_, Infallible>(answer(request)))
                });
                tokio::spawn(async move {
                    let server = Builder::new(TokioExecutor::new());
                    match tls {
                        Some(tls) => {
                            server
                                .serve_connection(TokioIo::new(tls.accept(stream).await?), service)
                                .await
                        }
                        None => {
                            server
                                .serve_connection_with_upgrades(TokioIo::new(stream), service)
                                .await
                        }
                    }
                });
            }
        });
        origin
    }

    pub(crate) fn fetches(&self) -> usize {
        self.asked.lock().unwrap().len()
    }

    pub(crate) fn connections(&self) -> usize {
        self.asked.lock().unwrap().iter().map(|(connection, _)| connection + 1).max().unwrap_or(0)
    }

    /// The `Range` of each request that has had one.
    pub(crate) fn ranges(&self) -> Vec<http::HeaderValue> {
        self.asked.lock().unwrap().iter().filter_map(|(_, it)| it.get("range").cloned()).collect()
    }

    pub(crate) fn last_headers(&self) -> HeaderMap {
        self.asked.lock().unwrap().last().unwrap().1.clone()
    }
}

/// Answers with the path that was asked for.
pub(crate) async fn echo() -> Origin {
    Origin::new(|request| fresh().sized(request.uri().path().to_owned())).await
}

/// The version of everything at a [`versioned`] origin.
#[derive(Clone, Default)]
pub(crate) struct Version(Arc<AtomicU8>);

impl Version {
    pub(crate) fn get(&self) -> u8 {
        self.0.load(SeqCst)
    }

    pub(crate) fn next(&self) -> u8 {
        self.0.fetch_add(1, SeqCst) + 1
    }
}

/// Serves `content(version, size)` at `/SIZE/TAG...`, with validation and ranges. `finish` turns
/// the start of the reply and its body into the reply.
pub(crate) async fn versioned(
    finish: impl Fn(response::Builder, Bytes) -> Served + Send + Sync + 'static,
) -> (Origin, Version) {
    let version = Version::default();
    let current = version.clone();
    let origin = Origin::new(move |request| {
        let version = current.get();
        let mut path = request.uri().path().split('/').skip(1);
        let size = path.next().unwrap().parse().unwrap();
        let etag = format!("\"{version}\"");
        let head =
            fresh().header("etag", &etag).header("surrogate-key", path.next().unwrap_or("none"));
        let asked = request.headers();
        let body = content(version, size);
        match asked.get("range").and_then(ByteRange::parse).and_then(|r| r.within(size as u64)) {
            _ if asked.get("if-none-match").is_some_and(|held| *held == etag) => {
                head.status(304).sized("")
            }
            Some(Range { start, end }) => finish(
                head.status(206)
                    .header("content-range", format!("bytes {start}-{}/{size}", end - 1)),
                body.slice(start as usize..end as usize),
            ),
            None => finish(head, body),
        }
    });
    (origin.await, version)
}
