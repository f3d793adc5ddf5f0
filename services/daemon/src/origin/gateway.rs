//! The one way to origins.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use cloudlet_core::{
    Error,
    limits::{FetchPlace, FetchQuota, Loss, SMALL_BODY, Shelf, TransferMemory},
};
use cloudlet_http::range::content_length;
use cloudlet_proto::v1;
use futures_util::{Stream, StreamExt, stream::BoxStream};
use http::{HeaderMap, HeaderValue, Response, StatusCode, header, response::Parts};
use http_body::Frame;
use opentelemetry::trace::SpanKind;
use rustls::pki_types::CertificateDer;
use tokio::sync::Semaphore;

use super::{
    client::Client,
    exchange::Exchanges,
    loop_mark::LoopMark,
    request::{OriginRequest, Payload},
    rest::Version,
    resume::Download,
    schedule::Scheduler,
    traffic::OriginTraffic,
    upload::{Leave, MAX_KEPT_IN_ALL},
};
use crate::{
    net::{Proxies, client_tls, spelling},
    telemetry::Span,
};

/// The limit on the cache's own requests. Pass-through requests have as many again, since they may
/// be WebSockets that last for days. Over HTTP/1.1 each request has a connection.
const MAX_REQUESTS: usize = if cfg!(test) { 64 } else { 8192 };

/// The body of an origin's reply, with its trailers.
pub(crate) type Frames = BoxStream<'static, Result<Frame<Bytes>, Error>>;

pub(crate) struct Gateway {
    exchanges: Arc<Exchanges>,
    fetches: FetchQuota,
    passed_through: FetchQuota,
    memory: Arc<TransferMemory>,
    loop_mark: LoopMark,
}

/// What a request holds until its reply has ended or is dropped.
struct InFlight {
    span: Span,
    _place: FetchPlace,
    _leave: Option<Leave>,
}

