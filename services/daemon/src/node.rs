//! Starts a node's parts in order, and stops them in order.

use std::{
    io,
    net::SocketAddr,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use cloudlet_core::{Cache, DataDir, OpenError, vm_state::States};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::{Notify, Semaphore},
    time::{Instant, interval_at, sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Config, admin,
    config::{Address, Secret},
    doors::{self, access::Access, grpc::Health},
    ledger::Ledger,
    mdns::Advertisement,
    net::{
        self, ServerTls, Shutdown,
        socket::{self, TcpListener},
    },
    origin::OriginClient,
    reload::{Live, Reloader},
    rights,
    routes::{OriginUrl, Routes},
    site::{Membership, PeerTls, Site, SitePeers},
    telemetry::{AccessLog, Metrics, Telemetry, traffic},
    tollgate::Tollgate,
};

/// How long a start waits for the index to load, before it goes on and serves meanwhile.
const RECOVERY_HEAD_START: Duration = Duration::from_secs(1);

/// How long a stopping node lets requests finish.
const DRAIN: Duration = Duration::from_secs(10);

/// Why a node could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// An address is in use, or is not one of this machine's.
    #[error("{flag}: cannot listen on {address}: {cause}")]
    Listen {
        /// The flag that names the address.
        flag: &'static str,
        /// The address.
        address: String,
        /// What the system said.
        cause: io::Error,
    },
    /// The node listens on every interface, and cannot tell which one peers should dial.
    #[error(
        "--advertise: needed, since --peer-listen is {0} and the host name has no address that peers can dial"
    )]
    Advertise(SocketAddr),
    /// The data folder cannot be used.
    #[error(transparent)]
    DataDir(#[from] OpenError),
    /// TLS, telemetry or mDNS could not be set up.
    #[error("cannot start: {0}")]
    Setup(Box<dyn std::error::Error + Send + Sync>),
}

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

/// What the handlers of a node's addresses share.
pub(crate) struct Context {
    pub(crate) cache: Arc<Cache>,
    pub(crate) states: Arc<States>,
    pub(crate) live: Arc<ArcSwap<Live>>,
    pub(crate) ledger: Arc<Ledger>,
    /// Asks for a reload at once.
    pub(crate) reload: Notify,
    /// Why the settings in the files are not those in force.
    pub(crate) config_problem: Mutex<Option<String>>,
    pub(crate) telemetry: Arc<Telemetry>,
    pub(crate) started: Instant,
    pub(crate) origin: Arc<OriginClient>,
    pub(crate) site: Arc<Site>,
    pub(crate) shutdown: Shutdown,
    pub(crate) ready: AtomicBool,
    /// Room, in bytes, for the bodies of requests that are read before they are acted on.
    pub(crate) held_bodies: Semaphore,
    pub(crate) purge_quota: doors::PurgeQuota,
}

impl Context {
    pub(crate) fn routes(&self) -> Arc<Routes> {
        self.live.load().routes.clone()
    }

    pub(crate) fn access(&self) -> Access {
        self.live.load().access.clone()
    }

    async fn keep_history(self: Arc<Self>) {
        let mut steps = interval_at(Instant::now() + traffic::STEP, traffic::STEP);
        loop {
            steps.tick().await;
            self.telemetry.traffic.end_step(self.origin.traffic.body_bytes.load(Ordering::Relaxed));
        }
    }
}

/// A running node.
#[must_use = "a node should be stopped with `stop`"]
pub struct Node {
    pub(crate) context: Arc<Context>,
    addresses: Addresses,
    membership: Option<Membership>,
    advertisement: Option<Advertisement>,
    health: Health,
    /// The admin address answers to the end, so that probes see a node that drains and not a dead one.
    admin: Shutdown,
    shutdown_delay: Duration,
    _upkeep: [AbortOnDropHandle<()>; 2],
}

