//! The node's metrics, through OpenTelemetry.
//!
//! Requests count in plain atomics. The instruments only read those, when they are collected.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use opentelemetry::{KeyValue, metrics::MeterProvider};
use opentelemetry_sdk::{Resource, metrics::SdkMeterProvider};
use prometheus::{Registry, TextEncoder};

use crate::{net::BoxError, node::Context};

/// A metric's name, its description, and how to read it.
type Reading = (&'static str, &'static str, fn(&Context) -> u64);

const COUNTERS: [Reading; 5] = [
    ("cloudlet.purges", "Purges applied, from this node and its peers", |node| {
        node.cache.stats().purges
    }),
    ("cloudlet.refreshes", "Copies renewed by prefetching and piggybacking", |node| {
        node.cache.stats().refreshes
    }),
    ("cloudlet.failed_requests", "Requests for which no reply could be had", |node| {
        node.cache.stats().failed
    }),
    ("cloudlet.origin.requests", "Requests sent to origins", |node| {
        node.origin.traffic.requests.load(Relaxed)
    }),
    ("cloudlet.origin.bytes", "Body bytes received from origins", |node| {
        node.origin.traffic.body_bytes.load(Relaxed)
    }),
];

const GAUGES: [Reading; 6] = [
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
    ("cloudlet.site.members", "Nodes that answer, this one included", |node| {
        1 + node.site.peers().iter().filter(|peer| !peer.silent).count() as u64
    }),
];

pub(crate) struct Metrics {
    registry: Registry,
    _provider: SdkMeterProvider,
}

impl Metrics {
    pub(crate) fn new(node: &Arc<Context>) -> Result<Self, BoxError> {
        let registry = Registry::new();
        let exporter = opentelemetry_prometheus::exporter()
            .with_registry(registry.clone())
            .scope_info_enabled(false);
        let resource = Resource::builder().with_service_name("cloudlet").build();
        let provider = SdkMeterProvider::builder()
            .with_reader(exporter.build()?)
            .with_resource(resource)
            .build();
        let meter = provider.meter("cloudlet");

        let cache = node.cache.clone();
        let requests = meter.u64_observable_counter("cloudlet.requests");
        let requests =
            requests.with_description("Clients' cacheable requests, by the source of the reply");
        requests
            .with_callback(move |observer| {
                let stats = cache.stats();
                for (source, count) in [
                    ("local", stats.local),
                    ("peer", stats.peer),
                    ("origin", stats.origin),
                    ("stale", stats.stale),
                ] {
                    observer.observe(count, &[KeyValue::new("source", source)]);
                }
            })
            .build();
        for (name, description, read) in COUNTERS {
            let (counter, node) =
                (meter.u64_observable_counter(name).with_description(description), node.clone());
            counter.with_callback(move |observer| observer.observe(read(&node), &[])).build();
        }
        for (name, description, read) in GAUGES {
            let (gauge, node) =
                (meter.u64_observable_gauge(name).with_description(description), node.clone());
            gauge.with_callback(move |observer| observer.observe(read(&node), &[])).build();
        }
        Ok(Self { registry, _provider: provider })
    }

    /// The metrics in Prometheus' text format.
    pub(crate) fn render(&self) -> prometheus::Result<String> {
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }
}
