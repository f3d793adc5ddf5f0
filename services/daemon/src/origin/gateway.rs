//! The one way to origins.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use cloudlet_core::{Error, InterimSender, Purpose, strip_hop_by_hop};
use futures_util::{StreamExt, stream::BoxStream};
use http::{HeaderMap, Method, Request, Response, Uri, header};
use http_body::Frame;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use opentelemetry::trace::SpanKind;
use rustls::pki_types::CertificateDer;
use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore},
    time::sleep,
};

use super::{
    client::{Client, MAX_REQUESTS, Pool, Upload},
    errors,
    loop_mark::LoopMark,
    names::Names,
    silence::SilenceTimeout,
    traffic::OriginTraffic,
};
use crate::{
    net::{client_tls, socket},
    telemetry::Span,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// How often the names of origins that are in use are looked up again.
const LOOK_UP_EVERY: Duration = Duration::from_secs(5);

/// The body of an origin's reply, with its trailers.
pub(crate) type Frames = BoxStream<'static, Result<Frame<Bytes>, Error>>;

pub(crate) struct OriginRequest<'a> {
    pub(crate) purpose: Purpose,
    pub(crate) method: Method,
    pub(crate) url: &'a str,
    pub(crate) headers: HeaderMap,
    pub(crate) payload: Payload,
    /// Where 1xx replies go.
    pub(crate) interims: Option<InterimSender>,
}

/// The body of a request, which decides whether the request can be sent again.
pub(crate) enum Payload {
    /// The request changes nothing, and its body, if it has one, is in memory.
    Repeatable(Option<Bytes>),
    /// A client's request is passed through as it arrives, and only once.
    PassThrough(Upload),
}

pub(crate) struct Gateway {
    client: Client,
    names: Names,
    silence: Arc<SilenceTimeout>,
    fetch_limit: Arc<Semaphore>,
    pass_through_limit: Arc<Semaphore>,
    loop_mark: LoopMark,
    traffic: Arc<OriginTraffic>,
}

/// What a request holds until its reply has ended or is dropped.
struct InFlight {
    span: Span,
    _permit: OwnedSemaphorePermit,
    pool: Arc<Pool>,
}

