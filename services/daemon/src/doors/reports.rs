//! Tells devices what has been purged, in the URLs that they know.

use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use bytes::Bytes;
use cloudlet_core::{Cache, Purge, Report, Scope};
use cloudlet_proto::v1::{Invalidation, WatchInvalidationsResponse, invalidation::Target};
use futures_util::{Stream, StreamExt};
use tokio_util::sync::CancellationToken;

use crate::routes::{LiveRoutes, Routes, key_tag};

pub(crate) struct PurgeReports {
    pub(crate) cache: Arc<Cache>,
    pub(crate) routes: LiveRoutes,
    pub(crate) stopping: CancellationToken,
}

impl PurgeReports {
    /// The reports from `cursor` on, until the node stops.
    pub(super) fn follow(
        &self,
        cursor: Bytes,
    ) -> impl Stream<Item = WatchInvalidationsResponse> + use<> {
        let routes = self.routes.clone();
        let stopping = self.stopping.child_token().cancelled_owned();
        let reports = self.cache.clone().reports(cursor).take_until(stopping);
        reports.map(move |Report { purges, reset, cursor, .. }| {
            let routes = routes.load();
            let invalidations = purges.iter().flat_map(|purge| translate(purge, &routes));
            WatchInvalidationsResponse { cursor, reset, invalidations: invalidations.collect() }
        })
    }
}

fn translate(purge: &Purge, routes: &Routes) -> impl Iterator<Item = Invalidation> + use<> {
    let hashed = |url: String| {
        Target::UrlHash(Bytes::copy_from_slice(digest(&SHA256, url.as_bytes()).as_ref()))
    };
    let urls = routes.purge_urls();
    let widened = urls.for_devices(purge);
    let purge = widened.as_ref().unwrap_or(purge);
    let mut targets = match purge.scope() {
        Scope::Url => urls.short_forms(purge).into_iter().map(hashed).collect(),
        Scope::Prefix => urls.short_forms(purge).into_iter().map(Target::Prefix).collect(),
        _ => vec![Target::Tag(purge.text().into())],
    };
    if purge.scope() == Scope::Url && urls.has_other_urls(purge) {
        targets.push(Target::Tag(key_tag(purge.text())));
    }
    let soft = purge.is_soft();
    targets.into_iter().map(move |target| Invalidation { target: Some(target), soft })
}
