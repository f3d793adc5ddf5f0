//! A span for each request, in the app's own OpenTelemetry trace.

use opentelemetry::{
    KeyValue,
    global::{self, BoxedSpan},
    trace::{Span as _, SpanKind, Status, Tracer},
};

use crate::{Error, Reply, outgoing::Outgoing};

const TRACEPARENT: &str = "traceparent";

/// Ends when the reply begins.
pub(crate) struct Span(Option<BoxedSpan>);

impl Span {
    /// Starts a child of the current span, and names it in `request`, unless the app has named another.
    pub(crate) fn start(mut request: Outgoing) -> (Self, Outgoing) {
        if request.headers.contains_key(TRACEPARENT) {
            return (Self(None), request);
        }
        let tracer = global::tracer("cloudlet-sdk");
        let mut span = tracer
            .span_builder(request.method().to_string())
            .with_kind(SpanKind::Client)
            .start(&tracer);
        let context = span.span_context();
        let parent = || {
            format!("00-{}-{}-{:02x}", context.trace_id(), context.span_id(), context.trace_flags())
        };
        if let Some(Ok(parent)) = context.is_valid().then(|| parent().try_into()) {
            _ = request.headers.try_insert(TRACEPARENT, parent);
            span.set_attribute(KeyValue::new(
                "server.address",
                request.url.host().unwrap_or_default().to_owned(),
            ));
            span.set_attribute(KeyValue::new("url.path", request.url.path().to_owned()));
        }
        (Self(Some(span)), request)
    }

    pub(crate) fn end(self, result: &Result<Reply, Error>) {
        let Some(mut span) = self.0.filter(BoxedSpan::is_recording) else { return };
        match result {
            Ok(reply) => span.set_attributes([
                KeyValue::new("http.response.status_code", i64::from(reply.status.as_u16())),
                KeyValue::new("cloudlet.source", reply.source.to_string()),
            ]),
            Err(error) => span.set_status(Status::error(error.to_string())),
        }
    }
}
