//! Pools of HTTP and HTTPS connections to origins.

use std::{sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy,
    rt::{TokioExecutor, TokioIo, TokioTimer},
};
use rustls::ClientConfig;
use tower::util::MapResponse;

use super::{
    errors::SendError, last_words::LastWords, names::Names, signed_in::OwnConnections,
    upload::RequestBody,
};
use crate::net::{BUFFER, MAX_REPLY_LINES, socket};

/// The limit on the cache's own requests. Pass-through requests have as many again, since they may
/// be WebSockets that last for days. Over HTTP/1.1 each request has a connection.
pub(super) const MAX_REQUESTS: usize = if cfg!(test) { 64 } else { 8192 };

/// A pool has one HTTP/2 connection to an origin, and origins allow about 100 streams on each.
const REQUESTS_PER_POOL: usize = 64;
const POOLS: usize = 2 * MAX_REQUESTS / REQUESTS_PER_POOL;

const POOL_IDLE: Duration = Duration::from_secs(60);
const MAX_IDLE: usize = 1024;

/// A slow link holds a lot in flight, and a stalled stream must not use up the connection's share.
const STREAM_WINDOW: u32 = 2 << 20;
const CONNECTION_WINDOW: u32 = 1 << 30;

pub(super) type Connector = MapResponse<socket::Connector<Names>, fn(Tcp) -> LastWords<Tcp>>;
type Tcp = TokioIo<socket::Stream>;
type Pool = legacy::Client<HttpsConnector<Connector>, RequestBody>;

/// The versions of HTTP that a request can be sent in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Versions {
    Any,
    Http1,
}

/// Where a request gets its connection.
pub(super) enum Channel {
    Pool(Arc<Pool>),
    Own(Arc<OwnConnections>, HttpsConnector<Connector>),
}

impl Channel {
    pub(super) async fn send(
        &self,
        request: Request<RequestBody>,
    ) -> Result<Response<Incoming>, SendError> {
        match self {
            Self::Pool(pool) => Ok(pool.request(request).await?),
            Self::Own(own, connector) => Box::pin(own.send(request, connector.clone())).await,
        }
    }
}

pub(super) fn connector(names: Names, timeout: Duration) -> Connector {
    MapResponse::new(socket::connector(names, timeout), LastWords::new)
}

pub(super) struct Client {
    pools: ArcSwap<Pools>,
    connector: Connector,
    origin_timeout: Duration,
}

impl Client {
    pub(super) fn new(tls: ClientConfig, connector: Connector, origin_timeout: Duration) -> Self {
        let pools = ArcSwap::from_pointee(Pools::new(tls, &connector, origin_timeout));
        Self { pools, connector, origin_timeout }
    }

    /// The first pool that has room. A request holds its pool until its reply has ended, so the
    /// reference count tells how busy the pool is.
    pub(super) fn pooled(&self, versions: Versions) -> Channel {
        let pools = self.pools.load();
        let has_room = |pool: &&Arc<Pool>| Arc::strong_count(pool) <= REQUESTS_PER_POOL;
        let free = pools.usual.iter().find(has_room).filter(|_| versions == Versions::Any);
        Channel::Pool(free.unwrap_or(&pools.http1).clone())
    }

    /// A new connection, which is closed after one request.
    pub(super) fn single_use(&self, versions: Versions) -> Channel {
        let pools = self.pools.load();
        Channel::Pool(match versions {
            Versions::Any => pools.single_use.clone(),
            Versions::Http1 => pools.single_use_http1.clone(),
        })
    }

    pub(super) fn own(&self, connections: Arc<OwnConnections>) -> Channel {
        Channel::Own(connections, self.pools.load().http1_connector.clone())
    }

    /// Later requests get new connections, with these TLS settings.
    pub(super) fn set_tls(&self, tls: ClientConfig) {
        self.pools.store(Pools::new(tls, &self.connector, self.origin_timeout).into());
    }

    /// Later requests get new connections.
    pub(super) fn reconnect(&self) {
        self.pools.rcu(|old| Pools::new(old.tls.clone(), &self.connector, self.origin_timeout));
    }
}

struct Pools {
    usual: Vec<Arc<Pool>>,
    http1: Arc<Pool>,
    single_use: Arc<Pool>,
    single_use_http1: Arc<Pool>,
    http1_connector: HttpsConnector<Connector>,
    tls: ClientConfig,
}

impl Pools {
    fn new(tls: ClientConfig, tcp: &Connector, origin_timeout: Duration) -> Self {
        let https = || {
            HttpsConnectorBuilder::new().with_tls_config(tls.clone()).https_or_http().enable_http1()
        };
        let mut builder = legacy::Client::builder(TokioExecutor::new());
        builder
            .timer(TokioTimer::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(POOL_IDLE)
            .pool_max_idle_per_host(MAX_IDLE)
            .http1_max_buf_size(BUFFER)
            .http1_max_headers(MAX_REPLY_LINES)
            .http1_preserve_header_case(true)
            .http1_title_case_headers(true)
            .http1_allow_obsolete_multiline_headers_in_responses(true)
            .http1_allow_spaces_after_header_name_in_responses(true)
            .http2_max_header_list_size(BUFFER as u32)
            .http2_initial_stream_window_size(STREAM_WINDOW)
            .http2_initial_connection_window_size(CONNECTION_WINDOW)
            .http2_keep_alive_interval(origin_timeout / 2)
            .http2_keep_alive_timeout(origin_timeout);
        let any_version = https().enable_http2().wrap_connector(tcp.clone());
        let http1_connector = https().wrap_connector(tcp.clone());
        let mut unpooled = builder.clone();
        unpooled.pool_max_idle_per_host(0);
        Self {
            usual: (0..POOLS).map(|_| builder.build(any_version.clone()).into()).collect(),
            http1: builder.build(http1_connector.clone()).into(),
            single_use: unpooled.build(any_version).into(),
            single_use_http1: unpooled.build(http1_connector.clone()).into(),
            http1_connector,
            tls,
        }
    }
}
