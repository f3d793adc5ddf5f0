//! Turns what users have set into a complete, checked configuration.

mod flags;
mod routes;
mod secret;
mod settings;
mod sources;
#[cfg(test)]
mod tests;
mod tls;

use std::{fmt::Debug, net::ToSocketAddrs, path::PathBuf, sync::Arc, time::Duration};

use cloudlet_core::{NodeName, PolicyKind, RefreshBudget, Strategy};
use rustls::{ServerConfig, pki_types::CertificateDer};

pub use self::{flags::Settings, secret::generate_secret};
pub(crate) use self::{
    secret::{LiveSecret, Secret},
    tls::read_certificates,
};
use self::{settings::NodeSettings, sources::Sources};
use crate::{
    net::{Proxies, ProxySetting},
    routes::{RouteSettings, Routes},
    settings::{Address, ConfigError, Table, read_text},
};

const MIN_CLUSTER_KEY: usize = 32;
const ORIGIN_TIMEOUT: Duration = Duration::from_secs(30);

/// Everything that a node needs to start.
#[derive(Debug)]
pub struct Config {
    /// The settings in force. The other fields are worked out from them, or read from their files.
    pub(crate) node: NodeSettings,
    pub(crate) routes: Arc<Routes>,
    pub(crate) name: NodeName,
    pub(crate) data_dir: PathBuf,
    pub(crate) strategy: Strategy,
    pub(crate) refresh: RefreshBudget,
    /// For the requests to origins that no route has a timeout for.
    pub(crate) origin_timeout: Duration,
    pub(crate) tls: Option<Arc<ServerConfig>>,
    pub(crate) origin_roots: Vec<CertificateDer<'static>>,
    pub(crate) proxies: Proxies,
    pub(crate) admin_token: Option<Secret>,
    pub(crate) cluster_key: Option<Secret>,
    previous_cluster_key: Option<Secret>,
    threads: usize,
    /// The flags and variables, from which a reload starts again.
    pub(crate) flags: Settings,
    /// The files that were read.
    pub(crate) sources: Sources,
}

impl Config {
    /// Reads the files that `settings` name, applies the defaults and checks the result.
    pub fn new(settings: Settings) -> Result<Self, ConfigError> {
        let mut sources = Sources::default();
        let (node, route_defaults, routes) = read_file(&settings, &mut sources)?;
        sources.add(node.secret_files());
        let secret = |file: &Option<PathBuf>, min| {
            file.as_ref().map(|file| Secret::read(file, min)).transpose()
        };
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let config = Self {
            routes: routes.into(),
            strategy: strategy(&node)?,
            refresh: refresh_budget(&node),
            origin_timeout: route_defaults.rules.origin_timeout.unwrap_or(ORIGIN_TIMEOUT),
            name: node.name.clone().map_or_else(host_name, Ok)?,
            tls: tls::for_clients(node.tls_cert_file.clone(), node.tls_key_file.clone())?,
            admin_token: secret(&node.admin_token_file, 1)?,
            cluster_key: secret(&node.cluster_key_file, MIN_CLUSTER_KEY)?,
            previous_cluster_key: match &node.previous_cluster_key_file {
                Some(file) => Secret::read_if_any(file, MIN_CLUSTER_KEY)?,
                None => None,
            },
            data_dir: node.data_dir.clone().map_or_else(default_data_dir, Ok)?,
            origin_roots: node
                .origin_ca_file
                .as_deref()
                .map_or(Ok(Vec::new()), read_certificates)?,
            proxies: proxies(&node)?,
            threads: node.threads.map_or_else(cores, |threads| threads.0),
            node,
            flags: settings,
            sources,
        };
        config.check()?;
        Ok(config)
    }

    /// How many threads should serve requests.
    pub fn threads(&self) -> usize {
        self.threads
    }

    /// The node's name.
    pub fn name(&self) -> &str {
        self.name.as_str()
    }

    /// What the settings allow that the operator may not have meant.
    pub fn warnings(&self) -> Vec<String> {
        self.routes.warnings()
    }

    /// The keys that a peer may have, if the node is part of a site.
    pub(crate) fn cluster_keys(&self) -> Option<Vec<Secret>> {
        Some(
            [self.cluster_key.clone()?]
                .into_iter()
                .chain(self.previous_cluster_key.clone())
                .collect(),
        )
    }

