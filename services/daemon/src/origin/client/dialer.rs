//! Makes connections: TCP, a proxy's tunnel if there is one, TLS, and HTTP.

use std::{sync::Arc, time::Duration};

use cloudlet_core::limits::TransferMemory;
use http::Uri;
use hyper_util::client::proxy::matcher::Intercept;
use rustls::{ClientConfig, pki_types::ServerName};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::{Instant, timeout},
};
use tokio_rustls::TlsConnector;
use tower::ServiceExt;

use super::{
    Connection, Endpoint, Versions,
    connection::{Remote, Sender},
    http1::Http1,
    http2::Http2,
    last_words::LastWords,
    proxy,
};
use crate::{
    net::{BoxError, Names, Proxies, SmallBuffers, root_cause, socket},
    origin::{errors::SendError, schedule::Scheduler},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// For all the handshakes together. One that nobody waits for has no other timeout.
const DIAL_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) trait Io: AsyncRead + AsyncWrite + Send + Unpin + 'static {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Io for T {}

#[derive(Clone)]
pub(super) struct Dialer {
    tcp: socket::Connector<Names>,
    names: Names,
    memory: Arc<TransferMemory>,
    proxies: Proxies,
    pub(super) scheduler: Arc<Scheduler>,
    tls: Tls,
}

/// Both offers share one store of sessions, so any connection can resume another's.
#[derive(Clone)]
struct Tls {
    any_version: TlsConnector,
    http1: TlsConnector,
}

impl Tls {
    fn new(config: ClientConfig) -> Self {
        let offering = |protocols: &[&[u8]]| {
            let mut config = config.clone();
            config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
            Arc::new(config).into()
        };
        Self { any_version: offering(&[b"h2", b"http/1.1"]), http1: offering(&[]) }
    }

    fn offering(&self, versions: Versions) -> &TlsConnector {
        match versions {
            Versions::Any => &self.any_version,
            Versions::Http1 => &self.http1,
        }
    }
}

impl Dialer {
    pub(super) fn new(
        proxies: Proxies,
        scheduler: Arc<Scheduler>,
        memory: Arc<TransferMemory>,
        tls: ClientConfig,
    ) -> Self {
        let names = Names::default();
        let tcp = socket::connector(names.clone(), CONNECT_TIMEOUT);
        Self { tcp, names, memory, proxies, scheduler, tls: Tls::new(tls) }
    }

    pub(super) fn with_tls(&self, tls: ClientConfig) -> Self {
        Self { tls: Tls::new(tls), ..self.clone() }
    }

    pub(super) async fn dial(&self, endpoint: &Endpoint) -> Result<Connection, SendError> {
        let dialed = timeout(DIAL_TIMEOUT, self.shake_hands(endpoint)).await;
        dialed.map_err(SendError::unreachable)?.map_err(SendError::unreachable)
    }

    pub(super) async fn reaches(&self, uri: &Uri) -> bool {
        self.connect(uri, self.proxies.for_origin(uri).as_ref()).await.is_ok()
    }

    async fn shake_hands(&self, endpoint: &Endpoint) -> Result<Connection, BoxError> {
        let uri = endpoint.uri();
        let proxy = self.proxies.for_origin(&uri);
        let socket = self.connect(&uri, proxy.as_ref()).await?;
        let host = proxy.as_ref().map_or(&uri, Intercept::uri).host().unwrap_or_default();
        let remote = Remote {
            names: self.names.clone(),
            host: host.into(),
            address: socket.peer_addr()?.ip(),
        };
        let valve = self.scheduler.admit(socket);
        let flow = valve.flow().clone();
        let connected = Instant::now();
        let stream = LastWords::new(valve);
        if !endpoint.is_https {
            let sender =
                Sender::Http1(Http1::start(SmallBuffers::new(stream, &self.memory), proxy).await?);
            return Ok(Connection::new(sender, flow, remote, Duration::ZERO));
        }
        let stream: Box<dyn Io> = match &proxy {
            Some(proxy) => Box::new(proxy::tunnel(stream, proxy, &endpoint.authority).await?),
            None => Box::new(stream),
        };
        let name = ServerName::try_from(endpoint.authority.host().trim_matches(['[', ']']))?;
        let stream = self.tls.offering(endpoint.versions).connect(name.to_owned(), stream).await?;
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        let stream = SmallBuffers::new(stream, &self.memory);
        let sender = match is_http2 {
            true => Sender::Http2(Http2::start(stream, flow.clone(), self.memory.clone()).await?),
            false => Sender::Http1(Http1::start(stream, None).await?),
        };
        Ok(Connection::new(sender, flow, remote, connected.elapsed()))
    }

    async fn connect(
        &self,
        uri: &Uri,
        proxy: Option<&Intercept>,
    ) -> Result<socket::Stream, BoxError> {
        let next_hop = proxy.map_or(uri, Intercept::uri);
        let connect = || self.tcp.clone().oneshot(next_hop.clone());
        match (self.names.following(next_hop.host().unwrap_or_default(), connect).await, proxy) {
            (Ok(stream), _) => Ok(stream.into_inner()),
            (Err(error), None) => Err(error.into()),
            (Err(error), Some(proxy)) => Err(proxy::failure(proxy, root_cause(&error))),
        }
    }
}
