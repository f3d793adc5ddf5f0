//! TLS for listeners, which can be replaced while they listen, and for outgoing connections.

use std::sync::Arc;

use parking_lot::Mutex;
use rustls::{
    ClientConfig, RootCertStore, ServerConfig, crypto::aws_lc_rs, pki_types::CertificateDer,
};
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

/// Trusts the system's roots, or Mozilla's if it has none, and `extra_roots`.
pub(crate) fn client_tls(extra_roots: &[CertificateDer<'static>]) -> ClientConfig {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
    }
    roots.add_parsable_certificates(extra_roots.iter().cloned());
    ClientConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
        .with_safe_default_protocol_versions()
        .expect("the provider supports the default versions")
        .with_root_certificates(roots)
        .with_no_client_auth()
}
