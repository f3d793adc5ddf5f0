//! The node's metrics, through OpenTelemetry.
//!
//! Requests count in plain atomics, which the instruments read when they are collected. Only their
//! times are recorded directly. No label has more than five values.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use opentelemetry::{
    KeyValue,
    metrics::{AsyncInstrument, BoundHistogram, MeterProvider},
};
use opentelemetry_sdk::metrics::SdkMeterProvider;
use prometheus::{Registry, TextEncoder};

use super::{AccessLog, Outcome, otlp};
use crate::{net::BoxError, node::Context};

/// In seconds, from a hit in RAM to an origin's timeout.
const TIME_BUCKETS: [f64; 16] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    10.0, 30.0,
];

/// A metric's name, its description, and how to read it.
type Reading = (&'static str, &'static str, fn(&Context) -> u64);

const COUNTERS: [Reading; 7] = [
    ("cloudlet.purges", "Purges applied, from this node and its peers", |node| {
        node.cache.stats().purges
    }),
    ("cloudlet.refreshes", "Copies renewed by prefetching and piggybacking", |node| {
        node.cache.stats().refreshes
    }),
    ("cloudlet.failed_requests", "Requests for which no reply could be had", |node| {
        node.cache.stats().failed
    }),
    ("cloudlet.sent.bytes", "Body bytes sent to clients", |node| {
        node.telemetry.traffic.total(0).sent_bytes
    }),
    ("cloudlet.access_log.dropped", "Lines of the access log that could not be written", |node| {
        node.telemetry.access_log.as_ref().map_or(0, AccessLog::dropped)
    }),
    ("cloudlet.origin.requests", "Requests sent to origins", |node| {
        node.origin.traffic.requests.load(Relaxed)
    }),
    ("cloudlet.origin.bytes", "Body bytes received from origins", |node| {
        node.origin.traffic.body_bytes.load(Relaxed)
    }),
];

const GAUGES: [Reading; 9] = [
    ("cloudlet.store.objects", "URLs stored, wholly or in part", |node| node.cache.stats().objects),
    ("cloudlet.store.used_bytes", "What they take of the capacity", |node| {
        node.cache.stats().used.bytes()
    }),
    ("cloudlet.store.capacity_bytes", "What the node can store", |node| {
        node.cache.member().capacity.bytes()
    }),
    ("cloudlet.store.memory_bytes", "What the RAM tier holds", |node| {
        node.cache.stats().memory_used.bytes()
    }),
    ("cloudlet.store.uncommitted", "Fills and changes that a crash now would lose", |node| {
        node.cache.stats().uncommitted
    }),
    (
        "cloudlet.store.duplicate_bytes",
        "What objects take that a peer has too, where digests tell",
        |node| node.cache.unique_and_duplicate().map_or(0, |(_, duplicate)| duplicate.bytes()),
    ),
    (
        "cloudlet.config.in_force",
        "1 if the settings in the node's files are those that it runs with",
        |node| node.config_problem.lock().is_none().into(),
    ),
    ("cloudlet.store.disk_failing", "1 while the disk refuses writes", |node| {
        node.cache.stats().disk_problem.is_some().into()
    }),
    ("cloudlet.site.members", "Nodes that answer, this one included", |node| {
        1 + node.site.peers().iter().filter(|peer| !peer.silent).count() as u64
    }),
];

pub(crate) struct Metrics {
    registry: Registry,
    provider: SdkMeterProvider,
    times: [BoundHistogram<f64>; Outcome::ALL.len()],
}

impl Metrics {
    pub(crate) fn new(node_name: &str) -> Result<Self, BoxError> {
        let registry = Registry::new();
        let exporter = opentelemetry_prometheus::exporter()
            .with_registry(registry.clone())
            .scope_info_enabled(false);
        let provider = SdkMeterProvider::builder()
            .with_reader(exporter.build()?)
            .with_resource(otlp::resource(node_name));
        let provider = otlp::metrics()?
            .into_iter()
            .fold(provider, |all, otlp| all.with_periodic_exporter(otlp))
            .build();

        let meter = provider.meter("cloudlet");
        let times = meter.f64_histogram("cloudlet.request.duration").with_unit("s");
        let times = times
            .with_description("The time until a client's reply begins")
            .with_boundaries(TIME_BUCKETS.into())
            .build();
        let times =
            Outcome::ALL.map(|outcome| times.bind(&[KeyValue::new("source", outcome.as_str())]));
        Ok(Self { registry, provider, times })
    }

    pub(crate) fn watch(&self, node: &Arc<Context>) {
        let (meter, cache) = (self.provider.meter("cloudlet"), Arc::downgrade(&node.cache));
        let requests = meter.u64_observable_counter("cloudlet.requests");
        let requests =
            requests.with_description("Clients' cacheable requests, by the source of the reply");
        let requests = requests.with_callback(move |observer| {
            let Some(stats) = cache.upgrade().map(|cache| cache.stats()) else { return };
            for (source, count) in
                Outcome::ALL.iter().zip([stats.local, stats.peer, stats.origin, stats.stale])
            {
                observer.observe(count, &[KeyValue::new("source", source.as_str())]);
            }
        });
        requests.build();
        let reader = |read: fn(&Context) -> u64| {
            let node = Arc::downgrade(node);
            move |observer: &dyn AsyncInstrument<u64>| {
                node.upgrade().iter().for_each(|node| observer.observe(read(node), &[]));
            }
        };
        for (name, description, read) in COUNTERS {
            meter
                .u64_observable_counter(name)
                .with_description(description)
                .with_callback(reader(read))
                .build();
        }
        for (name, description, read) in GAUGES {
            meter
                .u64_observable_gauge(name)
                .with_description(description)
                .with_callback(reader(read))
                .build();
        }
    }

    pub(super) fn record(&self, outcome: Outcome, time: Duration) {
        self.times[outcome as usize].record(time.as_secs_f64());
    }

    /// Exports the last figures, if they are exported at all.
    pub(crate) async fn stop(&self) {
        let provider = self.provider.clone();
        // Left to the provider's `Drop`, this would block the thread that the export needs.
        let last = tokio::task::spawn_blocking(move || provider.shutdown());
        _ = tokio::time::timeout(otlp::LAST_EXPORT, last).await;
    }

    /// The metrics in Prometheus' text format.
    pub(crate) fn render(&self) -> prometheus::Result<String> {
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }
}
