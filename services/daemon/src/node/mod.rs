//! Wires a node's parts together, starts them in order, and stops them in order.

mod error;
mod listeners;
mod memory;
mod metrics;
mod parts;
mod reload;

use std::{path::Path, pin::pin, sync::Arc, time::Duration};

use cloudlet_core::DataDir;
use futures_util::future::{Either, maybe_done, select};
use tokio::{
    sync::Notify,
    time::{Instant, interval_at, sleep, timeout},
};

pub(crate) use self::parts::Parts;
pub use self::{error::StartError, listeners::Addresses};
use self::{listeners::Listeners, reload::Reloader};
use crate::{
    admin,
    config::Config,
    doors::Health,
    net::{self, Clients, Ends, ServerTls, Shutdown, mdns::Advertisement},
    origin::{KeyFetcher, OriginTraffic},
    site::{LeftBehind, Membership, PeerPort, PeerTls},
    telemetry::{Telemetry, traffic},
};

/// How long a stopping node lets requests finish.
const DRAIN: Duration = Duration::from_secs(10);

/// How long it hands cached objects over, once all else is safe.
const CACHE_HANDOVER: Duration = Duration::from_secs(10);

/// A running node.
#[must_use = "a node should be stopped with `stop`"]
pub struct Node {
    pub(crate) parts: Arc<Parts>,
    addresses: Addresses,
    membership: Option<Membership>,
    advertisement: Option<Advertisement>,
    health: Health,
    reload_now: Arc<Notify>,
    /// The admin address answers to the end, so that probes see a node that drains and not a dead one.
    admin_shutdown: Shutdown,
    shutdown_delay: Duration,
    drain_timeout: Duration,
}

impl Node {
    /// Opens the store and the addresses. Once this returns, the node serves; it never waits for peers.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        let dir = DataDir::open(&config.data_dir)?;
        let listeners = Listeners::open(&config).await?;
        if config.routes.is_empty() && config.node.vm_origin.is_none() {
            tracing::warn!(
                "no route, so every request for an object will be refused: give --origin URL"
            );
        }
        config.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        let parts = Arc::new(Parts::build(&config, dir, &listeners).await?);
        let Listeners { http, grpc, admin, peer, addresses } = listeners;
        let Parts { memory, shutdown, .. } = &*parts;
        metrics::register(&parts);
        start_background_tasks(&parts, &config.data_dir);

        let client_tls = config.tls.clone().map(|tls| ServerTls::new(tls, shutdown));
        let peer_tls = config.cluster_keys().map(|keys| PeerTls::new(keys, shutdown));
        let peer_tls = peer_tls.transpose().map_err(StartError::Setup)?;
        let advertisement = config
            .node
            .mdns
            .then(|| Advertisement::start(&config.name, addresses.grpc, addresses.http))
            .transpose();
        let advertisement =
            advertisement.map_err(|error| StartError::Setup(format!("--mdns: {error}").into()))?;
        let membership = peer.zip(peer_tls.clone()).map(|((listener, address), tls)| {
            let port = PeerPort { listener, address, tls };
            Membership::start(
                parts.site.clone(),
                parts.cache.clone(),
                port,
                parts.peer_service(),
                config.node.join.clone(),
                memory,
                shutdown,
            )
        });

        let (grpc_door, health) = parts.grpc_door(addresses.grpc);
        health.set_serving(true).await;
        let proxy_door = Arc::new(parts.proxy_door(config.node.parent));
        net::serve(
            http,
            client_tls.clone(),
            Clients::OfOrigins,
            move |ends| proxy_door.clone().handler(ends),
            memory,
            shutdown,
        );
        let grpc_handler = move |ends: Ends| grpc_door.handler(ends.client);
        net::serve(grpc, client_tls.clone(), Clients::OfTheNode, grpc_handler, memory, shutdown);
        let admin_handler = admin::handler(parts.admin(), parts.admin_token.clone());
        let admin_shutdown = Shutdown::default();
        net::serve(
            admin,
            None,
            Clients::OfTheNode,
            move |_| admin_handler.clone(),
            memory,
            &admin_shutdown,
        );

