//! The fallback: plain HTTP or HTTPS, straight to the origin.

use std::{
    error::Error as StdError,
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, stream::try_unfold};
use http::{HeaderMap, Request, Uri};
use http_body_util::{BodyExt, Empty};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use rustls::{ClientConfig, RootCertStore, crypto::aws_lc_rs};
use tokio::time::timeout;

use crate::{Error, Reply, Source, error::root_cause};

type Pool = Client<HttpsConnector<HttpConnector>, Empty<Bytes>>;

#[derive(Debug)]
pub(crate) struct Cloud {
    /// Made on first use: loading the trusted roots takes time, and most clients never need them.
    pool: OnceLock<Pool>,
    patience: Duration,
}

impl Cloud {
    pub(crate) fn new(patience: Duration) -> Self {
        Self { pool: OnceLock::new(), patience }
    }

    pub(crate) async fn get(&self, url: Uri, headers: HeaderMap) -> Result<Reply, Error> {
        let host = url.authority().map(ToString::to_string).unwrap_or_default();
        let mut request = Request::new(Empty::new());
        (*request.uri_mut(), *request.headers_mut()) = (url, headers);

        let patience = self.patience;
        let reply = within(patience, self.pool.get_or_init(pool).request(request)).await;
        let (head, body) = reply.map_err(|cause| Error::Unreachable { host, cause })?.into_parts();
        let body = try_unfold(body, move |mut body| async move {
            let frame = within(patience, async { body.frame().await.transpose() }).await;
            let data = frame.map_err(Error::Interrupted)?.and_then(|frame| frame.into_data().ok());
            Ok(data.map(|data| (data, body)))
        });
        Ok(Reply {
            status: head.status,
            headers: head.headers,
            source: Source::Direct,
            body: body.boxed(),
        })
    }
}

/// The result of `work`, or the root cause of its failure.
async fn within<T, E: StdError + 'static>(
    patience: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, String> {
    let result = timeout(patience, work).await.map_err(|_| format!("silent for {patience:?}"))?;
    result.map_err(|error| root_cause(&error).to_string())
}

fn pool() -> Pool {
    let mut roots = RootCertStore::empty();
    let (system_roots, _) =
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if system_roots == 0 {
        roots.roots = webpki_roots::TLS_SERVER_ROOTS.to_vec();
    }
    let tls = ClientConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
        .with_safe_default_protocol_versions()
        .expect("the provider supports the default versions");
    let connector = HttpsConnectorBuilder::new()
        .with_tls_config(tls.with_root_certificates(roots).with_no_client_auth())
        .https_or_http()
        .enable_all_versions()
        .build();
    Client::builder(TokioExecutor::new()).pool_timer(TokioTimer::new()).build(connector)
}