impl Node {
    /// Opens the store and the addresses. Once this returns, the node serves; it never waits for peers.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        let dir = DataDir::open(&config.data_dir)?;
        let (http, http_at) = listen("--listen", &config.listen).await?;
        let (grpc, grpc_at) = listen("--grpc-listen", &config.grpc_listen).await?;
        let (admin, admin_at) = listen("--admin-listen", &config.admin_listen).await?;
        let (peer, peer_at) = match config.cluster_key {
            Some(_) => Some(listen("--peer-listen", &config.peer_listen).await?).unzip(),
            None => (None, None),
        };
        let advertise = match (config.advertise.clone(), peer_at) {
            (None, Some(bound)) => Some(dialable(bound).await?),
            (given, _) => given,
        };
        if config.routes.is_empty() && config.vm_origin.is_none() {
            tracing::warn!(
                "no route, so every request for an object will be refused: give --origin URL"
            );
        }

        let site_secret = config.cluster_key.clone().unwrap_or_else(Secret::random);
        let telemetry = telemetry(&config, &site_secret)?.into();
        let origin =
            Arc::new(OriginClient::new(&config.origin_roots, config.origin_timeout, &site_secret));
        let client_address = for_clients(grpc_at, advertise.as_ref());
        let site = Arc::new(Site::new(
            config.name.clone(),
            advertise.as_ref().map(Address::to_string),
            client_address,
            config.peer_timeout,
        ));
        let live = Arc::new(ArcSwap::from_pointee(Live::new(&config, grpc_at)));
        let ledger = Arc::new(Ledger::new(config.name(), config.data_dir.join("ledger.redb")));
        let tollgate = Arc::new(Tollgate {
            origin: origin.clone(),
            ledger: ledger.clone(),
            live: live.clone(),
        });
        let cache = Cache::builder(config.name.clone(), dir)
            .memory(config.memory)
            .disk(config.disk)
            .discovery(config.discovery)
            .strategy(config.strategy)
            .refresh(config.refresh)
            .expects_peers(!config.join.is_empty())
            .in_site(config.cluster_key.is_some())
            .open(tollgate.clone(), Arc::new(SitePeers(site.clone(), tollgate)))?;
        let states = States::new(&cache, config.vm_origin.as_ref().map(OriginUrl::as_str));
        let upkeep = [tokio::spawn(cache.clone().run()), tokio::spawn(states.clone().run())]
            .map(AbortOnDropHandle::new);
        _ = timeout(RECOVERY_HEAD_START, tokio::spawn(cache.clone().recover())).await;

        let context = Arc::new(Context {
            cache,
            states,
            live,
            ledger,
            reload: Notify::new(),
            config_problem: Mutex::default(),
            telemetry,
            started: Instant::now(),
            origin,
            site,
            shutdown: Shutdown::default(),
            ready: true.into(),
            held_bodies: Semaphore::new(doors::MAX_HELD),
            purge_quota: doors::PurgeQuota::default(),
        });
        let shutdown = &context.shutdown;
        context.telemetry.metrics.watch(&context);
        shutdown.spawn_until(context.clone().keep_history());
        shutdown.spawn_until(context.clone().keep_ledger());
        shutdown.spawn_until(context.origin.clone().follow_moves());
        shutdown.spawn_until(rights::keep_keys(context.clone(), config.data_dir.clone()));

        let client_tls = config.tls.clone().map(|tls| ServerTls::new(tls, shutdown));
        let peer_tls = config.cluster_keys().map(|keys| PeerTls::new(keys, shutdown));
        let peer_tls = peer_tls.transpose().map_err(StartError::Setup)?;
        let advertisement =
            config.mdns.then(|| Advertisement::start(&config.name, grpc_at)).transpose();
        let advertisement =
            advertisement.map_err(|error| StartError::Setup(format!("--mdns: {error}").into()))?;
        let membership =
            peer.zip(advertise).zip(peer_tls.clone()).map(|((listener, address), tls)| {
                Membership::start(&context, tls, listener, &address, config.join.clone())
            });

