//! What a node tells of its work: metrics, traces, the access log and the dashboard's history.
//!
//! Each client's request is a [`Visit`]. With no exporter and no access log, that costs two reads
//! of the clock and a few atomic additions.

mod access_log;
mod metrics;
mod otlp;
mod state;
mod traces;
pub(crate) mod traffic;

use std::{net::IpAddr, sync::Arc};

use cloudlet_core::Key;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use opentelemetry::trace::SpanKind;
use tokio::time::Instant;

pub use self::traces::Traces;
use self::{access_log::AccessLine, traffic::ClientTraffic};
pub(crate) use self::{
    access_log::AccessLog,
    metrics::Metrics,
    state::NodeState,
    traces::{Span, TRACE_HEADERS},
};

/// Says where a reply came from.
pub(crate) static SOURCE: HeaderName = HeaderName::from_static("cloudlet-source");

pub(crate) struct Telemetry {
    pub(crate) metrics: Metrics,
    pub(crate) traffic: ClientTraffic,
    pub(crate) access_log: Option<AccessLog>,
}

/// What came of a request. These are the values of the label `source`.
#[derive(Clone, Copy)]
pub(crate) enum Outcome {
    Local,
    Peer,
    Origin,
    Stale,
    Error,
}

impl Outcome {
    const ALL: [Self; 5] = [Self::Local, Self::Peer, Self::Origin, Self::Stale, Self::Error];

    fn of(status: StatusCode, reply: &HeaderMap) -> Self {
        let source = reply.get(&SOURCE).map(HeaderValue::as_bytes);
        let named =
            Self::ALL.into_iter().find(|outcome| Some(outcome.as_str().as_bytes()) == source);
        named.filter(|_| !status.is_server_error()).unwrap_or(Self::Error)
    }

    fn as_str(self) -> &'static str {
        ["local", "peer", "origin", "stale", "error"][self as usize]
    }
}

/// A client's request as it arrives.
pub(crate) struct Arrival<'a> {
    pub(crate) client: Option<IpAddr>,
    pub(crate) method: &'a Method,
    /// A URL, or a path with its query.
    pub(crate) target: &'a str,
    /// What the routes make of that. Only the access log needs it.
    pub(crate) key: Option<Key>,
    pub(crate) protocol: &'static str,
}

/// One request, until its reply has been sent or given up.
pub(crate) struct Visit {
    telemetry: Arc<Telemetry>,
    began: Instant,
    span: Span,
    line: Option<Box<AccessLine>>,
}

impl Telemetry {
    /// If the request is traced, `headers` are changed to name this node's span as the parent.
    pub(crate) fn begin(self: &Arc<Self>, arrival: &Arrival, headers: &mut HeaderMap) -> Visit {
        Visit {
            telemetry: self.clone(),
            began: Instant::now(),
            span: Span::start(SpanKind::Server, arrival.method.as_str(), arrival.target, headers),
            line: self.access_log.as_ref().map(|log| log.line(arrival).into()),
        }
    }
}

impl Visit {
    /// Notes the start of the reply, or a failure with no headers.
    pub(crate) fn answer(&mut self, status: StatusCode, reply: &HeaderMap) {
        let outcome = Outcome::of(status, reply);
        let time = self.began.elapsed();
        self.telemetry.traffic.count(outcome, time);
        self.telemetry.metrics.record(outcome, time);
        self.span.note("cloudlet.source", outcome.as_str());
        self.span.answer(status);
        if let Some(line) = &mut self.line {
            line.answer = Some((status, outcome));
        }
    }

    pub(crate) fn count_sent(&mut self, bytes: usize) {
        self.telemetry.traffic.count_sent(bytes as u64);
        if let Some(line) = &mut self.line {
            line.bytes += bytes as u64;
        }
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        if let Some((line, log)) = self.line.take().zip(self.telemetry.access_log.as_ref()) {
            log.write(&line, self.began.elapsed());
        }
    }
}
