//! Puts changed files in force without a restart.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use cloudlet_core::machine::spawn_blocking;
use tokio::time::timeout;

use crate::{
    Config, config::Secret, doors::access::Access, net::ServerTls, node::Context,
    rights::load_saved_keys, routes::Routes, site::PeerTls,
};

const LOOK_EVERY: Duration = Duration::from_millis(500);

/// The settings that requests read, and a reload replaces.
pub(crate) struct Live {
    pub(crate) routes: Arc<Routes>,
    pub(crate) admin_token: Option<Secret>,
    pub(crate) access: Access,
}

impl Live {
    pub(crate) fn new(config: &Config, grpc: SocketAddr) -> Self {
        let (routes, admin_token) = (config.routes.clone(), config.admin_token.clone());
        load_saved_keys(&routes, &config.data_dir);
        Self { routes, access: Access::at(grpc, admin_token.clone()), admin_token }
    }
}

pub(crate) struct Reloader {
    pub(crate) node: Arc<Context>,
    pub(crate) grpc: SocketAddr,
    pub(crate) client_tls: Option<ServerTls>,
    pub(crate) peer_tls: Option<PeerTls>,
}

impl Reloader {
    pub(crate) async fn run(self, mut config: Config) {
        if config.sources.has_a_pipe() {
            return tracing::info!("a setting came through a pipe, so nothing will be reloaded");
        }
        let (at_start, mut seen, mut has_failed) =
            (config.needing_a_restart(), config.sources.clone(), false);
        loop {
            let is_asked = timeout(LOOK_EVERY, self.node.reload.notified()).await.is_ok();
            let sources = config.sources.clone();
            let Ok(now) = spawn_blocking(|| sources.read_again()).await else { return };
            // A file that is being written must first have stayed the same for a while.
            let is_steady = std::mem::replace(&mut seen, now) == seen;
            // After a failure it keeps trying, since the mend may be in a file that is new.
            if !(is_asked || is_steady && (has_failed || seen != config.sources)) {
                continue;
            }
            let given = config.given.clone();
            let Ok(new) = spawn_blocking(move || Config::new(given)).await else { return };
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
        if new.routes.guards().count() < old.routes.guards().count() {
            tracing::warn!("fewer routes ask for a token than before");
        }
        if let Some((tls, keys)) = self.peer_tls.as_ref().zip(new.cluster_keys()) {
            tls.rekey(keys).map_err(|error| format!("--cluster-key-file: {error}"))?;
        }
        if let Some((tls, config)) = self.client_tls.as_ref().zip(new.tls.clone()) {
            tls.replace(config);
        }
        if new.origin_roots != old.origin_roots {
            self.node.origin.trust(&new.origin_roots);
        }
        let (mut live, before) = (Live::new(new, self.grpc), self.node.live.load_full());
        // The addresses stay as they were, and may need their token.
        if live.admin_token.is_none() {
            (live.admin_token, live.access) = (before.admin_token.clone(), before.access.clone());
        }
        self.node.live.store(live.into());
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
        let before = std::mem::replace(&mut *self.node.config_problem.lock(), problem.clone());
        if let Some(problem) = problem.filter(|problem| Some(problem) != before.as_ref()) {
            tracing::warn!("{problem}");
        }
    }
}
