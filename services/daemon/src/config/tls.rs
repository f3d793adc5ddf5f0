//! Reads certificates and keys.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    ServerConfig,
    crypto::aws_lc_rs,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};

use crate::settings::{ConfigError, read_text};

/// The TLS of the addresses for clients, if they have any.
pub(super) fn for_clients(
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
) -> Result<Option<Arc<ServerConfig>>, ConfigError> {
    let (certificate, key) = match (certificate, key) {
        (Some(certificate), Some(key)) => (certificate, key),
        (None, None) => return Ok(None),
        (Some(_), None) => return Err(ConfigError::new("--tls-cert-file", "needs --tls-key-file")),
        (None, Some(_)) => return Err(ConfigError::new("--tls-key-file", "needs --tls-cert-file")),
    };
    let chain = read_certificates(&certificate)?;
    let secret = PrivateKeyDer::from_pem_slice(read_pem(&key)?.as_bytes()).map_err(|_| {
        ConfigError::new(key.display(), "expected a PEM private key, not encrypted")
    })?;
    let config = ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
        .with_safe_default_protocol_versions()
        .and_then(|config| config.with_no_client_auth().with_single_cert(chain, secret));
    let mut config = config.map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => {
            let cause = format!(
                "this is not the key of the first certificate in {}",
                certificate.display()
            );
            ConfigError::new(key.display(), cause)
        }
        rustls::Error::InvalidCertificate(_) => ConfigError::new(certificate.display(), error),
        _ => ConfigError::new(key.display(), error),
    })?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Some(config.into()))
}

pub(crate) fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    let all: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(read_pem(path)?.as_bytes()).collect();
    let all = all.ok().filter(|all| !all.is_empty());
    all.ok_or_else(|| ConfigError::new(path.display(), "expected one or more PEM certificates"))
}

/// Without the indent that it may have from a YAML file.
fn read_pem(path: &Path) -> Result<String, ConfigError> {
    Ok(read_text(path)?.split(['\r', '\n']).map(str::trim).collect::<Vec<_>>().join("\n"))
}
