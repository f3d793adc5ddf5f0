//! The client that crosses the slow link: pooled HTTP and HTTPS, with timeouts.

mod names;

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use bytes::Bytes;
use cloudlet_core::{Body, Error, InterimSender, Key, Reply, strip_hop_by_hop};
use futures_util::{
    StreamExt, TryStreamExt,
    future::{join, ready},
    stream::BoxStream,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, Uri, header};
use http_body::Frame;
use http_body_util::{BodyExt, Full, combinators::BoxBody};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{self, Client},
    rt::{TokioExecutor, TokioTimer},
};
use opentelemetry::trace::SpanKind;
use rustls::{ClientConfig, RootCertStore, crypto::aws_lc_rs, pki_types::CertificateDer};
use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore},
    time::{sleep, timeout},
};
use tower::ServiceExt;

pub(crate) use self::names::Names;
use crate::{
    config::{Secret, hex},
    net::{
        BUFFER, root_cause,
        socket::{self, Connector},
    },
    telemetry::Span,
};

pub(crate) const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const POOL_IDLE: Duration = Duration::from_secs(60);
const MAX_IDLE: usize = 1024;

/// Of the cache's own requests, and as many of those that are passed through, which may be
/// WebSockets that last for days. Over HTTP/1.1 each has a connection.
const MAX_REQUESTS: usize = if cfg!(test) { 64 } else { 8192 };

/// A pool has one HTTP/2 connection to an origin, and origins allow about 100 streams on each.
const PER_POOL: usize = 64;

/// For the last part of a silence, a new connection is tried too.
const PROBE_FOR: Duration = Duration::from_secs(3);

/// How often the names of origins that are in use are looked up again.
const LOOK_UP_EVERY: Duration = Duration::from_secs(5);

/// A slow link holds a lot in flight, and a stalled stream must not use up the connection's share.
const STREAM_WINDOW: u32 = 2 << 20;
const CONNECTION_WINDOW: u32 = 1 << 30;

pub(crate) type Upload = BoxBody<Bytes, hyper::Error>;
type Pool = Client<HttpsConnector<Connector>, Upload>;
pub(crate) type Frames = BoxStream<'static, Result<Frame<Bytes>, Error>>;

struct Pools {
    usual: Vec<Arc<Pool>>,
    /// An upgrade needs HTTP/1.1.
    upgrades: Arc<Pool>,
    tls: ClientConfig,
}

pub(crate) struct OriginClient {
    pools: ArcSwap<Pools>,
    names: Names,
    watch: Arc<Watch>,
    room_to_fetch: Arc<Semaphore>,
    room_to_forward: Arc<Semaphore>,
    /// Marks this site's requests (RFC 8586), so that it knows one that comes back to it.
    site_mark: HeaderValue,
    pub(crate) traffic: Arc<Traffic>,
}

/// What has crossed the link.
#[derive(Default)]
pub(crate) struct Traffic {
    pub(crate) requests: AtomicU64,
    pub(crate) body_bytes: AtomicU64,
}

/// Trusts the system's roots, or Mozilla's if it has none, and these.
pub(crate) fn client_tls(extra_roots: &[CertificateDer<'static>]) -> ClientConfig {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
    }
    roots.add_parsable_certificates(extra_roots.iter().cloned());
    ClientConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
        .with_safe_default_protocol_versions()
        .expect("the provider supports the default versions")
        .with_root_certificates(roots)
        .with_no_client_auth()
}

