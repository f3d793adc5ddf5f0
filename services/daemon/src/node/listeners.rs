//! Opens a node's addresses, and works out how others reach them.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::StartError;
use crate::{
    config::Config,
    net::socket::{self, TcpListener},
    settings::Address,
};

/// Where a node listens. A port that was given as 0 is the one that the system chose.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Addresses {
    /// The reverse proxy.
    pub http: SocketAddr,
    /// The cache API.
    pub grpc: SocketAddr,
    /// Health, status and metrics.
    pub admin: SocketAddr,
    /// Where peers call, unless the node runs alone.
    pub peer: Option<SocketAddr>,
}

pub(super) struct Listeners {
    pub(super) http: TcpListener,
    pub(super) grpc: TcpListener,
    pub(super) admin: TcpListener,
    /// With the address that peers dial, unless the node runs alone.
    pub(super) peer: Option<(TcpListener, Address)>,
    pub(super) addresses: Addresses,
}

impl Listeners {
    pub(super) async fn open(config: &Config) -> Result<Self, StartError> {
        let (http, http_at) = listen("--listen", &config.node.listen).await?;
        let (grpc, grpc_at) = listen("--grpc-listen", &config.node.grpc_listen).await?;
        let (admin, admin_at) = listen("--admin-listen", &config.node.admin_listen).await?;
        let mut addresses = Addresses { http: http_at, grpc: grpc_at, admin: admin_at, peer: None };
        let mut peer = None;
        if config.cluster_key.is_some() {
            let (listener, bound) = listen("--peer-listen", &config.node.peer_listen).await?;
            let advertised = match &config.node.advertise {
                Some(given) => given.clone(),
                None => dialable(bound).await?,
            };
            addresses.peer = Some(bound);
            peer = Some((listener, advertised));
        }
        Ok(Self { http, grpc, admin, peer, addresses })
    }
}

async fn listen(
    flag: &'static str,
    address: &Address,
) -> Result<(TcpListener, SocketAddr), StartError> {
    let bound = socket::listen(address.as_str()).await;
    let bound = bound.and_then(|listener| listener.local_addr().map(|at| (listener, at)));
    bound.map_err(|cause| StartError::Listen { flag, address: address.to_string(), cause })
}

/// An address for clients as others can dial it. For one on every interface, the host is the one that
/// peers dial.
pub(super) fn for_clients(bound: SocketAddr, for_peers: Option<&Address>) -> String {
    match for_peers.and_then(|address| address.as_str().rsplit_once(':')) {
        Some((host, _)) if bound.ip().is_unspecified() => format!("{host}:{}", bound.port()),
        _ => bound.to_string(),
    }
}

/// The address at which peers reach a listener. For one on every interface, that is the host name's.
async fn dialable(bound: SocketAddr) -> Result<Address, StartError> {
    if !bound.ip().is_unspecified() {
        return Ok(bound.into());
    }
    let host = gethostname::gethostname().to_string_lossy().into_owned();
    let mut found = socket::lookup(&format!("{host}:{}", bound.port())).await.into_iter().flatten();
    let own = found.find(|at| !at.ip().is_loopback() && (at.is_ipv4() || bound.is_ipv6()));
    own.map(Address::from).ok_or(StartError::Advertise(bound))
}
