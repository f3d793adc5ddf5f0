//! Keeps apart the copies of one URL that the origin may have sent differently.
//!
//! Whatever a route tells the origin on a client's behalf is part of the key: the headers that it
//! sets, and the host and scheme that it passes on. So none of it can change what a client of
//! another route or name gets. The key also has all that any node needs to send the same again.
//!
//! A partition is `STAMP`, `STAMP,HOST` or `STAMP,HOST,SCHEME`.
//!
//! With `check-access`, clients that call each node by its address share a partition. The origin
//! confirms the body for each of them, and their requests carry the address, which they may have signed.

use aws_lc_rs::digest::{SHA256, digest};
use cloudlet_core::Key;
use http::{HeaderMap, header};

use super::{OriginUrl, RouteSettings, header_edits::HeaderEdits};
use crate::hex::hex;

/// The `HOST` that stands for the address of any node. No client can send it.
const ANY_NODE: &str = "*";

/// How a route's keys are partitioned.
#[derive(Debug)]
pub(super) struct Partitioning {
    /// The same for routes that ask the origin alike.
    stamp: String,
    preserve_host: bool,
    forwarded: bool,
    check_access: bool,
}

impl Partitioning {
    /// `None` for a route that tells the origin nothing of its own, and asks no other.
    pub(super) fn of(
        settings: &RouteSettings,
        request_edits: &HeaderEdits,
        backup: Option<&OriginUrl>,
    ) -> Option<Self> {
        let &RouteSettings { preserve_host, forwarded, rules, .. } = settings;
        let switches = [preserve_host, forwarded, rules.drop_set_cookie].map(u8::from);
        let backup = backup.map_or("", OriginUrl::as_str).as_bytes();
        let mut told = [&switches, &*request_edits.identity, backup].concat();
        // No other route gets these copies, and a node that knows neither setting fetches none.
        if rules.check_access {
            told.extend(b"\ncheck-access");
        }
        told.extend(settings.follow_redirects.iter().flat_map(|it| format!("\n{it}").into_bytes()));
        let stamp = hex(&digest(&SHA256, &told).as_ref()[..8]);
        (told != [0; 3]).then_some(Self {
            stamp,
            preserve_host,
            forwarded,
            check_access: rules.check_access,
        })
    }

    /// `key`, for a client that knows the site by this `scheme` and `host`.
    pub(super) fn apply(&self, key: &Key, scheme: &str, host: &str) -> Key {
        let parts = [&*self.stamp, host, scheme];
        let count = if self.forwarded { 3 } else { 1 + usize::from(self.preserve_host) };
        key.in_partition(&parts[..count].join(",").to_ascii_lowercase())
    }

    /// The same for a client that uses a node's address, unless each address has its own copies.
    pub(super) fn apply_for_any_node(&self, key: &Key, scheme: &str) -> Option<Key> {
        let tells_host = self.preserve_host || self.forwarded;
        (self.check_access && tells_host).then(|| self.apply(key, scheme, ANY_NODE))
    }

    pub(super) fn has(&self, partition: &str) -> bool {
        partition.split(',').next() == Some(&self.stamp)
    }

    /// Tells the origin the host and the scheme that are in `key`.
    pub(super) fn add_headers(&self, key: &Key, headers: &mut HeaderMap) {
        let mut parts = key.partition().unwrap_or_default().split(',').skip(1);
        let mut next = || parts.next().and_then(|part| header::HeaderValue::try_from(part).ok());
        let host = next()
            .and_then(|it| if it == ANY_NODE { headers.remove(header::HOST) } else { Some(it) });
        let Some(host) = host else { return };
        if let Some(scheme) = next().filter(|_| self.forwarded) {
            headers.insert("x-forwarded-host", host.clone());
            headers.insert("x-forwarded-proto", scheme);
        }
        if self.preserve_host {
            headers.insert(header::HOST, host);
        }
    }
}
