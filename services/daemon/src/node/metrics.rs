//! Says which part of the node each metric is read from.

use std::sync::Arc;

use cloudlet_core::limits::TransferMemory;

use super::parts::Parts;
use crate::{
    origin::{Gateway, OriginTraffic},
    telemetry::{AccessLog, Metrics},
};

pub(super) fn register(
    Parts { cache, telemetry, gateway, state, site, attendance, states, memory, .. }: &Parts,
) {
    let metrics = &telemetry.metrics;
    let origin = gateway.traffic();
    metrics.count_requests(cache);
    register_link(metrics, gateway);
    metrics.counter(
        "cloudlet.purges",
        "Purges applied, from this node and its peers",
        cache,
        |cache| cache.stats().purges,
    );
    metrics.counter(
        "cloudlet.refreshes",
        "Copies renewed by prefetching and piggybacking",
        cache,
        |cache| cache.stats().refreshes,
    );
    metrics.counter(
        "cloudlet.failed_requests",
        "Requests for which no reply could be had",
        cache,
        |cache| cache.stats().failed,
    );
    metrics.counter("cloudlet.sent.bytes", "Body bytes sent to clients", telemetry, |telemetry| {
        telemetry.traffic.total(0).sent_bytes
    });
    metrics.counter(
        "cloudlet.access_log.dropped",
        "Lines of the access log that could not be written",
        telemetry,
        |telemetry| telemetry.access_log.as_ref().map_or(0, AccessLog::dropped),
    );
    metrics.counter(
        "cloudlet.origin.requests",
        "Requests sent to origins",
        origin,
        OriginTraffic::requests,
    );
    metrics.counter(
        "cloudlet.origin.bytes",
        "Body bytes received from origins",
        origin,
        OriginTraffic::body_bytes,
    );
    metrics.counter(
        "cloudlet.saved.checked_access.bytes",
        "Stored bodies that the origin has let clients have",
        cache,
        |cache| cache.stats().saved_by_checked_access.bytes(),
    );
    metrics.counter(
        "cloudlet.saved.differences.bytes",
        "What differences and a parent's compression have spared the link",
        cache,
        |cache| cache.stats().saved_by_differences.bytes(),
    );
    metrics.gauge("cloudlet.store.objects", "URLs stored, wholly or in part", cache, |cache| {
        cache.stats().objects
    });
    metrics.gauge("cloudlet.store.used_bytes", "What they take of the capacity", cache, |cache| {
        cache.stats().used.bytes()
    });
    metrics.gauge("cloudlet.store.capacity_bytes", "What the node can store", cache, |cache| {
        cache.member().capacity.bytes()
    });
    metrics.gauge("cloudlet.store.memory_bytes", "What the RAM tier holds", cache, |cache| {
        cache.stats().memory_used.bytes()
    });
    metrics.gauge(
        "cloudlet.store.uncommitted",
        "Fills and changes that a crash now would lose",
        cache,
        |cache| cache.stats().uncommitted,
    );
    metrics.gauge(
        "cloudlet.store.duplicate_bytes",
        "What objects take that a peer has too, where digests tell",
        cache,
        |cache| cache.unique_and_duplicate().map_or(0, |(_, duplicate)| duplicate.bytes()),
    );
    metrics.gauge(
        "cloudlet.config.in_force",
        "1 if the settings in the node's files are those that it runs with",
        state,
        |state| state.config_problem().is_none().into(),
    );
    metrics.gauge(
        "cloudlet.store.disk_failing",
        "1 while the disk refuses writes",
        cache,
        |cache| cache.stats().disk_problem.is_some().into(),
    );
    metrics.gauge("cloudlet.site.members", "Nodes that answer, this one included", site, |site| {
        1 + site.reachable().len() as u64
    });
    metrics.gauge(
        "cloudlet.site.missing_members",
        "Members that have gone without a farewell",
        attendance,
        |attendance| attendance.missing().len() as u64,
    );
    metrics.gauge(
        "cloudlet.vm.states_short_of_copies",
        "Pushed states with fewer durable copies in reach than they should have",
        states,
        |states| states.short_of_copies().len() as u64,
    );
    metrics.gauge(
        "cloudlet.transfers.memory_bytes",
        "What bodies on their way are charged",
        memory,
        TransferMemory::used,
    );
    metrics.gauge(
        "cloudlet.transfers.budget_bytes",
        "The budget for that",
        memory,
        TransferMemory::total,
    );
}

fn register_link(metrics: &Metrics, gateway: &Arc<Gateway>) {
    metrics.counter(
        "cloudlet.link.received.bytes",
        "Bytes read from origins, headers and TLS included",
        gateway,
        |gateway| gateway.scheduler().received(),
    );
    metrics.counter(
        "cloudlet.link.resumptions",
        "Downloads that went on from where they had broken off",
        gateway.traffic(),
        OriginTraffic::resumptions,
    );
    metrics.time_gauge(
        "cloudlet.link.round_trip_seconds",
        "The link's round trip over an empty queue",
        gateway,
        |gateway| gateway.link().round_trip_ms / 1e3,
    );
    metrics.time_gauge(
        "cloudlet.link.queueing_delay_seconds",
        "What the link's queue adds to the round trip, while a download is under way",
        gateway,
        |gateway| gateway.link().queueing_delay_ms / 1e3,
    );
    let gauge = |name, description, read| metrics.gauge(name, description, gateway, read);
    gauge(
        "cloudlet.link.rate_bytes_per_second",
        "What came from origins in the last second",
        |it| it.link().bits_per_second / 8,
    );
    gauge("cloudlet.link.contended", "1 while other traffic fills the link's queue", |it| {
        it.link().contended.into()
    });
    gauge("cloudlet.link.requests", "Requests to origins under way", |it| it.link().requests);
    gauge("cloudlet.link.awaited_downloads", "Downloads that a client waits for", |it| {
        it.link().awaited_downloads
    });
    gauge("cloudlet.link.background_downloads", "Downloads that no client waits for", |it| {
        it.link().background_downloads
    });
}
