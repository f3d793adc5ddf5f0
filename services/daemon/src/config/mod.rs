//! Turns what users have set into a complete, checked configuration.

mod file;
mod rules;
mod secret;
mod settings;
mod sources;
mod terms;
#[cfg(test)]
mod tests;
mod tls;
mod values;

use std::{
    fmt::{Debug, Display},
    net::ToSocketAddrs,
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use cloudlet_core::{
    ByteSize, DiscoveryMode, NodeName, PolicyKind, RefreshBudget, Rules, Strategy,
};
use rustls::{ServerConfig, pki_types::CertificateDer};

use self::{file::Table, rules::RuleSettings, terms::TermSettings, values::Period};
pub use self::{file::read_text, secret::generate_secret, settings::Settings};
pub(crate) use self::{
    secret::{Secret, hex, unhex},
    sources::Sources,
    tls::read_certificates,
    values::Address,
};
use crate::routes::{OriginUrl, Route, Routes};

/// A wrong setting: where it is, and what is wrong with it, on one line.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct ConfigError {
    place: String,
    cause: String,
}

impl ConfigError {
    pub(crate) fn new(place: impl Display, cause: impl Display) -> Self {
        Self { place: place.to_string(), cause: cause.to_string().replace('\n', "; ") }
    }
}

/// Everything that a node needs to start.
#[derive(Debug)]
pub struct Config {
    pub(crate) name: NodeName,
    pub(crate) listen: Address,
    pub(crate) grpc_listen: Address,
    pub(crate) tls: Option<Arc<ServerConfig>>,
    pub(crate) mdns: bool,
    pub(crate) admin_listen: Address,
    pub(crate) admin_token: Option<Secret>,
    pub(crate) cluster_key: Option<Secret>,
    previous_cluster_key: Option<Secret>,
    pub(crate) peer_listen: Address,
    pub(crate) advertise: Option<Address>,
    pub(crate) join: Vec<Address>,
    pub(crate) discovery: DiscoveryMode,
    pub(crate) peer_timeout: Duration,
    pub(crate) data_dir: PathBuf,
    pub(crate) memory: ByteSize,
    pub(crate) disk: ByteSize,
    pub(crate) strategy: Strategy,
    pub(crate) routes: Arc<Routes>,
    pub(crate) refresh: RefreshBudget,
    pub(crate) parent: bool,
    pub(crate) vm_origin: Option<OriginUrl>,
    pub(crate) origin_timeout: Duration,
    pub(crate) origin_roots: Vec<CertificateDer<'static>>,
    pub(crate) access_log: Option<PathBuf>,
    pub(crate) shutdown_delay: Duration,
    threads: usize,
    /// The flags and variables, and the files that they have led to. A reload starts from these.
    pub(crate) given: Settings,
    pub(crate) sources: Sources,
}

impl Config {
    /// Reads the files that `settings` name, applies the defaults and checks the result.
    pub fn new(mut settings: Settings) -> Result<Self, ConfigError> {
        let (given, mut sources) = (settings.clone(), Sources::default());
        sources.add(settings.config.clone());
        let routes = read_routes(&mut settings, &mut sources)?.into();
        sources.add(settings.secret_files());
        let (strategy, refresh) = (strategy(&settings)?, refresh_budget(&settings));
        let period = |set: Option<Period>, default| set.map_or(default, |period| period.0);
        let secret =
            |file: Option<PathBuf>, min| file.map(|file| Secret::read(&file, min)).transpose();
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let config = Self {
            name: settings.name.map_or_else(host_name, Ok)?,
            listen: settings.listen.unwrap_or(Address::loopback(7070)),
            grpc_listen: settings.grpc_listen.unwrap_or(Address::loopback(7071)),
            tls: tls::for_clients(settings.tls_cert_file, settings.tls_key_file)?,
            mdns: settings.mdns.unwrap_or(false),
            admin_listen: settings.admin_listen.unwrap_or(Address::loopback(7073)),
            admin_token: secret(settings.admin_token_file, 1)?,
            cluster_key: secret(settings.cluster_key_file, 32)?,
            previous_cluster_key: settings
                .previous_cluster_key_file
                .map_or(Ok(None), |file| Secret::read_if_any(&file, 32))?,
            peer_listen: settings.peer_listen.unwrap_or(Address::loopback(7072)),
            advertise: settings.advertise,
            join: settings.join,
            discovery: settings.discovery.unwrap_or_default(),
            peer_timeout: period(settings.peer_timeout, Duration::from_millis(250)),
            data_dir: settings.data_dir.map_or_else(default_data_dir, Ok)?,
            memory: settings.memory.unwrap_or(ByteSize::mib(256)),
            disk: settings.disk.unwrap_or(ByteSize::mib(10 * 1024)),
            strategy,
            routes,
            refresh,
            vm_origin: settings.vm_origin,
            parent: settings.parent.unwrap_or(false),
            origin_timeout: period(settings.origin_timeout, Duration::from_secs(30)),
            origin_roots: settings
                .origin_ca_file
                .map_or(Ok(Vec::new()), |file| read_certificates(&file))?,
            access_log: settings.access_log,
            shutdown_delay: settings.shutdown_delay.and_then(|delay| delay.0).unwrap_or_default(),
            given,
            sources,
            threads: settings.threads.map_or_else(cores, |threads| threads.0),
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
            ("listen", &self.listen),
            ("grpc-listen", &self.grpc_listen),
            ("admin-listen", &self.admin_listen),
            ("peer-listen", &self.peer_listen),
            ("advertise", &self.advertise),
            ("join", &self.join),
            ("mdns", &self.mdns),
            ("whether there is TLS", &self.tls.is_some()),
            ("whether there is a cluster key", &self.cluster_key.is_some()),
            ("whether there is an admin token", &self.admin_token.is_some()),
            ("discovery", &self.discovery),
            ("peer-timeout", &self.peer_timeout),
            ("data-dir", &self.data_dir),
            ("memory", &self.memory),
            ("disk", &self.disk),
            ("the policy", &self.strategy),
            ("the budget for renewals", &self.refresh),
            ("parent", &self.parent),
            ("vm-origin", &self.vm_origin),
            ("origin-timeout", &self.origin_timeout),
            ("access-log", &self.access_log),
            ("shutdown-delay", &self.shutdown_delay),
            ("threads", &self.threads),
        ];
        all.into_iter().map(|(name, value)| (name, format!("{value:?}"))).collect()
    }

