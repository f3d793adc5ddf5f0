//! The TLS of a listener, which can be replaced while it listens.

use std::sync::Arc;

use parking_lot::Mutex;
use rustls::ServerConfig;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::Shutdown;

#[derive(Clone)]
pub(crate) struct ServerTls {
    /// With the token that ends the connections made so far.
    current: Arc<Mutex<(Arc<ServerConfig>, CancellationToken)>>,
    stopping: CancellationToken,
}

impl ServerTls {
    pub(crate) fn new(config: Arc<ServerConfig>, shutdown: &Shutdown) -> Self {
        let stopping = shutdown.begun.clone();
        Self { current: Arc::new((config, stopping.child_token()).into()), stopping }
    }

    /// For new connections.
    pub(crate) fn replace(&self, config: Arc<ServerConfig>) {
        self.current.lock().0 = config;
    }

    /// Lets the open connections finish their requests and take no more, so that each client has
    /// to prove itself again.
    pub(crate) fn hang_up(&self) {
        std::mem::replace(&mut self.current.lock().1, self.stopping.child_token()).cancel();
    }

    /// For one connection, with the token that ends it.
    pub(super) fn acceptor(&self) -> (TlsAcceptor, CancellationToken) {
        let (config, open) = &*self.current.lock();
        (config.clone().into(), open.child_token())
    }
}
