//! The one way to origins.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use cloudlet_core::Error;
use cloudlet_proto::v1;
use futures_util::{StreamExt, stream::BoxStream};
use http::{Response, header};
use http_body::Frame;
use opentelemetry::trace::SpanKind;
use rustls::pki_types::CertificateDer;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::sleep,
};

use super::{
    client::{Client, Names},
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

/// How often the names of origins that are in use are looked up again.
const LOOK_UP_EVERY: Duration = Duration::from_secs(5);

/// The body of an origin's reply, with its trailers.
pub(crate) type Frames = BoxStream<'static, Result<Frame<Bytes>, Error>>;

pub(crate) struct Gateway {
    exchanges: Arc<Exchanges>,
    names: Names,
    fetch_limit: Arc<Semaphore>,
    pass_through_limit: Arc<Semaphore>,
    loop_mark: LoopMark,
}

/// What a request holds until its reply has ended or is dropped.
struct InFlight {
    span: Span,
    _permit: OwnedSemaphorePermit,
    _leave: Option<Leave>,
}

impl Gateway {
    pub(crate) fn new(
        extra_roots: &[CertificateDer<'static>],
        proxies: Proxies,
        origin_timeout: Duration,
        loop_mark: LoopMark,
    ) -> Self {
        let names = Names::default();
        let scheduler = Arc::new(Scheduler::new());
        let client =
            Client::new(client_tls(extra_roots), names.clone(), proxies, scheduler.clone());
        let exchanges = Exchanges {
            client: client.into(),
            scheduler,
            traffic: Arc::default(),
            timeout: origin_timeout,
            upload_budget: Semaphore::new(MAX_KEPT_IN_ALL).into(),
        };
        Self {
            exchanges: exchanges.into(),
            names,
            fetch_limit: Semaphore::new(MAX_REQUESTS).into(),
            pass_through_limit: Semaphore::new(MAX_REQUESTS).into(),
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
            _permit: self.reserve(&request.payload)?,
            span: Span::start(SpanKind::Client, "origin", &request.url, &mut request.headers),
            _leave: request.payload.leave().cloned(),
        };
        self.loop_mark.add_to(&mut request.headers);
        if let Payload::Repeatable(Some(body)) = &request.payload {
            request.headers.insert(header::CONTENT_LENGTH, body.len().into());
        }
        request.extensions = spelling::take(&mut request.headers, request.extensions);

        let reply = self.exchanges.send(&request).await;
        let (head, mut reader) =
            reply.inspect_err(|error| in_flight.span.fail(error))?.into_parts();
        in_flight.span.answer(head.status);
        request.payload.leave().inspect(|leave| leave.hear(head.status));
        let frames = match Version::of(&request, &head) {
            Some(version) => {
                let exchanges = self.exchanges.clone();
                let mut download = Download::new(exchanges, request.into_owned(), version, reader);
                async_stream::try_stream! {
                    let _in_flight = in_flight;
                    while let Some(frame) = download.next().await.inspect_err(log_break)? {
                        yield frame;
                    }
                }
                .boxed()
            }
            None => async_stream::try_stream! {
                let _in_flight = in_flight;
                while let Some(frame) = reader.next(false).await.inspect_err(log_break)? {
                    yield frame;
                }
            }
            .boxed(),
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
        let free =
            self.fetch_limit.available_permits() + self.pass_through_limit.available_permits();
        v1::Link { requests: (2 * MAX_REQUESTS - free) as u64, ..self.scheduler().report() }
    }

    /// Trusts these roots beside the system's, from the next request on.
    pub(crate) fn trust(&self, extra_roots: &[CertificateDer<'static>]) {
        self.exchanges.client.set_tls(client_tls(extra_roots));
    }

    /// Schedules the link and looks after the connections, for ever.
    pub(crate) async fn run(self: Arc<Self>) {
        tokio::join!(
            self.scheduler().run(),
            self.exchanges.client.keep_pools(),
            self.follow_moves()
        );
    }

    /// Replaces the connections when an origin's name gets other addresses. A busy connection would
    /// otherwise stay with the old address for ever.
    async fn follow_moves(&self) {
        let mut requests_before = 0;
        loop {
            sleep(LOOK_UP_EVERY).await;
            let requests = self.traffic().requests();
            if requests != requests_before && self.names.has_any_moved().await {
                self.exchanges.client.reconnect();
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
}

/// Over plain HTTP, a client learns only that its reply has broken off.
fn log_break(cause: &Error) {
    tracing::info!(%cause, "a reply broke off");
}