        let reload_now = Arc::new(Notify::new());
        let reloader = Reloader {
            reload_now: reload_now.clone(),
            routes: parts.routes.clone(),
            admin_token: parts.admin_token.clone(),
            gateway: parts.gateway.clone(),
            client_tls,
            peer_tls,
            state: parts.state.clone(),
        };
        let shutdown_delay = config.node.shutdown_delay.0.unwrap_or_default();
        let drain_timeout = config.node.drain_timeout.0;
        shutdown.spawn_until(reloader.run(config));
        Ok(Self {
            parts,
            addresses,
            membership,
            advertisement,
            health,
            reload_now,
            admin_shutdown,
            shutdown_delay,
            drain_timeout,
        })
    }

    /// The node's name.
    pub fn name(&self) -> &str {
        self.parts.cache.member().name.as_str()
    }

    /// Where the node listens.
    pub fn addresses(&self) -> Addresses {
        self.addresses
    }

    /// Reads the files of the configuration again now. A change is noticed within a second anyway.
    pub fn reload(&self) {
        self.reload_now.notify_one();
    }

    /// Returns if the site refuses the node because another has its name, with a sentence that says
    /// so. The node should then be stopped, since no purge reaches it.
    pub async fn refused(&self) -> &str {
        match &self.membership {
            Some(membership) => membership.refused().await,
            None => std::future::pending().await,
        }
    }

    /// Like [`Node::leave`], but only the log tells what is left behind.
    pub async fn stop(self) {
        _ = self.leave().await;
    }

    /// Turns readiness off, hands pushed states, pins and unique objects over, leaves the site, lets
    /// requests finish and makes the store durable.
    ///
    /// The last node of a site stops without an error, since it can only keep what it has.
    pub async fn leave(self) -> Result<(), LeftBehind> {
        self.leave_by(std::future::pending()).await
    }

    /// Like [`Node::leave`], but it gives up when `deadline` ends, and tells what is left by then.
    pub async fn leave_by(mut self, deadline: impl Future<Output = ()>) -> Result<(), LeftBehind> {
        let mut deadline = pin!(maybe_done(deadline));
        self.parts.state.set_stopping();
        let membership = self.membership.take().filter(|membership| !membership.is_refused());
        if membership.is_some() {
            self.parts.drainer.set_leaving(true);
        }
        self.health.set_serving(false).await;
        self.advertisement = None;
        let was_alone = self.parts.drainer.is_alone();
        select(&mut deadline, pin!(sleep(self.shutdown_delay))).await;
        let outcome = match membership {
            Some(_) => self.hand_over(was_alone, &mut deadline).await,
            None => Ok(()),
        };
        select(deadline, pin!(self.finish(membership))).await;
        outcome
    }

    async fn hand_over(
        &self,
        was_alone: bool,
        deadline: impl Future<Output = ()> + Unpin,
    ) -> Result<(), LeftBehind> {
        let drainer = &self.parts.drainer;
        let drain = drainer.begin();
        if was_alone && drainer.is_alone() {
            drain.note_what_stays();
            return Ok(());
        }
        let run = pin!(timeout(self.drain_timeout, drain.run(CACHE_HANDOVER)));
        if matches!(select(deadline, run).await, Either::Right((Err(_), _))) {
            tracing::warn!(out_of_time = true, "the handover has taken all of --drain-timeout");
        }
        drain.conclude().await
    }

    async fn finish(self, membership: Option<Membership>) {
        let Parts { shutdown, cache, accounts, ledger, telemetry, .. } = &*self.parts;
        if let Some(membership) = membership {
            _ = accounts.send_receipts().await;
            cache.say_farewell().await;
            membership.leave().await;
        }
        shutdown.begun.cancel();
        shutdown.tasks.close();
        if timeout(DRAIN, shutdown.tasks.wait()).await.is_err() {
            tracing::warn!(connections = shutdown.tasks.len(), "stopping with requests unfinished");
        }
        cache.flush().await;
        if let Err(status) = ledger.flush().await {
            tracing::warn!("the last entries of the ledger are lost: {}", status.message());
        }
        if let Some(log) = &telemetry.access_log {
            _ = timeout(DRAIN, log.flush()).await;
        }
        telemetry.metrics.stop().await;
        self.admin_shutdown.begun.cancel();
    }
}

fn start_background_tasks(parts: &Parts, data_dir: &Path) {
    let Parts { shutdown, telemetry, gateway, accounts, routes, uplink, .. } = parts;
    shutdown.spawn_until(keep_history(telemetry.clone(), gateway.traffic().clone()));
    shutdown.spawn_until(accounts.clone().run());
    shutdown.spawn_until(gateway.clone().run());
    shutdown.spawn_until(uplink.clone().run());
    let keys =
        KeyFetcher { gateway: gateway.clone(), routes: routes.clone(), data_dir: data_dir.into() };
    shutdown.spawn_until(keys.run());
}

/// Adds a step to the dashboard's history every few seconds.
async fn keep_history(telemetry: Arc<Telemetry>, origin: Arc<OriginTraffic>) {
    let mut steps = interval_at(Instant::now() + traffic::STEP, traffic::STEP);
    loop {
        steps.tick().await;
        telemetry.traffic.end_step(origin.body_bytes());
    }
}