        let (grpc_handler, health) = doors::grpc::handler(context.clone());
        health.set_serving(true).await;
        let (node, is_parent) = (context.clone(), config.parent);
        net::serve(
            http,
            client_tls.clone(),
            move |client| doors::http::handler(node.clone(), is_parent, client),
            shutdown,
        );
        net::serve(grpc, client_tls.clone(), grpc_handler, shutdown);
        let (admin_handler, admin_shutdown) =
            (admin::handler(context.clone()), Shutdown::default());
        net::serve(admin, None, move |_| admin_handler.clone(), &admin_shutdown);

        let (shutdown_delay, node) = (config.shutdown_delay, context.clone());
        shutdown.spawn_until(Reloader { node, grpc: grpc_at, client_tls, peer_tls }.run(config));
        let addresses = Addresses { http: http_at, grpc: grpc_at, admin: admin_at, peer: peer_at };
        Ok(Self {
            context,
            addresses,
            membership,
            advertisement,
            health,
            admin: admin_shutdown,
            shutdown_delay,
            _upkeep: upkeep,
        })
    }

    /// The node's name.
    pub fn name(&self) -> &str {
        self.context.cache.member().name.as_str()
    }

    /// Where the node listens.
    pub fn addresses(&self) -> Addresses {
        self.addresses
    }

    /// Reads the files of the configuration again now. A change is noticed within a second anyway.
    pub fn reload(&self) {
        self.context.reload.notify_one();
    }

    /// Turns readiness off, hands unique objects over, leaves the site, lets requests finish and
    /// makes the store durable.
    pub async fn stop(self) {
        let Context { ready, shutdown, cache, telemetry, .. } = &*self.context;
        ready.store(false, Ordering::Relaxed);
        self.health.set_serving(false).await;
        drop(self.advertisement);
        sleep(self.shutdown_delay).await;
        if let Some(membership) = self.membership {
            self.context.hand_over().await;
            _ = self.context.send_receipts().await;
            cache.say_farewell().await;
            membership.leave().await;
        }
        shutdown.begun.cancel();
        shutdown.tasks.close();
        if timeout(DRAIN, shutdown.tasks.wait()).await.is_err() {
            tracing::warn!(connections = shutdown.tasks.len(), "stopping with requests unfinished");
        }
        cache.flush().await;
        if let Err(status) = self.context.ledger.flush().await {
            tracing::warn!("the last entries of the ledger are lost: {}", status.message());
        }
        if let Some(log) = &telemetry.access_log {
            _ = timeout(DRAIN, log.flush()).await;
        }
        telemetry.metrics.stop().await;
        self.admin.begun.cancel();
    }
}

fn telemetry(config: &Config, site_secret: &Secret) -> Result<Telemetry, StartError> {
    let open = |path: &PathBuf| {
        let failed =
            |cause| StartError::Setup(format!("--access-log: {}: {cause}", path.display()).into());
        AccessLog::open(path.clone(), site_secret.clone()).map_err(failed)
    };
    Ok(Telemetry {
        access_log: config.access_log.as_ref().map(open).transpose()?,
        metrics: Metrics::new(config.name()).map_err(StartError::Setup)?,
        traffic: traffic::Meter::default(),
    })
}

async fn listen(
    flag: &'static str,
    address: &Address,
) -> Result<(TcpListener, SocketAddr), StartError> {
    let bound = socket::listen(address.as_str()).await;
    let bound = bound.and_then(|listener| listener.local_addr().map(|at| (listener, at)));
    bound.map_err(|cause| StartError::Listen { flag, address: address.to_string(), cause })
}

/// The gRPC address as others can dial it. For one on every interface, the host is the one that
/// peers dial.
fn for_clients(bound: SocketAddr, for_peers: Option<&Address>) -> String {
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