    fn check(&self) -> Result<(), ConfigError> {
        if self.cluster_key.is_none() && !self.join.is_empty() {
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
        if self.mdns && (self.tls.is_none() || !is_public(&self.grpc_listen)) {
            let cause = "clients use an advertised node only with --tls-cert-file, and a --grpc-listen off loopback";
            return Err(ConfigError::new("--mdns", cause));
        }
        if self.admin_token.is_none() && is_public(&self.admin_listen) {
            let cause = format!(
                "{} is not a loopback address, so it needs --admin-token-file",
                self.admin_listen
            );
            return Err(ConfigError::new("--admin-listen", cause));
        }
        Ok(())
    }
}

/// Completes `settings` from the config file, and returns its routes with the default one.
fn read_routes(settings: &mut Settings, sources: &mut Sources) -> Result<Routes, ConfigError> {
    let mut routes = Routes::default();
    if let Some(path) = settings.config.clone() {
        let text = read_text(&path)?;
        let mut file = Table::parse(&path, &text)?;
        settings.complete_from(&mut file)?;
        let tables = file.tables("route")?;
        file.finish()?;
        for mut table in tables {
            if !routes.add(read_route(&mut table, settings, sources)?) {
                return Err(table.error("an earlier route has the same host and prefix"));
            }
        }
    }
    if let Some(origin) = settings.origin.take() {
        let route = Route::new(origin, settings.rules.over(Rules::default()));
        routes.set_default(
            on_terms(route, &settings.terms, sources)
                .map_err(|cause| ConfigError::new("--origin's route", cause))?,
        );
    }
    routes.children = std::mem::take(&mut settings.child);
    routes.child_url = settings.child_url.take();
    Ok(routes)
}

fn read_route(
    table: &mut Table,
    node: &Settings,
    sources: &mut Sources,
) -> Result<Route, ConfigError> {
    let (origin, host) = (table.take("origin")?, table.take("host")?);
    let prefix = table.take("prefix")?.unwrap_or_default();
    let strip_prefix = table.take("strip-prefix")?.unwrap_or(false);
    let (mut rules, mut terms) = (RuleSettings::default(), TermSettings::default());
    rules.complete_from(table)?;
    terms.complete_from(table)?;
    table.finish()?;
    let origin = origin.ok_or_else(|| table.error("this route has no origin"))?;
    let route = Route {
        host,
        prefix,
        strip_prefix,
        ..Route::new(origin, rules.over(node.rules.over(Rules::default())))
    };
    on_terms(route, &terms.or(&node.terms), sources).map_err(|cause| table.error(cause))
}

fn on_terms(
    mut route: Route,
    terms: &TermSettings,
    sources: &mut Sources,
) -> Result<Route, String> {
    (route.rules.tariff, route.guard) = (terms.tariff()?, terms.guard(sources)?);
    route.rules.is_restricted = route.guard.is_some();
    Ok(route)
}

fn refresh_budget(settings: &Settings) -> RefreshBudget {
    let mut budget = RefreshBudget::default();
    budget.requests = settings.refresh_requests.unwrap_or(budget.requests);
    budget.bytes = settings.refresh_bytes.unwrap_or(budget.bytes);
    budget
}

fn strategy(settings: &Settings) -> Result<Strategy, ConfigError> {
    let mut strategy = Strategy::default();
    strategy.policy = settings.policy.unwrap_or_default();
    strategy.objective = settings.objective.unwrap_or_default();
    (strategy.rebate_ratio, strategy.lambda) = (settings.rebate_ratio, settings.lambda);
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
