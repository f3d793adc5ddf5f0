//! HTTP and HTTPS connections to origins.
//!
//! The [`dialer`] makes a [`Connection`], which speaks [`http1`] or [`http2`]. Each origin has a
//! [`pool`] of them, and a request holds a [`Lease`] on one until its reply has ended.

mod connection;
mod dialer;
mod http1;
mod http2;
mod last_words;
mod lease;
mod liveness;
mod pool;
mod proxy;
mod signed_in;
mod stream_window;

use std::{collections::HashMap, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use cloudlet_core::limits::TransferMemory;
use http::{
    Uri,
    uri::{Authority, Scheme},
};
use parking_lot::Mutex;
use rustls::ClientConfig;
use tokio::time::{Instant, sleep};

pub(crate) use self::signed_in::{OwnConnections, signs_in};
use self::{connection::Connection, dialer::Dialer, pool::Pool};
pub(super) use self::{connection::ReplyBody, lease::Lease};
use super::{
    errors::SendError,
    schedule::{Scheduler, Transfer},
};
use crate::net::Proxies;

const PRUNE_EVERY: Duration = Duration::from_secs(1);

/// The versions of HTTP that a request can be sent in.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Versions {
    Any,
    Http1,
}

/// Where a request gets its connection.
#[derive(Clone)]
pub(super) enum Channel {
    Pool,
    /// A new connection, which is closed after one request.
    SingleUse,
    Own(Arc<OwnConnections>),
}

/// What the connections of one pool have in common.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Endpoint {
    is_https: bool,
    authority: Authority,
    versions: Versions,
}

impl Endpoint {
    fn of(uri: &Uri, versions: Versions) -> Result<Self, SendError> {
        let authority = uri.authority().ok_or_else(|| SendError::unreachable("it has no host"))?;
        let is_https = uri.scheme() == Some(&Scheme::HTTPS);
        let versions = if is_https { versions } else { Versions::Http1 };
        Ok(Self { is_https, authority: authority.clone(), versions })
    }

    fn uri(&self) -> Uri {
        let scheme = if self.is_https { Scheme::HTTPS } else { Scheme::HTTP };
        let uri = Uri::builder().scheme(scheme).authority(self.authority.clone());
        uri.path_and_query("/").build().expect("these parts make a URL")
    }
}

pub(super) struct Client {
    dialer: ArcSwap<Dialer>,
    pools: Mutex<HashMap<Endpoint, Arc<Pool>>>,
}

impl Client {
    pub(super) fn new(
        tls: ClientConfig,
        proxies: Proxies,
        scheduler: Arc<Scheduler>,
        memory: Arc<TransferMemory>,
    ) -> Self {
        let dialer = Dialer::new(proxies, scheduler, memory, tls);
        Self { dialer: ArcSwap::from_pointee(dialer), pools: Mutex::default() }
    }

    /// A connection to the origin of `transfer`.
    pub(super) async fn lease(
        &self,
        channel: &Channel,
        versions: Versions,
        transfer: &Arc<Transfer>,
    ) -> Result<Lease, SendError> {
        let pool = self.pool(Endpoint::of(transfer.uri(), versions)?);
        match channel {
            Channel::Pool => pool.lease(transfer).await,
            Channel::SingleUse => Ok(Lease::unpooled(Box::pin(pool.dial()).await?, pool, transfer)),
            Channel::Own(own) => Box::pin(own.lease(pool, transfer)).await,
        }
    }

    /// Whether the origin at `uri`, or the proxy before it, takes a new TCP connection.
    pub(super) async fn reaches(&self, uri: &Uri) -> bool {
        self.dialer.load_full().reaches(uri).await
    }

    /// When a request last got something from the origin at `uri`.
    pub(super) fn answered_at(&self, uri: &Uri) -> Option<Instant> {
        let pools = self.pools.lock();
        let of = |versions| pools.get(&Endpoint::of(uri, versions).ok()?)?.answered_at();
        of(Versions::Any).max(of(Versions::Http1))
    }

    /// Later requests get new connections, with these TLS settings.
    pub(super) fn set_tls(&self, tls: ClientConfig) {
        self.dialer.store(self.dialer.load().with_tls(tls).into());
        self.pools.lock().clear();
    }

    /// Closes idle connections and keeps the warm ones, for ever.
    pub(super) async fn keep_pools(&self) {
        loop {
            sleep(PRUNE_EVERY).await;
            self.pools
                .lock()
                .retain(|_, pool| pool.prune_and_warm() || Arc::strong_count(pool) > 1);
        }
    }

    fn pool(&self, endpoint: Endpoint) -> Arc<Pool> {
        let new = |endpoint: &Endpoint| Pool::new(endpoint.clone(), self.dialer.load_full()).into();
        self.pools.lock().entry(endpoint).or_insert_with_key(new).clone()
    }
}
