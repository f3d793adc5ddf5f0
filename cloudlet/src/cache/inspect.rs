//! What a node holds, for an operator to see. Nothing here fetches, or counts as a request.

use std::{sync::Arc, time::Duration};

use cloudlet_http::tags;
use futures_util::{StreamExt, stream};
use http::{HeaderValue, StatusCode, header};

use crate::{
    ByteSize, Clock, Key, Request,
    store::{Store, Stored},
    upstream::Site,
};

/// The keys from which the shares of unique and duplicate bytes are worked out.
const SAMPLE: usize = 4096;

/// What a node knows of a URL.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finding {
    /// One for each variant.
    pub copies: Vec<CopyFacts>,
    /// What became of its last fetch, if the node remembers one.
    pub last_fetch: Option<&'static str>,
    /// What made a recent request for it personal and so kept the reply from others, with the
    /// setting that would change that.
    pub why_personal: Option<String>,
}

/// A stored copy.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CopyFacts {
    /// Its status.
    pub status: StatusCode,
    /// The length of its body, or 0 while that is not known.
    pub bytes: u64,
    /// The node has all of the body.
    pub is_whole: bool,
    /// Its age.
    pub age: Duration,
    /// The age at which it expires.
    pub lifetime: Duration,
    /// It would answer the request without the origin's word.
    pub is_fresh: bool,
    /// It is pinned.
    pub is_pinned: bool,
    /// The names of the request headers that select it.
    pub varies_on: Vec<String>,
    /// The tags that it can be purged by.
    pub tags: Vec<String>,
}

/// A stored object that is asked for often.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HotObject {
    /// Its origin URL.
    pub url: String,
    /// Its clients' requests, each of which counts half as much with every minute.
    pub recent_requests: u32,
    /// The length of its body.
    pub bytes: u64,
}

pub(super) struct Inspector {
    store: Arc<Store>,
    site: Arc<Site>,
    clock: Clock,
}

impl Inspector {
    pub(super) fn new(store: Arc<Store>, site: Arc<Site>, clock: Clock) -> Self {
        Self { store, site, clock }
    }

    /// Every variant of `request`'s URL, judged for that request.
    pub(super) async fn copies(&self, request: &Request) -> Vec<CopyFacts> {
        let now = self.clock.now();
        // An operator who names no coding means the copy for browsers too.
        let mut headers = request.headers.clone();
        headers.entry(header::ACCEPT_ENCODING).or_insert(HeaderValue::from_static("gzip"));
        let as_browser = request.upstream(headers);
        let describe = |stored: &Stored| {
            let head = &stored.head;
            let selectors = head.variant.iter().flat_map(|variant| variant.fields());
            CopyFacts {
                status: head.status,
                bytes: head.length.unwrap_or(0),
                is_whole: stored.is_whole(),
                age: head.age(now),
                lifetime: head.lifetime(&request.rules),
                is_fresh: [request, &as_browser]
                    .into_iter()
                    .any(|request| head.suits(request) && stored.is_fresh(request, now)),
                is_pinned: self.store.is_pinned(&stored.entry),
                varies_on: selectors.map(|(name, _)| name.to_string()).collect(),
                tags: tags(&head.headers).filter(|tag| !tag.is_empty()).map(String::from).collect(),
            }
        };
        let stored = self.store.copies(request.key.hash()).await;
        let copies = stored.iter().filter(|stored| *stored.head.name == *request.key.name());
        copies.map(describe).collect()
    }

    pub(super) async fn hot_objects(&self, count: usize) -> Vec<HotObject> {
        let describe = |(slot, recent_requests)| async move {
            let head = self.store.at(slot).await?.head;
            Some(HotObject {
                url: Key::url_in(&head.name).into(),
                recent_requests,
                bytes: head.length?,
            })
        };
        stream::iter(self.store.hottest()).filter_map(describe).take(count).collect().await
    }

    /// The space of the objects that no peer has, and that of the others.
    pub(super) fn unique_and_duplicate(&self) -> Option<(ByteSize, ByteSize)> {
        let sample = self.store.sample(SAMPLE);
        let mut bytes = [0, 0];
        for &(key, size) in &sample {
            bytes[usize::from(self.site.is_held(key)?)] += size;
        }
        let scale = self.store.len() as f64 / sample.len().max(1) as f64;
        Some(bytes.map(|bytes| ByteSize::new((bytes as f64 * scale) as u64)).into())
    }
}
