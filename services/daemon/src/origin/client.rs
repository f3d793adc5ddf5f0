//! Pools of HTTP and HTTPS connections to origins.

use std::{sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use bytes::Bytes;
use http_body_util::combinators::BoxBody;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy,
    rt::{TokioExecutor, TokioTimer},
};
use rustls::ClientConfig;

use super::names::Names;
use crate::net::{BUFFER, socket};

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

/// The body of a request to an origin.
pub(crate) type Upload = BoxBody<Bytes, hyper::Error>;
pub(super) type Connector = socket::Connector<Names>;
pub(super) type Pool = legacy::Client<HttpsConnector<Connector>, Upload>;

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
    pub(super) fn pool(&self) -> Arc<Pool> {
        let pools = self.pools.load();
        let free = pools.usual.iter().find(|pool| Arc::strong_count(pool) <= REQUESTS_PER_POOL);
        free.unwrap_or(&pools.http1).clone()
    }

    /// A pool that never speaks HTTP/2, which an upgrade needs.
    pub(super) fn http1_pool(&self) -> Arc<Pool> {
        self.pools.load().http1.clone()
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
            .http2_max_header_list_size(BUFFER as u32)
            .http2_initial_stream_window_size(STREAM_WINDOW)
            .http2_initial_connection_window_size(CONNECTION_WINDOW)
            .http2_keep_alive_interval(origin_timeout / 2)
            .http2_keep_alive_timeout(origin_timeout);
        let any_version = https().enable_http2().wrap_connector(tcp.clone());
        Self {
            usual: (0..POOLS).map(|_| builder.build(any_version.clone()).into()).collect(),
            http1: builder.build(https().wrap_connector(tcp.clone())).into(),
            tls,
        }
    }
}