impl Gateway {
    pub(crate) fn new(
        extra_roots: &[CertificateDer<'static>],
        origin_timeout: Duration,
        loop_mark: LoopMark,
    ) -> Self {
        let names = Names::default();
        let connector = socket::connector(names.clone(), CONNECT_TIMEOUT);
        Self {
            client: Client::new(client_tls(extra_roots), connector.clone(), origin_timeout),
            names,
            silence: SilenceTimeout::new(connector, origin_timeout).into(),
            fetch_limit: Semaphore::new(MAX_REQUESTS).into(),
            pass_through_limit: Semaphore::new(MAX_REQUESTS).into(),
            loop_mark,
            traffic: Arc::default(),
        }
    }

    /// Sends a request to its origin. The reply keeps its hop-by-hop headers.
    ///
    /// Dropping the future, or later the reply's body, cancels the request.
    pub(crate) async fn send(&self, request: OriginRequest<'_>) -> Result<Response<Frames>, Error> {
        let OriginRequest { purpose, method, url, mut headers, payload, interims } = request;
        let permit = self.reserve(&payload)?;
        let uri: Uri = url
            .parse()
            .map_err(|error| Error::Origin(format!("bad origin URL: {error}").into()))?;
        let is_upgrade = headers.contains_key(header::UPGRADE);
        let mut in_flight = InFlight {
            span: Span::start(SpanKind::Client, "origin", url, &mut headers),
            _permit: permit,
            pool: if is_upgrade { self.client.http1_pool() } else { self.client.pool() },
        };
        tracing::trace!(origin = errors::host(&uri), ?purpose, "sending a request");
        self.loop_mark.add_to(&mut headers);
        if let Payload::Repeatable(Some(body)) = &payload {
            headers.insert(header::CONTENT_LENGTH, body.len().into());
        }

        let attempt = |body: Upload| {
            let mut request = Request::new(body);
            *request.method_mut() = method.clone();
            *request.uri_mut() = uri.clone();
            *request.headers_mut() = headers.clone();
            if let Some(interims) = &interims {
                relay_interims(&mut request, interims.clone());
            }
            self.traffic.count_request();
            in_flight.pool.request(request)
        };
        let reply = match payload {
            Payload::Repeatable(body) => {
                let attempts = async {
                    match attempt(from_memory(&body)).await {
                        Err(error) if errors::is_worth_a_retry(&error) => {
                            attempt(from_memory(&body)).await
                        }
                        reply => reply,
                    }
                };
                self.silence.wait(&uri, attempts).await
            }
            Payload::PassThrough(body) => {
                // An upload may take long. The origin's time runs from the last piece that it took.
                let (body, progress) = with_progress(body);
                self.silence.wait_with_progress(&uri, attempt(body), &progress).await
            }
        };

        let reply = reply.and_then(|reply| reply.map_err(|error| errors::no_reply(&uri, &error)));
        let reply = reply.inspect_err(|error| in_flight.span.fail(error))?;
        in_flight.span.answer(reply.status());
        Ok(reply.map(|body| self.receive(uri, body, in_flight)))
    }

    pub(crate) fn traffic(&self) -> &Arc<OriginTraffic> {
        &self.traffic
    }

    /// Trusts these roots beside the system's, from the next request on.
    pub(crate) fn trust(&self, extra_roots: &[CertificateDer<'static>]) {
        self.client.set_tls(client_tls(extra_roots));
    }

    /// Replaces the connections when an origin's name gets other addresses. A busy connection would
    /// otherwise stay with the old address for ever.
    pub(crate) async fn follow_moves(self: Arc<Self>) {
        let mut requests_before = 0;
        loop {
            sleep(LOOK_UP_EVERY).await;
            let requests = self.traffic.requests();
            if requests != requests_before && self.names.has_any_moved().await {
                self.client.reconnect();
            }
            requests_before = requests;
        }
    }

    /// Refuses at once if too many requests of this kind are under way.
    fn reserve(&self, payload: &Payload) -> Result<OwnedSemaphorePermit, Error> {
        let limit = match payload {
            Payload::Repeatable(_) => &self.fetch_limit,
            Payload::PassThrough(_) => &self.pass_through_limit,
        };
        limit.clone().try_acquire_owned().map_err(|_| Error::Overloaded)
    }

    /// Counts the body as it arrives, and fails it if the origin falls silent.
    fn receive(&self, uri: Uri, mut body: Incoming, in_flight: InFlight) -> Frames {
        let silence = self.silence.clone();
        let traffic = self.traffic.clone();
        let frames = async_stream::try_stream! {
            let _in_flight = in_flight;
            while let Some(frame) = silence.wait(&uri, body.frame()).await? {
                let frame = frame.map_err(|error| errors::broken_body(&uri, &error))?;
                traffic.count_received(frame.data_ref().map_or(0, Bytes::len));
                yield frame;
            }
        };
        frames.boxed()
    }
}

fn from_memory(body: &Option<Bytes>) -> Upload {
    Upload::new(Full::new(body.clone().unwrap_or_default()).map_err(|never| match never {}))
}

/// `body`, and a signal for each piece that is taken from it.
fn with_progress(body: Upload) -> (Upload, Arc<Notify>) {
    let progress = Arc::new(Notify::new());
    let taken = progress.clone();
    let body = body.map_frame(move |frame| {
        taken.notify_one();
        frame
    });
    (Upload::new(body), progress)
}

fn relay_interims(request: &mut Request<Upload>, interims: InterimSender) {
    hyper::ext::on_informational(request, move |reply| {
        let mut headers = reply.headers().clone();
        strip_hop_by_hop(&mut headers);
        interims.send(reply.status(), headers);
    });
}
