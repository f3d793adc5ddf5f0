//! The one way to origins.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use cloudlet_core::Error;
use futures_util::{StreamExt, future::join, stream::BoxStream};
use http::{Response, StatusCode, Uri, header};
use http_body::Frame;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use opentelemetry::trace::SpanKind;
use rustls::pki_types::CertificateDer;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::sleep,
};

use super::{
    client::{self, Channel, Client, MAX_REQUESTS},
    errors::{self, Loss, SendError},
    framing,
    loop_mark::LoopMark,
    names::Names,
    request::{OriginRequest, Payload},
    signed_in::signs_in,
    silence::SilenceTimeout,
    traffic::OriginTraffic,
    upload::{Leave, MAX_KEPT_IN_ALL},
};
use crate::{
    net::{client_tls, spelling},
    telemetry::Span,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// How often the names of origins that are in use are looked up again.
const LOOK_UP_EVERY: Duration = Duration::from_secs(5);

/// How often a request that an origin has turned away unprocessed tries the pool again.
const POOLED_RETRIES: usize = 2;

/// The body of an origin's reply, with its trailers.
pub(crate) type Frames = BoxStream<'static, Result<Frame<Bytes>, Error>>;

pub(crate) struct Gateway {
    client: Client,
    names: Names,
    silence: Arc<SilenceTimeout>,
    fetch_limit: Arc<Semaphore>,
    pass_through_limit: Arc<Semaphore>,
    /// For the uploads that are kept in case they must be sent again.
    upload_budget: Arc<Semaphore>,
    loop_mark: LoopMark,
    traffic: Arc<OriginTraffic>,
}

/// What a request holds until its reply has ended or is dropped.
struct InFlight {
    span: Span,
    _permit: OwnedSemaphorePermit,
    channel: Channel,
    silence: Arc<SilenceTimeout>,
    _leave: Option<Leave>,
}

impl Gateway {
    pub(crate) fn new(
        extra_roots: &[CertificateDer<'static>],
        origin_timeout: Duration,
        loop_mark: LoopMark,
    ) -> Self {
        let names = Names::default();
        let connector = client::connector(names.clone(), CONNECT_TIMEOUT);
        Self {
            client: Client::new(client_tls(extra_roots), connector.clone(), origin_timeout),
            names,
            silence: SilenceTimeout::new(connector, origin_timeout).into(),
            fetch_limit: Semaphore::new(MAX_REQUESTS).into(),
            pass_through_limit: Semaphore::new(MAX_REQUESTS).into(),
            upload_budget: Semaphore::new(MAX_KEPT_IN_ALL).into(),
            loop_mark,
            traffic: Arc::default(),
        }
    }

    /// Sends a request to its origin. The reply keeps its hop-by-hop headers.
    ///
    /// Dropping the future, or later the reply's body, cancels the request.
    pub(crate) async fn send(
        &self,
        mut request: OriginRequest<'_>,
    ) -> Result<Response<Frames>, Error> {
        let permit = self.reserve(&request.payload)?;
        let uri: Uri = (request.url.parse())
            .map_err(|error| Error::Origin(format!("bad origin URL: {error}").into()))?;
        let mut in_flight = InFlight {
            span: Span::start(SpanKind::Client, "origin", request.url, &mut request.headers),
            _permit: permit,
            channel: self.channel_for(&request),
            silence: self.silence.or(request.timeout),
            _leave: request.payload.leave().cloned(),
        };
        tracing::trace!(origin = errors::host(&uri), purpose = ?request.purpose, "sending a request");
        self.loop_mark.add_to(&mut request.headers);
        if let Payload::Repeatable(Some(body)) = &request.payload {
            request.headers.insert(header::CONTENT_LENGTH, body.len().into());
        }
        request.extensions = spelling::take(&mut request.headers, request.extensions);

        let attempts = self.exchange(&request, &uri, &in_flight.channel);
        let reply = match request.payload.upload() {
            // An upload may take long. The origin's time runs from the last piece that it took.
            Some(upload) => {
                in_flight.silence.wait_with_progress(&uri, attempts, &upload.progress).await
            }
            None => in_flight.silence.wait(&uri, attempts).await,
        };
        let reply = reply
            .and_then(|reply| reply.map_err(|error| error.describe(&uri)))
            .and_then(|reply| framing::checked(&uri, &request.headers, reply))
            .inspect_err(|error| in_flight.span.fail(error))?;
        in_flight.span.answer(reply.status());
        request.payload.leave().inspect(|leave| leave.hear(reply.status()));
        Ok(reply.map(|body| self.receive(uri, body, in_flight)))
    }

    fn channel_for(&self, request: &OriginRequest) -> Channel {
        match &request.connections {
            Some(own) => self.client.own(own.clone()),
            None if signs_in(&request.headers) => self.client.single_use(request.versions()),
            None => self.client.pooled(request.versions()),
        }
    }

    /// Sends a request, and again without `Expect` if the origin does not know that.
    async fn exchange(
        &self,
        request: &OriginRequest<'_>,
        uri: &Uri,
        channel: &Channel,
    ) -> Result<Response<Incoming>, SendError> {
        let reply = self.attempts(request, uri, channel).await?;
        let is_rejected = reply.status() == StatusCode::EXPECTATION_FAILED;
        match request.payload.leave().filter(|_| is_rejected && request.payload.can_start_over()) {
            None => Ok(reply),
            Some(leave) => {
                drop(reply);
                let mut plain = request.clone();
                plain.headers.remove(header::EXPECT);
                // The new attempt has begun by then, so the old one gets nothing of the body.
                let give_leave = async { leave.hear(StatusCode::CONTINUE) };
                join(Box::pin(self.attempts(&plain, uri, channel)), give_leave).await.0
            }
        }
    }

    /// Sends a request, and again if its connection has failed it and that is safe. The last
    /// attempt has a new connection, since all in the pool may have died at once.
    async fn attempts(
        &self,
        request: &OriginRequest<'_>,
        uri: &Uri,
        channel: &Channel,
    ) -> Result<Response<Incoming>, SendError> {
        let send = async |channel: &Channel| {
            self.traffic.count_request();
            channel.send(request.attempt(uri, &self.upload_budget)).await
        };
        for _ in 0..=POOLED_RETRIES {
            let error = match send(channel).await {
                Err(error) if request.payload.can_start_over() => error,
                done => return done,
            };
            match error.loss() {
                Loss::Unprocessed => {}
                Loss::MaybeProcessed if request.is_idempotent() => break,
                _ => return Err(error),
            }
        }
        match channel {
            Channel::Own(..) => send(channel).await,
            Channel::Pool(_) => send(&self.client.single_use(request.versions())).await,
        }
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
        let traffic = self.traffic.clone();
        let frames = async_stream::try_stream! {
            let in_flight = in_flight;
            while let Some(frame) = in_flight.silence.wait(&uri, body.frame()).await? {
                let frame = frame.map_err(|error| errors::broken_body(&uri, &error))?;
                traffic.count_received(frame.data_ref().map_or(0, Bytes::len));
                yield frame;
            }
        };
        frames.boxed()
    }
}