impl Gateway {
    pub(crate) fn new(
        extra_roots: &[CertificateDer<'static>],
        proxies: Proxies,
        origin_timeout: Duration,
        loop_mark: LoopMark,
        memory: Arc<TransferMemory>,
    ) -> Self {
        let scheduler = Arc::new(Scheduler::new());
        let client =
            Client::new(client_tls(extra_roots), proxies, scheduler.clone(), memory.clone());
        let exchanges = Exchanges {
            client: client.into(),
            scheduler,
            traffic: Arc::default(),
            timeout: origin_timeout,
            upload_budget: Semaphore::new(MAX_KEPT_IN_ALL).into(),
        };
        Self {
            exchanges: exchanges.into(),
            fetches: FetchQuota::new(MAX_REQUESTS),
            passed_through: FetchQuota::new(MAX_REQUESTS),
            memory,
            loop_mark,
        }
    }

    /// Sends a request to its origin. The reply keeps its hop-by-hop headers.
    ///
    /// Dropping the future, or later the reply's body, cancels the request.
    pub(crate) async fn send(
        &self,
        mut request: OriginRequest<'_>,
    ) -> Result<Response<Frames>, Error> {
        let mut in_flight = InFlight {
            _place: self.reserve(&request)?,
            span: Span::start(SpanKind::Client, "origin", &request.url, &mut request.headers),
            _leave: request.payload.leave().cloned(),
        };
        self.loop_mark.add_to(&mut request.headers, request.takes_zstd);
        if let Payload::Repeatable(Some(body)) = &request.payload {
            request.headers.insert(header::CONTENT_LENGTH, body.len().into());
        }
        request.extensions = spelling::take(&mut request.headers, request.extensions);

        let reply = self.exchanges.send(&request).await;
        let (mut head, reader) =
            reply.inspect_err(|error| in_flight.span.fail(error))?.into_parts();
        if !is_small(&head) {
            detach(&mut head.headers);
        }
        in_flight.span.answer(head.status);
        request.payload.leave().inspect(|leave| leave.hear(head.status));
        let frames = match Version::of(&request, &head) {
            Some(version) => {
                let shelf = self.shelf_for(&head, takes_ranges(&head));
                let exchanges = self.exchanges.clone();
                let mut download =
                    Download::new(exchanges, request.into_owned(), version, reader, shelf);
                in_flight.around(async_stream::try_stream! {
                    while let Some(frame) = download.next().await? {
                        yield frame;
                    }
                })
            }
            None => in_flight.around(reader.into_frames(self.shelf_for(&head, false))),
        };
        Ok(Response::from_parts(head, frames))
    }

    /// Whether the origin at `url` has sent something within this `time`.
    pub(super) fn has_heard_from(&self, url: &str, time: Duration) -> bool {
        let heard = url.parse().ok().and_then(|uri| self.exchanges.client.answered_at(&uri));
        heard.is_some_and(|at| at.elapsed() < time)
    }

    pub(crate) fn traffic(&self) -> &Arc<OriginTraffic> {
        &self.exchanges.traffic
    }

    pub(crate) fn scheduler(&self) -> &Arc<Scheduler> {
        &self.exchanges.scheduler
    }

    /// The link as this node sees it, for an operator.
    pub(crate) fn link(&self) -> v1::Link {
        let requests = self.fetches.taken() + self.passed_through.taken();
        v1::Link { requests: requests as u64, ..self.scheduler().report() }
    }

    /// Trusts these roots beside the system's, from the next request on.
    pub(crate) fn trust(&self, extra_roots: &[CertificateDer<'static>]) {
        self.exchanges.client.set_tls(client_tls(extra_roots));
    }

    /// Schedules the link and looks after the connections, for ever.
    pub(crate) async fn run(self: Arc<Self>) {
        tokio::join!(self.scheduler().run(), self.exchanges.client.keep_pools());
    }

    /// Refuses at once if the origin, or this client of it, has its share of the requests under way.
    fn reserve(&self, request: &OriginRequest) -> Result<FetchPlace, Error> {
        let quota = match request.payload {
            Payload::Repeatable(_) => &self.fetches,
            Payload::PassThrough(_) => &self.passed_through,
        };
        let origin = request.url.split('/').nth(2).unwrap_or_default();
        quota.take(origin, request.client, request.purpose.is_background())
    }

    /// Where the body of `reply` waits for its reader.
    fn shelf_for<T: Send + 'static>(&self, reply: &Parts, resumes: bool) -> Shelf<T> {
        match resumes {
            _ if is_small(reply) || reply.status == StatusCode::SWITCHING_PROTOCOLS => {
                Shelf::out_of_reach()
            }
            true => Shelf::new(&self.memory, Loss::Resumes),
            false => Shelf::new(&self.memory, Loss::Fails),
        }
    }
}

impl InFlight {
    fn around(
        self,
        frames: impl Stream<Item = Result<Frame<Bytes>, Error>> + Send + 'static,
    ) -> Frames {
        let held = async_stream::try_stream! {
            let _in_flight = self;
            for await frame in frames {
                yield frame.inspect_err(log_break)?;
            }
        };
        held.boxed()
    }
}

fn is_small(reply: &Parts) -> bool {
    content_length(&reply.headers).is_some_and(|length| length <= SMALL_BODY)
}

/// Copies values that would keep the connection's buffer alive for as long as the download lasts.
fn detach(headers: &mut HeaderMap) {
    for value in headers.values_mut() {
        if let Ok(copy) = HeaderValue::from_bytes(value.as_bytes()) {
            *value = copy;
        }
    }
}

/// An origin that ignores ranges would send the whole body again for the sake of its rest.
fn takes_ranges(reply: &Parts) -> bool {
    reply.status == StatusCode::PARTIAL_CONTENT
        || reply.headers.get(header::ACCEPT_RANGES).is_some_and(|unit| unit == "bytes")
}

/// Over plain HTTP, a client learns only that its reply has broken off.
fn log_break(cause: &Error) {
    tracing::info!(%cause, "a reply broke off");
}
