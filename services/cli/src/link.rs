//! The slow link, as `cloudlet status` shows it.

use cloudlet_core::ByteSize;
use cloudlet_proto::v1::{Download, Link, Savings, Unshared};

use crate::output::section;

/// One line on how the link is doing, and one on what it carries.
pub(crate) fn summary(link: &Link) -> [String; 2] {
    let mut state = format!("Link: {}", rate(link.bits_per_second));
    state.extend(link.limit_bits_per_second.map(|limit| format!(" of at most {}", rate(limit))));
    if link.round_trip_ms > 0.0 {
        let Link { round_trip_ms, queueing_delay_ms, .. } = link;
        state += &format!(
            ", round trip {round_trip_ms:.1} ms, queueing delay {queueing_delay_ms:.0} ms"
        );
    }
    if link.contended {
        state += "; other traffic fills its queue";
    }
    let Link { requests, awaited_downloads, background_downloads, waits_for_hours, .. } = link;
    let mut crossing = format!(
        "Crossing now: requests {requests}, awaited downloads {awaited_downloads}, background downloads {background_downloads}"
    );
    if !waits_for_hours.is_empty() {
        crossing += &format!("; background work waits for {waits_for_hours}");
    }
    [state, crossing]
}

/// A table of its downloads after an empty line, if it has any.
pub(crate) fn downloads(link: &Link) -> Vec<String> {
    let size = |bytes| ByteSize::new(bytes).to_string();
    let row = |download: &Download| {
        let waiter = if download.background { "background" } else { "a client" };
        let total = download.total_bytes.map_or("?".into(), size);
        vec![size(download.received_bytes), total, waiter.into(), download.url.clone()]
    };
    section(&["received", "size", "for", "download"], link.downloads.iter().map(row).collect())
}

/// One line on what has spared it, if anything has.
pub(crate) fn savings(link: &Link) -> Option<String> {
    let Savings { hit_bytes, checked_access_bytes, difference_bytes, .. } = link.savings?;
    let parts = [hit_bytes, checked_access_bytes, difference_bytes];
    let [hits, checked, differences] = parts.map(ByteSize::new);
    (parts != [0; 3]).then(|| {
        format!("Saved by: hits {hits}, checked access {checked}, differences {differences}")
    })
}

/// A table of what has crossed it for one client alone after an empty line, if anything has.
pub(crate) fn unshared(link: &Link) -> Vec<String> {
    let row = |Unshared { prefix, reason, setting, requests, bytes }: &Unshared| {
        let setting = if setting.is_empty() { "-" } else { setting };
        vec![
            ByteSize::new(*bytes).to_string(),
            requests.to_string(),
            prefix.clone(),
            reason.clone(),
            setting.into(),
        ]
    };
    section(
        &["cost", "requests", "not shared", "because", "would help"],
        link.unshared.iter().map(row).collect(),
    )
}

fn rate(bits_per_second: u64) -> String {
    match bits_per_second as f64 {
        bits @ ..1e6 => format!("{:.0} kbit/s", bits / 1e3),
        bits => format!("{:.1} Mbit/s", bits / 1e6),
    }
}
