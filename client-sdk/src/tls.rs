//! Whom to trust: cloudlets by the app's CA alone, and the cloud as the system does.

use std::{io, net::IpAddr, sync::Arc};

use rustls::{
    ClientConfig, ConfigBuilder, DigitallySignedStruct, RootCertStore, SignatureScheme,
    WantsVerifier,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{
        WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls12_signature, verify_tls13_signature,
    },
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::Error;

/// The certificates in some PEM texts, each of which must have one.
pub(crate) fn roots(texts: &[Vec<u8>]) -> Result<RootCertStore, Error> {
    let invalid = |cause: &dyn ToString| Error::InvalidCertificate(cause.to_string());
    let mut roots = RootCertStore::empty();
    for text in texts {
        // PEM is ASCII, so this undoes a byte-order mark, UTF-16 and a string literal's indent.
        let text: String =
            text.iter().filter(|&&b| b.is_ascii() && b != 0).map(|&b| b as char).collect();
        let text = text.split(['\r', '\n']).map(str::trim).collect::<Vec<_>>().join("\n");
        let before = roots.len();
        for certificate in CertificateDer::pem_slice_iter(text.as_bytes()) {
            let certificate =
                certificate.map_err(|_| invalid(&"the PEM text is cut or damaged"))?;
            roots.add(certificate).map_err(|_| invalid(&"the PEM text is no X.509 certificate"))?;
        }
        if roots.len() == before {
            return Err(invalid(&"expected PEM text, from -----BEGIN CERTIFICATE----- on"));
        }
    }
    Ok(roots)
}

/// Trusts the system's roots, or Mozilla's where it has none to be read, and the `extra` ones.
pub(crate) fn for_cloud(extra: &RootCertStore) -> ClientConfig {
    let mut roots = extra.clone();
    let (added, _) =
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if added == 0 {
        roots.roots.extend_from_slice(webpki_roots::TLS_SERVER_ROOTS);
    }
    config().with_root_certificates(roots).with_no_client_auth()
}

pub(crate) struct ForCloudlets {
    connector: TlsConnector,
    name: Option<ServerName<'static>>,
}

impl ForCloudlets {
    pub(crate) fn new(roots: RootCertStore, name: Option<String>) -> Result<Self, Error> {
        let parse = |name: String| {
            let invalid = Error::InvalidCertificate(format!("{name:?} is not a DNS name"));
            ServerName::try_from(name).map_err(|_| invalid)
        };
        let name = name.map(parse).transpose()?;
        let algorithms = aws_lc_rs::default_provider().signature_verification_algorithms;
        let verifier = Arc::new(Verifier { roots, checks_name: name.is_some(), algorithms });
        let mut config =
            config().dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth();
        config.alpn_protocols = vec![b"h2".into()];
        Ok(Self { connector: Arc::new(config).into(), name })
    }

    pub(crate) async fn connect(
        &self,
        to: IpAddr,
        stream: TcpStream,
    ) -> io::Result<TlsStream<TcpStream>> {
        self.connector.connect(self.name.clone().unwrap_or(to.into()), stream).await
    }
}

fn config() -> ConfigBuilder<ClientConfig, WantsVerifier> {
    ClientConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
        .with_safe_default_protocol_versions()
        .expect("the provider supports the default versions")
}

/// The usual checks, of which that of the name is optional.
#[derive(Debug)]
struct Verifier {
    roots: RootCertStore,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let leaf = ParsedCertificate::try_from(end_entity)?;
        let all = self.algorithms.all;
        verify_server_cert_signed_by_trust_anchor(&leaf, &self.roots, intermediates, now, all)?;
        if self.checks_name {
            verify_server_name(&leaf, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
