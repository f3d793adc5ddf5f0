//! Puts changed files in force without a restart.

use std::{sync::Arc, time::Duration};

use cloudlet_core::machine::spawn_blocking;
use tokio::{sync::Notify, time::timeout};

use crate::{
    config::{Config, LiveSecret},
    net::ServerTls,
    origin::Gateway,
    routes::LiveRoutes,
    site::PeerTls,
    telemetry::NodeState,
};

const LOOK_EVERY: Duration = Duration::from_millis(500);

pub(super) struct Reloader {
    /// Asks for a reload at once.
    pub(super) reload_now: Arc<Notify>,
    pub(super) routes: LiveRoutes,
    pub(super) admin_token: LiveSecret,
    pub(super) gateway: Arc<Gateway>,
    pub(super) client_tls: Option<ServerTls>,
    pub(super) peer_tls: Option<PeerTls>,
    pub(super) state: Arc<NodeState>,
}

impl Reloader {
    pub(super) async fn run(self, mut config: Config) {
        if config.sources.has_a_pipe() {
            return tracing::info!("a setting came through a pipe, so nothing will be reloaded");
        }
        let at_start = config.needing_a_restart();
        let mut seen = config.sources.clone();
        let mut has_failed = false;
        loop {
            let is_asked = timeout(LOOK_EVERY, self.reload_now.notified()).await.is_ok();
            let sources = config.sources.clone();
            let Ok(now) = spawn_blocking(|| sources.read_again()).await else { return };
            // A file that is being written must first have stayed the same for a while.
            let is_steady = std::mem::replace(&mut seen, now) == seen;
            // After a failure it keeps trying, since the fix may be in a file that is new.
            if !(is_asked || is_steady && (has_failed || seen != config.sources)) {
                continue;
            }
            let flags = config.flags.clone();
            let Ok(new) = spawn_blocking(move || Config::new(flags)).await else { return };
            let applied = new.map_err(|error| error.to_string()).and_then(|new| {
                self.apply(&config, &new)?;
                config = new;
                Ok(())
            });
            has_failed = applied.is_err();
            let changed =
                config.needing_a_restart().into_iter().filter(|new| !at_start.contains(new));
            self.report(applied, changed.map(|(flag, _)| flag).collect());
        }
    }

    fn apply(&self, old: &Config, new: &Config) -> Result<(), String> {
        if new.routes.is_empty() && !old.routes.is_empty() {
            return Err("the config file has no route left, as if it were cut short".into());
        }
        if new.routes.token_checks().count() < old.routes.token_checks().count() {
            tracing::warn!("fewer routes ask for a token than before");
        }
        new.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        if let Some((tls, keys)) = self.peer_tls.as_ref().zip(new.cluster_keys()) {
            tls.rekey(keys).map_err(|error| format!("--cluster-key-file: {error}"))?;
        }
        if let Some((tls, config)) = self.client_tls.as_ref().zip(new.tls.clone()) {
            tls.replace(config);
        }
        if new.origin_roots != old.origin_roots {
            self.gateway.trust(&new.origin_roots);
        }
        self.gateway.scheduler().set_limits(new.node.link_rate, new.node.background_hours);
        // The addresses stay as they were and may need the token, so only a restart removes it.
        if let Some(token) = &new.admin_token {
            self.admin_token.store(Some(token.clone().into()));
        }
        new.routes.load_saved_keys(&new.data_dir);
        self.routes.store(new.routes.clone());
        Ok(())
    }

    fn report(&self, applied: Result<(), String>, waiting: Vec<&str>) {
        let problem = match &applied {
            Err(cause) => Some(format!("{cause}; the old settings stay")),
            Ok(()) if waiting.is_empty() => None,
            Ok(()) => Some(format!("only a restart changes {}", waiting.join(", "))),
        };
        if applied.is_ok() {
            tracing::info!("reloaded the routes, certificates and secrets");
        }
        let before = self.state.set_config_problem(problem.clone());
        if let Some(problem) = problem.filter(|problem| Some(problem) != before.as_ref()) {
            tracing::warn!("{problem}");
        }
    }
}
