//! Mutual TLS between nodes, from nothing but the cluster key.
//!
//! Every node derives the same certificate authority from the key, and has it vouch for a key pair
//! of its own. A node with two keys shows a certificate from each, so any two nodes that share a
//! key can talk. The certificates are valid at any date, so no clock matters.

use std::{io, sync::Arc, time::Duration};

use cloudlet_proto::MAX_DATA;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, Issuer, KeyPair,
    PKCS_ED25519,
};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::aws_lc_rs,
    pki_types::{PrivateKeyDer, PrivatePkcs8KeyDer, ServerName},
    server::WebPkiClientVerifier,
    version::TLS13,
};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tonic::transport::{Channel, Endpoint};

use crate::{
    config::Secret,
    net::{BoxError, Names, ServerTls, Shutdown},
    settings::Address,
};

/// The name in every node's certificate. What it proves is that the node has the cluster key.
const NODE: &str = "node.cloudlet.internal";

/// What precedes the seed in the PKCS #8 form of an Ed25519 key (RFC 8410, 7).
const ED25519_PKCS8: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const KEEP_ALIVE: Duration = Duration::from_secs(10);

/// A home fetches this much more for a client that has paused on another node.
const STREAM_WINDOW: u32 = 512 * 1024;

/// So large that stalled bodies can never use it up.
const CONNECTION_WINDOW: u32 = (1 << 31) - 1;

#[derive(Clone)]
pub(crate) struct PeerTls {
    pub(super) server: ServerTls,
    pub(super) names: Names,
    /// With the keys that it was made from.
    client: Arc<Mutex<(Arc<ClientConfig>, Vec<Secret>)>>,
}

impl PeerTls {
    pub(crate) fn new(cluster_keys: Vec<Secret>, shutdown: &Shutdown) -> Result<Self, BoxError> {
        let (server, client) = configs(&cluster_keys)?;
        Ok(Self {
            server: ServerTls::new(server, shutdown),
            names: Names::default(),
            client: Arc::new((client, cluster_keys).into()),
        })
    }

    pub(crate) fn rekey(&self, cluster_keys: Vec<Secret>) -> Result<(), BoxError> {
        let (client, old_keys) = &mut *self.client.lock();
        if *old_keys != cluster_keys {
            let server;
            (server, *client) = configs(&cluster_keys)?;
            self.server.replace(server);
            if old_keys.iter().any(|old| !cluster_keys.contains(old)) {
                self.server.hang_up();
            }
            *old_keys = cluster_keys;
        }
        Ok(())
    }

    /// A channel of its own to `address`, which connects when it is first used and after a failure.
    pub(super) fn channel(&self, address: &Address) -> Channel {
        let client = self.client.clone();
        let names = self.names.clone();
        let address = address.clone();
        let connect = move |_| {
            let connector = TlsConnector::from(client.lock().0.clone());
            let names = names.clone();
            let address = address.clone();
            let handshake = async move {
                let (host, port) = address.host_and_port();
                let tcp = names.connect(host, port).await?;
                let name = ServerName::try_from(NODE).map_err(io::Error::other)?;
                connector.connect(name, tcp).await.map(TokioIo::new)
            };
            async { timeout(CONNECT_TIMEOUT, handshake).await? }
        };
        Endpoint::from_static("http://node.cloudlet.internal")
            .max_frame_size(MAX_DATA as u32)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .http2_keep_alive_interval(KEEP_ALIVE)
            .keep_alive_timeout(KEEP_ALIVE)
            .connect_with_connector_lazy(tower::service_fn(connect))
    }
}

fn configs(cluster_keys: &[Secret]) -> Result<(Arc<ServerConfig>, Arc<ClientConfig>), BoxError> {
    // A certificate can have only one issuer. So the node makes an intermediate of its own, and has
    // the authority of each cluster key sign that.
    let own = Issuer::new(authority_named("Cloudlet node"), KeyPair::generate_for(&PKCS_ED25519)?);
    let key = KeyPair::generate_for(&PKCS_ED25519)?;
    let mut leaf = CertificateParams::new([NODE.into()])?;
    leaf.not_before = rcgen::date_time_ymd(1970, 1, 1);
    let mut chain = vec![leaf.signed_by(&key, &own)?.der().clone()];
    let mut roots = RootCertStore::empty();
    for cluster_key in cluster_keys {
        let seed = cluster_key.derive("cloudlet site authority v1");
        let pkcs8 = PrivatePkcs8KeyDer::from([ED25519_PKCS8, seed.as_ref()].concat());
        let site_key = KeyPair::from_pkcs8_der_and_sign_algo(&pkcs8, &PKCS_ED25519)?;
        let site = CertifiedIssuer::self_signed(authority_named("Cloudlet site"), site_key)?;
        chain.push(authority_named("Cloudlet node").signed_by(own.key(), &site)?.der().clone());
        roots.add(site.der().clone())?;
    }
    let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());

    let roots = Arc::new(roots);
    let crypto = Arc::new(aws_lc_rs::default_provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), crypto.clone());
    let mut server = ServerConfig::builder_with_provider(crypto.clone())
        .with_protocol_versions(&[&TLS13])?
        .with_client_cert_verifier(verifier.build()?)
        .with_single_cert(chain.clone(), key.clone_key())?;
    let mut client = ClientConfig::builder_with_provider(crypto)
        .with_protocol_versions(&[&TLS13])?
        .with_root_certificates(roots)
        .with_client_auth_cert(chain, key)?;
    server.alpn_protocols = vec![b"h2".into()];
    client.alpn_protocols = vec![b"h2".into()];
    Ok((server.into(), client.into()))
}

fn authority_named(name: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.not_before = rcgen::date_time_ymd(1970, 1, 1);
    params.distinguished_name.push(DnType::CommonName, name);
    params
}
