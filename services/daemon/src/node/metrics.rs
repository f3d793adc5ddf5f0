//! Says which part of the node each metric is read from.

use super::parts::Parts;
use crate::{origin::OriginTraffic, telemetry::AccessLog};

pub(super) fn register(Parts { cache, telemetry, gateway, state, site, .. }: &Parts) {
    let metrics = &telemetry.metrics;
    let origin = gateway.traffic();
    metrics.count_requests(cache);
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
}
