//! What the link has been spared, and what could not be shared: for one node, and added up.

use cloudlet_core::Cache;
use cloudlet_proto::v1::{Savings, Traffic, Unshared};

/// The rows that a site shows. A node sends more, since one may be costly only over all nodes.
const SHOWN: usize = 10;
const SENT: usize = 3 * SHOWN;

/// For a node that has had this `traffic`.
pub(super) fn of_node(cache: &Cache, traffic: &Traffic) -> (Savings, Vec<Unshared>) {
    let stats = cache.stats();
    let savings = Savings {
        sent_bytes: traffic.sent_bytes,
        origin_bytes: traffic.origin_bytes,
        checked_access_bytes: stats.saved_by_checked_access.bytes(),
        difference_bytes: stats.saved_by_differences.bytes(),
        hit_bytes: 0,
    };
    let rows = cache.unshared().into_iter().take(SENT).map(|row| Unshared {
        prefix: row.prefix,
        reason: row.reason.into(),
        setting: row.setting,
        requests: row.requests,
        bytes: row.bytes,
    });
    (savings, rows.collect())
}

/// One node fetches for another, so the hits can be told only from the sum.
pub(super) fn sum(all: impl Iterator<Item = Savings> + Clone) -> Savings {
    let total = |part: fn(Savings) -> u64| all.clone().map(part).fold(0, u64::saturating_add);
    let sent_bytes = total(|it| it.sent_bytes);
    let origin_bytes = total(|it| it.origin_bytes);
    let checked_access_bytes = total(|it| it.checked_access_bytes);
    let difference_bytes = total(|it| it.difference_bytes);
    let others = [origin_bytes, checked_access_bytes, difference_bytes];
    let hit_bytes = others.into_iter().fold(sent_bytes, u64::saturating_sub);
    Savings { sent_bytes, origin_bytes, hit_bytes, checked_access_bytes, difference_bytes }
}

pub(super) fn costliest(all: impl Iterator<Item = Unshared>) -> Vec<Unshared> {
    let mut rows = Vec::<Unshared>::new();
    for row in all {
        match rows.iter_mut().find(|it| it.prefix == row.prefix && it.reason == row.reason) {
            Some(sum) => {
                sum.requests = sum.requests.saturating_add(row.requests);
                sum.bytes = sum.bytes.saturating_add(row.bytes);
            }
            None => rows.push(row),
        }
    }
    rows.sort_by_key(|row| std::cmp::Reverse((row.bytes, row.requests)));
    rows.truncate(SHOWN);
    rows
}