impl Pools {
    fn new(tls: ClientConfig, watch: &Watch) -> Self {
        let (tcp, patience) = (watch.connector.clone(), watch.patience);
        let https = || {
            HttpsConnectorBuilder::new().with_tls_config(tls.clone()).https_or_http().enable_http1()
        };

        let mut client = Client::builder(TokioExecutor::new());
        client
            .timer(TokioTimer::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(POOL_IDLE)
            .pool_max_idle_per_host(MAX_IDLE)
            .http1_max_buf_size(BUFFER)
            .http2_max_header_list_size(BUFFER as u32)
            .http2_initial_stream_window_size(STREAM_WINDOW)
            .http2_initial_connection_window_size(CONNECTION_WINDOW)
            .http2_keep_alive_interval(patience / 2)
            .http2_keep_alive_timeout(patience);
        let (usual, count) =
            (https().enable_http2().wrap_connector(tcp.clone()), 2 * MAX_REQUESTS / PER_POOL);
        Self {
            usual: (0..count).map(|_| client.build(usual.clone()).into()).collect(),
            upgrades: client.build(https().wrap_connector(tcp)).into(),
            tls,
        }
    }

    /// The first that has room. A request holds its pool until its reply has ended.
    fn usual(&self) -> Arc<Pool> {
        let free = self.usual.iter().find(|pool| Arc::strong_count(pool) <= PER_POOL);
        free.unwrap_or(&self.upgrades).clone()
    }
}

impl OriginClient {
    pub(crate) fn new(
        extra_roots: &[CertificateDer<'static>],
        patience: Duration,
        site: &Secret,
    ) -> Self {
        let mark = format!("cloudlet-{}", hex(&site.derive("cloudlet loop mark").as_ref()[..8]));
        let names = Names::default();
        let watch = Arc::new(Watch {
            connector: socket::connector(names.clone(), CONNECT_TIMEOUT),
            patience,
        });
        Self {
            pools: ArcSwap::from_pointee(Pools::new(client_tls(extra_roots), &watch)),
            names,
            watch,
            room_to_fetch: Semaphore::new(MAX_REQUESTS).into(),
            room_to_forward: Semaphore::new(MAX_REQUESTS).into(),
            site_mark: mark.try_into().expect("letters and digits make a valid header"),
            traffic: Arc::default(),
        }
    }

    pub(crate) fn trust(&self, extra_roots: &[CertificateDer<'static>]) {
        self.pools.store(Pools::new(client_tls(extra_roots), &self.watch).into());
    }

    /// Has new connections made when an origin moves, since busy ones would stay for ever.
    pub(crate) async fn follow_moves(self: Arc<Self>) {
        let mut seen = 0;
        loop {
            sleep(LOOK_UP_EVERY).await;
            let is_in_use =
                std::mem::replace(&mut seen, self.traffic.requests.load(Relaxed)) != seen;
            if is_in_use && self.names.has_any_moved().await {
                self.pools.rcu(|pools| Pools::new(pools.tls.clone(), &self.watch));
            }
        }
    }

    /// Whether this site has already sent a request with these headers on to an origin.
    pub(crate) fn has_seen(&self, headers: &HeaderMap) -> bool {
        let mut marks =
            headers.get_all(CDN_LOOP).iter().flat_map(|line| line.as_bytes().split(|&b| b == b','));
        marks.any(|mark| mark.trim_ascii() == self.site_mark.as_bytes())
    }

    /// Sends a client's request on, once. The reply keeps its hop-by-hop headers.
    pub(crate) async fn forward(
        &self,
        method: Method,
        key: &Key,
        mut headers: HeaderMap,
        body: Upload,
        interims: InterimSender,
    ) -> Result<Response<Frames>, Error> {
        let (place, pools) = (admit(&self.room_to_forward)?, self.pools.load_full());
        let pool = if headers.contains_key(header::UPGRADE) {
            pools.upgrades.clone()
        } else {
            pools.usual()
        };
        let span = Span::start(SpanKind::Client, "origin", key.url(), &mut headers);
        // An upload may take long. The origin's time runs from the last piece that it took.
        let (uri, progress) = (uri(key)?, Arc::new(Notify::new()));
        let sent = progress.clone();
        let body = body.map_frame(move |frame| {
            sent.notify_one();
            frame
        });
        let request = self.request(method, &uri, headers, BoxBody::new(body), Some(interims));
        let mut reply = pin!(pool.request(request));
        loop {
            tokio::select! {
                reply = &mut reply => return self.receive(&uri, reply, span, (place, pool)),
                moved = self.watch.over(&uri, progress.notified()) => moved?,
            }
        }
    }

    fn request(
        &self,
        method: Method,
        uri: &Uri,
        mut headers: HeaderMap,
        body: Upload,
        interims: Option<InterimSender>,
    ) -> Request<Upload> {
        self.traffic.requests.fetch_add(1, Relaxed);
        headers.append(CDN_LOOP, self.site_mark.clone());
        let mut request = Request::new(body);
        (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) =
            (method, uri.clone(), headers);
        if let Some(interims) = interims {
            hyper::ext::on_informational(&mut request, move |reply| {
                let mut headers = reply.headers().clone();
                strip_hop_by_hop(&mut headers);
                interims.send(reply.status(), headers);
            });
        }
        request
    }

    fn receive(
        &self,
        uri: &Uri,
        reply: Result<Response<Incoming>, legacy::Error>,
        mut span: Span,
        place: (OwnedSemaphorePermit, Arc<Pool>),
    ) -> Result<Response<Frames>, Error> {
        let reply = reply.map_err(|error| match error.is_connect() {
            true => failed(Error::Unreachable, "cannot reach", uri, &error),
            false => failed(Error::Origin, "no valid reply from", uri, &error),
        });
        let reply = reply.inspect_err(|error| span.fail(error))?;
        span.answer(reply.status());
        let (uri, watch, traffic) = (uri.clone(), self.watch.clone(), self.traffic.clone());
        Ok(reply.map(|mut body| {
            let frames = async_stream::try_stream! {
                let _held = (span, place);
                while let Some(frame) = watch.over(&uri, body.frame()).await? {
                    let frame = frame.map_err(|error| failed(Error::Origin, "lost the reply from", &uri, &error))?;
                    traffic.body_bytes.fetch_add(frame.data_ref().map_or(0, |data| data.len() as u64), Relaxed);
                    yield frame;
                }
            };
            frames.boxed()
        }))
    }

    /// Sends a request of the cache's, with `headers` in place of its own.
    pub(crate) async fn fetch(
        &self,
        request: &cloudlet_core::Request,
        mut headers: HeaderMap,
    ) -> Result<Reply, Error> {
        let (place, uri) = (admit(&self.room_to_fetch)?, uri(request.key())?);
        let mut span = Span::start(SpanKind::Client, "origin", request.key().url(), &mut headers);
        let pool = self.pools.load().usual();
        let send = || {
            let body = Full::new(request.key().input().cloned().unwrap_or_default());
            let body = BoxBody::new(body.map_err(|never| match never {}));
            let (mut headers, interims) = (headers.clone(), request.interims().cloned());
            if let Some(input) = request.key().input() {
                headers.insert(header::CONTENT_LENGTH, input.len().into());
            }
            pool.request(self.request(request.method(), &uri, headers, body, interims))
        };
        let attempts = async {
            match send().await {
                // The origin may have closed a pooled connection just as it was reused.
                Err(error) if !error.is_connect() && !is_malformed(&error) => send().await,
                reply => reply,
            }
        };
        let reply = self.watch.over(&uri, attempts).await.inspect_err(|error| span.fail(error))?;
        let (mut head, frames) = self.receive(&uri, reply, span, (place, pool))?.into_parts();
        strip_hop_by_hop(&mut head.headers);
        let body = frames.try_filter_map(|frame| ready(Ok(frame.into_data().ok())));
        Ok(Reply::from_origin(head.status, head.headers, Body::Stream(body.boxed())))
    }
}

/// Waits for an origin, and if it stays silent, finds out whether the link is to blame.
struct Watch {
    connector: Connector,
    patience: Duration,
}

impl Watch {
    async fn over<T>(&self, uri: &Uri, work: impl Future<Output = T>) -> Result<T, Error> {
        let (mut work, probe_for) = (pin!(work), PROBE_FOR.min(self.patience / 2));
        if let Ok(done) = timeout(self.patience - probe_for, &mut work).await {
            return Ok(done);
        }
        // A link that returns only at the end has left the origin no time to answer.
        let probe = async {
            matches!(
                timeout(probe_for / 2, self.connector.clone().oneshot(uri.clone())).await,
                Ok(Ok(_))
            )
        };
        let (is_there, ()) = tokio::select! {
            biased;
            done = work => return Ok(done),
            verdict = Box::pin(join(probe, sleep(probe_for))) => verdict,
        };
        let patience = humantime::format_duration(self.patience);
        let message = format!("the origin {} was silent for {patience}", host(uri)).into();
        Err(if is_there { Error::Timeout(message) } else { Error::CutOff(message) })
    }
}

fn admit(room: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit, Error> {
    room.clone().try_acquire_owned().map_err(|_| Error::Overloaded)
}

fn is_malformed(error: &legacy::Error) -> bool {
    root_cause(error).downcast_ref().is_some_and(hyper::Error::is_parse)
}

fn uri(key: &Key) -> Result<Uri, Error> {
    key.url().parse().map_err(|error| Error::Origin(format!("bad origin URL: {error}").into()))
}

/// Errors name the host alone, since the rest of a URL may hold a secret.
fn host(uri: &Uri) -> &str {
    uri.authority().map_or("", |authority| authority.as_str())
}

fn failed(
    kind: fn(Arc<str>) -> Error,
    what: &str,
    uri: &Uri,
    error: &(dyn std::error::Error + 'static),
) -> Error {
    let cause = root_cause(error);
    let message = format!("{what} the origin {}: {cause}", host(uri)).into();
    let timed_out = cause.is::<tokio::time::error::Elapsed>()
        || cause
            .downcast_ref::<std::io::Error>()
            .is_some_and(|io| io.kind() == std::io::ErrorKind::TimedOut);
    if timed_out { Error::CutOff(message) } else { kind(message) }
}
