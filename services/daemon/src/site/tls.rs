//! Mutual TLS between nodes, from nothing but the cluster key.
//!
//! Every node derives the same certificate authority from the key, and has it sign a key pair that
//! lives as long as the process. The certificates are valid at any date, so no clock matters.

use std::{io, sync::Arc, time::Duration};

use cloudlet_proto::MAX_DATA;
use hyper_util::rt::TokioIo;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, PKCS_ED25519,
};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::aws_lc_rs,
    pki_types::{PrivateKeyDer, PrivatePkcs8KeyDer, ServerName},
    server::WebPkiClientVerifier,
    version::TLS13,
};
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tonic::transport::{Channel, Endpoint};

use crate::{
    config::{Address, Secret},
    net::BoxError,
};

/// The name in every node's certificate. What it proves is that the node has the cluster key.
const NODE: &str = "node.cloudlet.internal";

/// What precedes the seed in the PKCS #8 form of an Ed25519 key (RFC 8410, 7).
const ED25519_PKCS8: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const KEEP_ALIVE: Duration = Duration::from_secs(10);

/// The connection's window is so large that stalled bodies can never use it up.
const STREAM_WINDOW: u32 = 1 << 20;
const CONNECTION_WINDOW: u32 = (1 << 31) - 1;

#[derive(Clone)]
pub(super) struct Tls {
    pub(super) acceptor: TlsAcceptor,
    connector: TlsConnector,
}

impl Tls {
    pub(super) fn new(cluster_key: &Secret) -> Result<Self, BoxError> {
        let seed = cluster_key.derive("cloudlet site authority v1");
        let pkcs8 = PrivatePkcs8KeyDer::from([ED25519_PKCS8, seed.as_ref()].concat());
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.distinguished_name.push(DnType::CommonName, "Cloudlet site");
        let authority = CertifiedIssuer::self_signed(
            params,
            KeyPair::from_pkcs8_der_and_sign_algo(&pkcs8, &PKCS_ED25519)?,
        )?;

        let key = KeyPair::generate_for(&PKCS_ED25519)?;
        let mut params = CertificateParams::new([NODE.into()])?;
        params.not_before = rcgen::date_time_ymd(1970, 1, 1);
        let chain = vec![params.signed_by(&key, &authority)?.der().clone()];
        let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());

        let mut roots = RootCertStore::empty();
        roots.add(authority.der().clone())?;
        let (roots, crypto) = (Arc::new(roots), Arc::new(aws_lc_rs::default_provider()));
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), crypto.clone());
        let mut server = ServerConfig::builder_with_provider(crypto.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier.build()?)
            .with_single_cert(chain.clone(), key.clone_key())?;
        let mut client = ClientConfig::builder_with_provider(crypto)
            .with_protocol_versions(&[&TLS13])?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)?;
        (server.alpn_protocols, client.alpn_protocols) = (vec![b"h2".into()], vec![b"h2".into()]);
        Ok(Self { acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }

    /// A channel of its own to `address`, which connects when it is first used and after a failure.
    pub(super) fn channel(&self, address: &Address) -> Channel {
        let (connector, address) = (self.connector.clone(), address.clone());
        let connect = move |_| {
            let (connector, address) = (connector.clone(), address.clone());
            let handshake = async move {
                let tcp = TcpStream::connect(address.as_str()).await?;
                tcp.set_nodelay(true)?;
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
