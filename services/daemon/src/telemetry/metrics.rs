//! The node's metrics, through OpenTelemetry.
//!
//! Requests count in plain atomics, which the instruments read when they are collected. Only their
//! times are recorded directly. No label has more than five values.

use std::{sync::Arc, time::Duration};

use cloudlet_core::Cache;
use opentelemetry::{
    KeyValue,
    metrics::{AsyncInstrument, BoundHistogram, MeterProvider},
};
use opentelemetry_sdk::metrics::SdkMeterProvider;
use prometheus::{Registry, TextEncoder};

use super::{Outcome, otlp};
use crate::net::BoxError;

/// In seconds, from a hit in RAM to an origin's timeout.
const TIME_BUCKETS: [f64; 16] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    10.0, 30.0,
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

    /// Adds a counter that is `read` from `part` at each collection, for as long as `part` lives.
    pub(crate) fn counter<T: Send + Sync + 'static>(
        &self,
        name: &'static str,
        description: &'static str,
        part: &Arc<T>,
        read: fn(&T) -> u64,
    ) {
        let meter = self.provider.meter("cloudlet");
        let counter = meter.u64_observable_counter(name);
        counter.with_description(description).with_callback(reader(part, read)).build();
    }

    /// Like [`Metrics::counter`], for a value that may also fall.
    pub(crate) fn gauge<T: Send + Sync + 'static>(
        &self,
        name: &'static str,
        description: &'static str,
        part: &Arc<T>,
        read: fn(&T) -> u64,
    ) {
        let meter = self.provider.meter("cloudlet");
        let gauge = meter.u64_observable_gauge(name);
        gauge.with_description(description).with_callback(reader(part, read)).build();
    }

    /// A gauge of a time, in seconds.
    pub(crate) fn time_gauge<T: Send + Sync + 'static>(
        &self,
        name: &'static str,
        description: &'static str,
        part: &Arc<T>,
        read: fn(&T) -> f64,
    ) {
        let meter = self.provider.meter("cloudlet");
        let gauge = meter.f64_observable_gauge(name);
        gauge.with_description(description).with_callback(reader(part, read)).build();
    }

    /// Adds the counter of the cache's requests, which is labelled by source.
    pub(crate) fn count_requests(&self, cache: &Arc<Cache>) {
        let cache = Arc::downgrade(cache);
        let observe = move |observer: &dyn AsyncInstrument<u64>| {
            let Some(stats) = cache.upgrade().map(|cache| cache.stats()) else { return };
            let counts = [stats.local, stats.peer, stats.origin, stats.stale];
            for (source, count) in Outcome::ALL.iter().zip(counts) {
                observer.observe(count, &[KeyValue::new("source", source.as_str())]);
            }
        };
        self.provider
            .meter("cloudlet")
            .u64_observable_counter("cloudlet.requests")
            .with_description("Clients' cacheable requests, by the source of the reply")
            .with_callback(observe)
            .build();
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

/// It holds `part` weakly, so that the metrics keep nothing of a stopped node alive.
fn reader<T: Send + Sync + 'static, V: 'static>(
    part: &Arc<T>,
    read: fn(&T) -> V,
) -> impl Fn(&dyn AsyncInstrument<V>) + Send + Sync + 'static {
    let part = Arc::downgrade(part);
    move |observer| {
        if let Some(part) = part.upgrade() {
            observer.observe(read(&part), &[]);
        }
    }
}
