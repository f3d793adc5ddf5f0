//! Spans, linked by the W3C `traceparent` header.
//!
//! A request's headers already travel with it, to fills, peers and the origin. So each span puts
//! itself in that header as the next one's parent, and the cache layer knows nothing of tracing.

use std::{fmt::Display, sync::OnceLock};

use http::{HeaderMap, StatusCode};
use opentelemetry::{
    Context, KeyValue, global,
    propagation::TextMapPropagator,
    trace::{Span as _, SpanKind, Status, TraceContextExt, Tracer, TracerProvider},
};
use opentelemetry_http::{HeaderExtractor, HeaderInjector};
use opentelemetry_sdk::{
    propagation::TraceContextPropagator,
    trace::{self, SdkTracer, SdkTracerProvider},
};

use super::otlp;
use crate::settings::ConfigError;

pub(crate) const TRACE_HEADERS: [&str; 2] = ["traceparent", "tracestate"];

/// Like the log, there is one for the process.
static TRACER: OnceLock<SdkTracer> = OnceLock::new();

/// The export of this process's traces.
#[must_use = "the last spans are sent by `stop`"]
pub struct Traces(Option<SdkTracerProvider>);

impl Traces {
    /// Starts it, within a runtime, if the `OTEL_*` variables ask for it. `instance` tells this
    /// process from the site's others.
    pub fn start(instance: &str) -> Result<Self, ConfigError> {
        let Some(exporter) = otlp::spans()? else { return Ok(Self(None)) };
        let provider = SdkTracerProvider::builder().with_resource(otlp::resource(instance));
        let provider = provider.with_batch_exporter(exporter).build();
        TRACER.get_or_init(|| provider.tracer("cloudlet"));
        global::set_tracer_provider(provider.clone());
        Ok(Self(Some(provider)))
    }

    /// Sends the spans that are still waiting.
    pub async fn stop(self) {
        if let Some(provider) = self.0 {
            _ = tokio::task::spawn_blocking(move || {
                provider.shutdown_with_timeout(otlp::LAST_EXPORT)
            })
            .await;
        }
    }
}

/// Ends when it is dropped. Empty unless traces are exported.
pub(crate) struct Span(Option<Box<trace::Span>>);

impl Span {
    /// Starts a child of the span that `headers` name, and has them name it instead.
    pub(crate) fn start(kind: SpanKind, name: &str, url: &str, headers: &mut HeaderMap) -> Self {
        let Some(tracer) = TRACER.get() else { return Self(None) };
        let format = TraceContextPropagator::new();
        let parent = format.extract_with_context(&Context::new(), &HeaderExtractor(headers));
        let url = without_secrets(url);
        let attribute = if url.starts_with('/') { "url.path" } else { "url.full" };
        let span = tracer.span_builder(format!("{name:.32}")).with_kind(kind);
        let span = span.with_attributes([KeyValue::new(attribute, format!("{url:.1024}"))]);
        let span = span.start_with_context(tracer, &parent);
        let this = Context::new().with_remote_span_context(span.span_context().clone());
        format.inject_context(&this, &mut HeaderInjector(headers));
        if headers.get(TRACE_HEADERS[1]).is_some_and(|state| state.is_empty()) {
            headers.remove(TRACE_HEADERS[1]);
        }
        Self(Some(span.into()))
    }

    pub(crate) fn note(&mut self, key: &'static str, value: &str) {
        if let Some(span) = &mut self.0 {
            span.set_attribute(KeyValue::new(key, value.to_owned()));
        }
    }

    pub(crate) fn answer(&mut self, status: StatusCode) {
        if let Some(span) = &mut self.0 {
            span.set_attribute(KeyValue::new(
                "http.response.status_code",
                i64::from(status.as_u16()),
            ));
        }
        if status.is_server_error() {
            self.fail(&status);
        }
    }

    pub(crate) fn fail(&mut self, cause: &dyn Display) {
        if let Some(span) = &mut self.0 {
            span.set_status(Status::error(cause.to_string()));
        }
    }
}

/// The start of a URL or a path, short of anything that may be a secret: a query, or a user.
pub(super) fn without_secrets(url: &str) -> &str {
    let url = url.split(['?', '#']).next().unwrap_or_default();
    match url.split_once("//") {
        Some((scheme, rest)) if rest.split('/').next().is_some_and(|at| at.contains('@')) => scheme,
        _ => url,
    }
}
