//! Builds a node's parts from the bottom up, and hands each the others that it needs.

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use arc_swap::{ArcSwap, ArcSwapOption};
use cloudlet_core::{
    Cache, DataDir,
    limits::{Quota, TransferMemory},
    vm_state::States,
};
use http::uri::Scheme;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::{
    StartError,
    listeners::{Listeners, for_clients},
    memory,
};
use crate::{
    admin::Admin,
    config::{Config, LiveSecret, Secret},
    doors::{
        Access, BatchEndpoint, CacheDoor, GrpcDoor, Health, MemberDoor, OperatorDoor,
        PrefetchQueue, ProxyDoor, PurgeReports, RouteDoor, StateAccessDoor, StateDoor,
        ThinEndpoint,
    },
    ledger::Ledger,
    net::Shutdown,
    origin::{Gateway, LoopMark, MeteredOrigin},
    pipeline::{Forwarder, Pipeline},
    routes::{LiveRoutes, OriginUrl},
    settings::Address,
    site::{
        Accounts, Attendance, ClientAddresses, Drainer, Inspector, PeerService, Placer, Purger,
        Site, SitePeers, Uplink,
    },
    telemetry::{AccessLog, Metrics, NodeState, Telemetry, traffic::ClientTraffic},
};

/// How long a start waits for the index to load, before it goes on and serves meanwhile.
const RECOVERY_HEAD_START: Duration = Duration::from_secs(1);

/// Only the wiring in this module sees all of these.
pub(crate) struct Parts {
    pub(super) shutdown: Shutdown,
    pub(super) routes: LiveRoutes,
    pub(super) admin_token: LiveSecret,
    pub(super) state: Arc<NodeState>,
    pub(super) telemetry: Arc<Telemetry>,
    pub(super) ledger: Arc<Ledger>,
    pub(crate) memory: Arc<TransferMemory>,
    loop_mark: LoopMark,
    pub(crate) gateway: Arc<Gateway>,
    pub(crate) cache: Arc<Cache>,
    pub(super) states: Arc<States>,
    pub(crate) site: Arc<Site>,
    pub(super) uplink: Arc<Uplink>,
    placer: Arc<Placer>,
    pub(crate) drainer: Arc<Drainer>,
    pub(crate) attendance: Arc<Attendance>,
    purger: Arc<Purger>,
    pub(crate) inspector: Arc<Inspector>,
    pub(super) accounts: Arc<Accounts>,
    pipeline: Arc<Pipeline>,
    /// The background tasks of the cache and of the VM states.
    _upkeep: [AbortOnDropHandle<()>; 2],
}

impl Parts {
    pub(super) async fn build(
        config: &Config,
        dir: DataDir,
        listeners: &Listeners,
    ) -> Result<Self, StartError> {
        let shutdown = Shutdown::default();
        config.routes.load_saved_keys(&config.data_dir);
        let routes = Arc::new(ArcSwap::new(config.routes.clone()));
        let site_secret = config.cluster_key.clone().unwrap_or_else(Secret::random);
        let telemetry = Arc::new(telemetry(config, &site_secret)?);
        let ledger = Arc::new(Ledger::new(config.name(), config.data_dir.join("ledger.redb")));
        let loop_mark = LoopMark::new(&site_secret);
        let memory = TransferMemory::new(memory::for_transfers(
            config.node.transfer_memory,
            config.node.memory,
        ));
        let gateway = Arc::new(gateway(config, loop_mark.clone(), memory.clone()));
        let site = Arc::new(site(config, listeners));

        let origin = MeteredOrigin {
            gateway: gateway.clone(),
            ledger: ledger.clone(),
            routes: routes.clone(),
        };
        let peers =
            SitePeers { site: site.clone(), ledger: ledger.clone(), routes: routes.clone() };
        let cache = open_cache(config, dir, origin, peers, memory.clone())?;
        let states = States::new(&cache, config.node.vm_origin.as_ref().map(OriginUrl::as_str));
        let upkeep = [tokio::spawn(cache.clone().run()), tokio::spawn(states.clone().run())]
            .map(AbortOnDropHandle::new);
        _ = timeout(RECOVERY_HEAD_START, tokio::spawn(cache.clone().recover())).await;

        let state = Arc::new(NodeState::new());
        let uplink = Arc::new(Uplink {
            site: site.clone(),
            gateway: gateway.clone(),
            cache: cache.clone(),
            telemetry: telemetry.clone(),
        });
        let placer =
            Arc::new(Placer { site: site.clone(), cache: cache.clone(), state: state.clone() });
        let attendance =
            Attendance { site: site.clone(), cache: cache.clone(), states: states.clone() };
        let drainer = Drainer {
            site: site.clone(),
            cache: cache.clone(),
            states: states.clone(),
            placer: placer.clone(),
            routes: routes.clone(),
            state: state.clone(),
        };
        let purger = Purger::new(cache.clone(), routes.clone());
        let inspector = Inspector {
            site: site.clone(),
            cache: cache.clone(),
            state: state.clone(),
            telemetry: telemetry.clone(),
            origin_traffic: gateway.traffic().clone(),
        };
        let accounts =
            Accounts { site: site.clone(), cache: cache.clone(), ledger: ledger.clone() };
        let forwarder = Forwarder {
            gateway: gateway.clone(),
            cache: cache.clone(),
            routes: routes.clone(),
            memory: memory.clone(),
            shutdown: shutdown.clone(),
        };
        let pipeline = Pipeline::new(
            routes.clone(),
            cache.clone(),
            forwarder,
            loop_mark.clone(),
            telemetry.clone(),
            if config.tls.is_some() { Scheme::HTTPS } else { Scheme::HTTP },
            config.node.parent,
        );
        Ok(Self {
            shutdown,
            routes,
            admin_token: ArcSwapOption::from_pointee(config.admin_token.clone()).into(),
            state,
            telemetry,
            ledger,
            memory,
            loop_mark,
            gateway,
            cache,
            states,
            site,
            uplink,
            placer,
            drainer: drainer.into(),
            attendance: attendance.into(),
            purger: purger.into(),
            inspector: inspector.into(),
            accounts: accounts.into(),
            pipeline: pipeline.into(),
            _upkeep: upkeep,
        })
    }

