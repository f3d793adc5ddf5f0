//! The OTLP exporters, as the standard `OTEL_*` variables describe them.

use std::{env, path::Path, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use opentelemetry::KeyValue;
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_otlp::{
    MetricExporter, Protocol, SpanExporter, WithExportConfig, WithHttpConfig, WithTonicConfig,
};
use opentelemetry_sdk::Resource;
use tokio::{runtime::Handle, time::timeout};
use tonic::transport::{Certificate, ClientTlsConfig};

use crate::{
    config::read_certificates,
    net::client_tls,
    settings::{ConfigError, read_text},
};

/// How long a stopping process waits for a collector.
pub(super) const LAST_EXPORT: Duration = Duration::from_secs(3);

const MAX_REPLY: usize = 1 << 20;

pub(super) fn resource(instance: &str) -> Resource {
    let from_variables = Resource::builder().build();
    let is_named = |name: &opentelemetry::Value| !name.as_str().starts_with("unknown_service");
    let given = from_variables
        .iter()
        .filter(|(key, value)| key.as_str() != "service.name" || is_named(value));
    Resource::builder_empty()
        .with_service_name("cloudlet")
        .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")))
        .with_attribute(KeyValue::new("service.instance.id", instance.to_owned()))
        .with_attributes(given.map(|(key, value)| KeyValue::new(key.clone(), value.clone())))
        .build()
}

/// The two builders have no trait in common.
macro_rules! exporter {
    ($builder:expr, $signal:expr) => {{
        let exporter = match $signal.transport()? {
            None => return Ok(None),
            Some(Transport::Grpc(None)) => $builder.with_tonic().build(),
            Some(Transport::Grpc(Some(tls))) => $builder.with_tonic().with_tls_config(tls).build(),
            Some(Transport::Http(protocol, client)) => {
                $builder.with_http().with_protocol(protocol).with_http_client(client).build()
            }
        };
        exporter.map(Some).map_err(|error| ConfigError::new("OTEL_EXPORTER_OTLP_*", error))
    }};
}

pub(super) fn spans() -> Result<Option<SpanExporter>, ConfigError> {
    exporter!(SpanExporter::builder(), Signal("TRACES"))
}

pub(super) fn metrics() -> Result<Option<MetricExporter>, ConfigError> {
    exporter!(MetricExporter::builder(), Signal("METRICS"))
}

struct Signal(&'static str);

enum Transport {
    Grpc(Option<ClientTlsConfig>),
    Http(Protocol, ExportClient),
}

impl Signal {
    /// `None` unless an endpoint or the exporter has been asked for, so that a node calls nobody unasked.
    fn transport(&self) -> Result<Option<Transport>, ConfigError> {
        let is_wanted = match variable(&format!("OTEL_{}_EXPORTER", self.0)) {
            Some(exporters) => {
                exporters.split(',').any(|name| name.trim().eq_ignore_ascii_case("otlp"))
            }
            None => self.setting("ENDPOINT").is_some(),
        };
        if !is_wanted
            || variable("OTEL_SDK_DISABLED").is_some_and(|is| is.eq_ignore_ascii_case("true"))
        {
            return Ok(None);
        }
        let protocol =
            match self.setting("PROTOCOL").map(|name| name.to_ascii_lowercase()).as_deref() {
                None | Some("http/protobuf") => Protocol::HttpBinary,
                Some("http/json") => Protocol::HttpJson,
                Some("grpc") => return Ok(Some(Transport::Grpc(self.grpc_tls()?))),
                Some(other) => {
                    let cause = format!("expected grpc, http/protobuf or http/json, not {other:?}");
                    return Err(ConfigError::new("OTEL_EXPORTER_OTLP_PROTOCOL", cause));
                }
            };
        let roots = self
            .setting("CERTIFICATE")
            .map(|file| read_certificates(Path::new(&file)))
            .transpose()?;
        let connector =
            HttpsConnectorBuilder::new().with_tls_config(client_tls(&roots.unwrap_or_default()));
        let client = Client::builder(TokioExecutor::new())
            .build(connector.https_or_http().enable_http1().build());
        let millis =
            self.setting("TIMEOUT").and_then(|millis| millis.parse::<u32>().ok()).unwrap_or(10_000);
        let time_limit = Duration::from_millis(millis.into());
        Ok(Some(Transport::Http(
            protocol,
            ExportClient { client: client.into(), runtime: Handle::current(), time_limit },
        )))
    }

    fn grpc_tls(&self) -> Result<Option<ClientTlsConfig>, ConfigError> {
        let ca = self.setting("CERTIFICATE").map(|file| read_text(Path::new(&file))).transpose()?;
        let is_tls = self.setting("ENDPOINT").is_some_and(|url| url.starts_with("https:"));
        let tls = ClientTlsConfig::new()
            .with_enabled_roots()
            .ca_certificates(ca.map(Certificate::from_pem));
        Ok(is_tls.then_some(tls))
    }

    fn setting(&self, name: &str) -> Option<String> {
        let own = variable(&format!("OTEL_EXPORTER_OTLP_{}_{name}", self.0));
        own.or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
    }
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// Exporters run on threads of their own, and hand their requests to the node's runtime.
#[derive(Debug)]
struct ExportClient {
    client: Box<Client<HttpsConnector<HttpConnector>, Full<Bytes>>>,
    runtime: Handle,
    time_limit: Duration,
}

#[async_trait]
impl HttpClient for ExportClient {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let client = self.client.clone();
        let time_limit = self.time_limit;
        let exchange = async move {
            let (head, body) = client.request(request.map(Full::new)).await?.into_parts();
            Ok(Response::from_parts(
                head,
                Limited::new(body, MAX_REPLY).collect().await?.to_bytes(),
            ))
        };
        self.runtime.spawn(async move { timeout(time_limit, exchange).await? }).await?
    }
}