    /// The settings that a reload cannot change, each with its value.
    pub(crate) fn needing_a_restart(&self) -> Vec<(&'static str, String)> {
        let all: [(_, &dyn Debug); _] = [
            ("name", &self.name),
            ("listen", &self.node.listen),
            ("grpc-listen", &self.node.grpc_listen),
            ("admin-listen", &self.node.admin_listen),
            ("peer-listen", &self.node.peer_listen),
            ("advertise", &self.node.advertise),
            ("join", &self.node.join),
            ("mdns", &self.node.mdns),
            ("whether there is TLS", &self.tls.is_some()),
            ("whether there is a cluster key", &self.cluster_key.is_some()),
            ("whether there is an admin token", &self.admin_token.is_some()),
            ("discovery", &self.node.discovery),
            ("peer-timeout", &self.node.peer_timeout),
            ("data-dir", &self.data_dir),
            ("memory", &self.node.memory),
            ("transfer-memory", &self.node.transfer_memory),
            ("disk", &self.node.disk),
            ("drain-timeout", &self.node.drain_timeout),
            ("the policy", &self.strategy),
            ("the budget for renewals", &self.refresh),
            ("parent", &self.node.parent),
            ("vm-origin", &self.node.vm_origin),
            ("origin-timeout", &self.origin_timeout),
            ("origin-proxy", &self.node.origin_proxy.as_ref().map(ProxySetting::text)),
            ("no-proxy", &self.node.no_proxy),
            ("access-log", &self.node.access_log),
            ("shutdown-delay", &self.node.shutdown_delay),
            ("threads", &self.threads),
        ];
        all.into_iter().map(|(name, value)| (name, format!("{value:?}"))).collect()
    }

    fn check(&self) -> Result<(), ConfigError> {
        if self.cluster_key.is_none() && !self.node.join.is_empty() {
            let cause = "a site needs --cluster-key-file; `cloudlet keygen` makes a key";
            return Err(ConfigError::new("--join", cause));
        }
        let is_public = |address: &Address| {
            address
                .as_str()
                .to_socket_addrs()
                .into_iter()
                .flatten()
                .any(|at| !at.ip().is_loopback())
        };
        if self.node.mdns && (self.tls.is_none() || !is_public(&self.node.grpc_listen)) {
            let cause = "clients use an advertised node only with --tls-cert-file, and a --grpc-listen off loopback";
            return Err(ConfigError::new("--mdns", cause));
        }
        if self.admin_token.is_none() && is_public(&self.node.admin_listen) {
            let cause = format!(
                "{} is not a loopback address, so it needs --admin-token-file",
                self.node.admin_listen
            );
            return Err(ConfigError::new("--admin-listen", cause));
        }
        Ok(())
    }
}

/// The node's settings, those that its routes start from, and the routes, once the config file has been read below the flags.
fn read_file(
    flags: &Settings,
    sources: &mut Sources,
) -> Result<(NodeSettings, RouteSettings, Routes), ConfigError> {
    let mut node = flags.node.clone();
    let mut route_defaults = flags.route.clone();
    let text;
    let mut top = None;
    let mut route_tables = Vec::new();
    if let Some(path) = &flags.config {
        sources.add([path.clone()]);
        text = read_text(path)?;
        let mut file = Table::parse(path, &text)?.overridden_by(&flags.given);
        node.read_table(&mut file)?;
        route_defaults.read_table(&mut file)?;
        route_tables = file.tables("route")?;
        file.finish()?;
        top = Some(file);
    }
    let routes = routes::read(top.as_ref(), route_tables, &node, &route_defaults, sources)?;
    Ok((node, route_defaults, routes))
}

fn proxies(settings: &NodeSettings) -> Result<Proxies, ConfigError> {
    let variable = |name: &str| std::env::var(name).ok();
    Proxies::new(settings.origin_proxy.as_ref(), &settings.no_proxy, variable)
        .map_err(|cause| ConfigError::new("--origin-proxy", cause))
}

fn refresh_budget(settings: &NodeSettings) -> RefreshBudget {
    let mut budget = RefreshBudget::default();
    budget.requests = settings.refresh_requests;
    budget.bytes = settings.refresh_bytes;
    budget
}

fn strategy(settings: &NodeSettings) -> Result<Strategy, ConfigError> {
    let mut strategy = Strategy::default();
    strategy.policy = settings.policy;
    strategy.objective = settings.objective;
    strategy.rebate_ratio = settings.rebate_ratio;
    strategy.lambda = settings.lambda;
    if strategy.lambda.is_some() && strategy.policy != PolicyKind::Split {
        return Err(ConfigError::new("--lambda", "only --policy split has one"));
    }
    if strategy.rebate_ratio.is_some_and(|ratio| ratio.get() >= 1.0) {
        return Err(ConfigError::new(
            "--rebate-ratio",
            "a peer hit must cost less than an origin fetch",
        ));
    }
    Ok(strategy)
}

fn host_name() -> Result<NodeName, ConfigError> {
    let host = gethostname::gethostname();
    let unfit =
        |cause| ConfigError::new("--name", format!("the host name {host:?} will not do: {cause}"));
    host.to_string_lossy().parse().map_err(unfit)
}

fn default_data_dir() -> Result<PathBuf, ConfigError> {
    let missing = || ConfigError::new("--data-dir", "this user has no cache folder, so name one");
    dirs::cache_dir().map(|dir| dir.join("cloudlet")).ok_or_else(missing)
}