    pub(super) fn proxy_door(&self, is_parent: bool) -> ProxyDoor {
        let batch = is_parent.then(|| BatchEndpoint {
            pipeline: self.pipeline.clone(),
            cache: self.cache.clone(),
            routes: self.routes.clone(),
            loop_mark: self.loop_mark.clone(),
        });
        let thin = ThinEndpoint { site: self.site.clone(), routes: self.routes.clone() };
        ProxyDoor { pipeline: self.pipeline.clone(), thin, batch }
    }

    pub(super) fn grpc_door(&self, address: SocketAddr) -> (GrpcDoor, Health) {
        let access = Access::at(address, self.admin_token.clone());
        let hours = self.gateway.scheduler().hours();
        let cache = CacheDoor {
            pipeline: self.pipeline.clone(),
            hints: PrefetchQueue::start(self.cache.clone(), hours.clone(), &self.shutdown),
            reports: PurgeReports {
                cache: self.cache.clone(),
                routes: self.routes.clone(),
                stopping: self.shutdown.begun.clone(),
            },
            site: self.site.clone(),
        };
        let states = StateDoor {
            states: self.states.clone(),
            access: access.clone(),
            pulls: Quota::new(States::MAX_PULLS),
        };
        let state_access =
            StateAccessDoor::new(self.states.clone(), access.clone(), self.shutdown.begun.clone());
        let members = MemberDoor {
            access: access.clone(),
            attendance: self.attendance.clone(),
            drainer: self.drainer.clone(),
            draining: Arc::default(),
        };
        let operator = OperatorDoor {
            access,
            pipeline: self.pipeline.clone(),
            placer: self.placer.clone(),
            purger: self.purger.clone(),
            inspector: self.inspector.clone(),
            accounts: self.accounts.clone(),
            uplink: self.uplink.clone(),
            hours: hours.clone(),
        };
        let routes = RouteDoor { routes: self.routes.clone() };
        GrpcDoor::new(cache, routes, states, state_access, operator, members)
    }

    pub(super) fn admin(&self) -> Admin {
        Admin {
            state: self.state.clone(),
            telemetry: self.telemetry.clone(),
            cache: self.cache.clone(),
            states: self.states.clone(),
            pipeline: self.pipeline.clone(),
            inspector: self.inspector.clone(),
            attendance: self.attendance.clone(),
            accounts: self.accounts.clone(),
            purger: self.purger.clone(),
            uplink: self.uplink.clone(),
        }
    }

    pub(super) fn peer_service(&self) -> PeerService {
        PeerService {
            cache: self.cache.clone(),
            states: self.states.clone(),
            routes: self.routes.clone(),
            ledger: self.ledger.clone(),
            placer: self.placer.clone(),
            inspector: self.inspector.clone(),
            accounts: self.accounts.clone(),
            uplink: self.uplink.clone(),
            stopping: self.shutdown.begun.clone(),
        }
    }
}

fn telemetry(config: &Config, site_secret: &Secret) -> Result<Telemetry, StartError> {
    let open = |path: &PathBuf| {
        let failed =
            |cause| StartError::Setup(format!("--access-log: {}: {cause}", path.display()).into());
        AccessLog::open(path.clone(), site_secret.clone()).map_err(failed)
    };
    Ok(Telemetry {
        access_log: config.node.access_log.as_ref().map(open).transpose()?,
        metrics: Metrics::new(config.name()).map_err(StartError::Setup)?,
        traffic: ClientTraffic::default(),
    })
}

fn gateway(config: &Config, loop_mark: LoopMark, memory: Arc<TransferMemory>) -> Gateway {
    let Config { origin_roots, proxies, origin_timeout, node, .. } = config;
    let gateway = Gateway::new(origin_roots, proxies.clone(), *origin_timeout, loop_mark, memory);
    gateway.scheduler().set_limits(node.link_rate, node.background_hours);
    gateway
}

fn site(config: &Config, listeners: &Listeners) -> Site {
    let for_peers =
        listeners.peer.as_ref().map(|(_, address)| address).or(config.node.advertise.as_ref());
    Site::new(
        config.name.clone(),
        for_peers.map(Address::to_string),
        ClientAddresses {
            grpc: for_clients(listeners.addresses.grpc, for_peers),
            proxy: Some(for_clients(listeners.addresses.http, for_peers)),
        },
        config.node.peer_timeout.0,
    )
}

fn open_cache(
    config: &Config,
    dir: DataDir,
    origin: MeteredOrigin,
    peers: SitePeers,
    transfers: Arc<TransferMemory>,
) -> Result<Arc<Cache>, StartError> {
    let builder = Cache::builder(config.name.clone(), dir)
        .memory(config.node.memory)
        .transfer_memory(transfers)
        .disk(config.node.disk)
        .discovery(config.node.discovery)
        .strategy(config.strategy)
        .refresh(config.refresh)
        .expects_peers(!config.node.join.is_empty())
        .in_site(config.cluster_key.is_some());
    Ok(builder.open(Arc::new(origin), Arc::new(peers))?)
}
