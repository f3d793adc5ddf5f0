//! Calls an origin's batch endpoint: to revalidate many copies at once, and to follow its changes.

use std::{collections::HashMap, sync::Arc, time::Duration};

use cloudlet_http::strip_hop_by_hop;
use futures_util::TryStreamExt;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::{Due, TokenBucket};
use crate::{
    Clock, Key, Purge, Request, Rules, Scope,
    batch::{self, Call, Get, Headers, MAX_BYTES},
    consistency::purge::Purges,
    fill::{NotModified, Revalidator},
    purge_sync::PurgeSync,
    types::FOLLOW_EVERY,
    upstream::{Gateway, Site},
};

const CALL_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) struct BatchClient {
    /// By [root](Key::root).
    feeds: Mutex<HashMap<Box<str>, Feed>>,
    gateway: Gateway,
    site: Arc<Site>,
    revalidator: Arc<Revalidator>,
    purge_sync: Arc<PurgeSync>,
    purges: Arc<Purges>,
    clock: Clock,
}

/// How far the node has followed an origin's changes.
#[derive(Clone, Default)]
struct Feed {
    cursor: String,
    /// When they were last asked for. `None` if they should be at once.
    asked: Option<Instant>,
}

impl BatchClient {
    pub(crate) fn new(
        gateway: Gateway,
        site: Arc<Site>,
        revalidator: Arc<Revalidator>,
        purge_sync: Arc<PurgeSync>,
        purges: Arc<Purges>,
        clock: Clock,
    ) -> Self {
        Self { feeds: Mutex::default(), gateway, site, revalidator, purge_sync, purges, clock }
    }

    /// Revalidates `copies`, and returns those that still need a request of their own.
    pub(super) async fn call(
        &self,
        endpoint: &Key,
        copies: Vec<Due>,
        bucket: &TokenBucket,
    ) -> Vec<Due> {
        let root = endpoint.root();
        // One node follows the changes for the site, and the purge log takes them to the others.
        let follows = self.site.home(endpoint.hash()).is_none();
        let feed = self.with_feed(root, |feed| feed.clone());
        let is_time = follows && feed.asked.is_none_or(|last| last.elapsed() >= FOLLOW_EVERY);
        // Following changes is not charged, or renewals could leave no budget for it.
        let may_call =
            if is_time { !bucket.is_off() } else { !copies.is_empty() && bucket.spend(0) };
        if !may_call {
            return Vec::new();
        }
        bucket.count_renewals(copies.len());
        let requests = copies.iter().map(conditional_get).collect();
        let call = Call { requests, cursor: follows.then_some(feed.cursor) };
        let mark = self.purges.mark();
        let asked = self.clock.now();
        let answer = timeout(CALL_TIMEOUT, self.post(endpoint, &call)).await.ok().flatten();
        self.with_feed(root, |feed| feed.asked = Some(Instant::now()));
        let Some(mut answer) = answer else { return copies };

        let mut replies = std::mem::take(&mut answer.replies).into_iter();
        let mut left = Vec::new();
        for due in copies {
            let not_modified = replies.next().filter(|reply| reply.status == 304);
            match not_modified.map(|reply| reply.headers.to_map()) {
                Some(mut headers) if due.stored.head.is_confirmed_by(&headers, &due.request) => {
                    strip_hop_by_hop(&mut headers);
                    let news = NotModified::from_origin(headers, asked, self.clock);
                    self.revalidator.renew(&due.stored, &due.request, news, mark).await;
                }
                _ => left.push(due),
            }
        }
        if let Some(since) = call.cursor {
            self.follow(root, &since, answer).await;
        }
        left
    }

    /// Purges what the origin says has changed `since` that cursor.
    async fn follow(&self, root: &str, since: &str, answer: batch::Answer) {
        let at_origin = |change: Purge| match change.scope() {
            Scope::Tag => Some(change.at_origin(root)),
            _ if !change.text().starts_with('/') => None,
            scope => {
                let url = self.gateway.key_url([root, change.text()].concat());
                Some(Purge::new(scope, &url).ok()?.soft(change.is_soft()))
            }
        };
        let unknown = batch::anything().filter(|_| answer.reset && !since.is_empty());
        let purges: Vec<_> =
            answer.changes.into_iter().chain(unknown).filter_map(at_origin).collect();
        if !purges.is_empty() {
            self.purge_sync.purge(purges).await;
        }
        let next = answer.cursor.unwrap_or_else(|| since.into());
        self.with_feed(root, |feed| {
            feed.asked.take_if(|_| answer.more && next != since);
            feed.cursor = next;
        });
    }

    async fn post(&self, endpoint: &Key, call: &Call) -> Option<batch::Answer> {
        let json = [(header::CONTENT_TYPE, HeaderValue::from_static("application/json"))];
        let input = serde_json::to_vec(call).ok()?.into();
        let request = Request::post(endpoint, HeaderMap::from_iter(json), input, Rules::default());
        let reply = self.gateway.send(&request.in_background()).await.ok()?;
        let mut body = reply.body.into_stream();
        let mut text = Vec::new();
        while text.len() <= MAX_BYTES
            && let Some(bytes) = body.try_next().await.ok()?
        {
            text.extend_from_slice(&bytes);
        }
        let answer = match reply.status {
            StatusCode::OK if text.len() > MAX_BYTES => Err("the answer is over 2 MiB".into()),
            StatusCode::OK => serde_json::from_slice(&text).map_err(|error| error.to_string()),
            status => Err(format!("it answered {status}")),
        };
        let warn = |cause: &String| {
            tracing::warn!(origin = endpoint.root(), cause, "a batch call failed");
        };
        answer.inspect_err(warn).ok()
    }

    fn with_feed<T>(&self, root: &str, action: impl FnOnce(&mut Feed) -> T) -> T {
        action(self.feeds.lock().entry(root.into()).or_default())
    }
}

fn conditional_get(Due { stored, request, .. }: &Due) -> Get {
    let mut headers = request.headers.clone();
    stored.head.add_conditions(request, &mut headers);
    let path = request.key.url()[request.key.root().len()..].into();
    Get { path, headers: Headers::new(&headers) }
}
