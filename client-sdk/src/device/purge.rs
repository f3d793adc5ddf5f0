//! Matches the site's purges to copies.

use aws_lc_rs::digest::{SHA256, digest};
use bytes::Bytes;
use cloudlet_proto::v1::{WatchInvalidationsResponse, invalidation::Target};
use http::{HeaderMap, Uri};

/// The URL and tags that a purge can name a copy by. This is also their form on disk.
#[derive(Clone, prost::Message)]
pub(super) struct PurgeKeys {
    /// The host, path and query.
    #[prost(string, tag = "1")]
    short_url: String,
    #[prost(bytes = "bytes", tag = "2")]
    url_hash: Bytes,
    #[prost(string, repeated, tag = "3")]
    tags: Vec<String>,
}

impl PurgeKeys {
    pub(super) fn new(url: &Uri, reply: &HeaderMap) -> Self {
        let host = url.host().unwrap_or_default();
        let query = url.query().map(|query| format!("?{query}"));
        let short_url =
            [&host.to_ascii_lowercase(), url.path(), &query.unwrap_or_default()].concat();
        let url_hash = Bytes::copy_from_slice(digest(&SHA256, short_url.as_bytes()).as_ref());
        Self { short_url, url_hash, tags: cloudlet_http::tags(reply).map(String::from).collect() }
    }
}

#[derive(Clone)]
pub(super) struct Purge {
    /// `None` is everything.
    target: Option<Target>,
    /// The copies are doubted, and not dropped.
    pub(super) is_soft: bool,
}

impl Purge {
    pub(super) const RESET: Self = Self { target: None, is_soft: true };

    pub(super) fn of_url(url: &Uri) -> Self {
        let hash = PurgeKeys::new(url, &HeaderMap::new()).url_hash;
        Self { target: Some(Target::UrlHash(hash)), is_soft: false }
    }

    /// A kind of target that is newer than this code puts everything in doubt.
    pub(super) fn all_in(report: &WatchInvalidationsResponse) -> Vec<Self> {
        let purges = report.invalidations.iter().map(|purge| Self {
            target: purge.target.clone(),
            is_soft: purge.soft || purge.target.is_none(),
        });
        purges.chain(report.reset.then_some(Self::RESET)).collect()
    }

    pub(super) fn covers(&self, purge_keys: &PurgeKeys) -> bool {
        match &self.target {
            None => true,
            Some(Target::UrlHash(hash)) => purge_keys.url_hash == hash,
            Some(Target::Prefix(prefix)) => purge_keys.short_url.starts_with(prefix),
            Some(Target::Tag(tag)) => purge_keys.tags.contains(tag),
        }
    }
}
