//! Calls an origin's batch endpoint: to validate many copies at once, and to follow its changes.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::TryStreamExt;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use tokio::time::{Instant, timeout};

use super::Due;
use crate::{
    Cache, Key, Purge, Request, Rules, Scope,
    batch::{Answer, Call, Get, Headers, MAX_BYTES, anything},
    cache::renew::inherit,
    consistency::Arrival,
    discovery::home,
    strip_hop_by_hop,
    types::FOLLOW_EVERY,
};

const PATIENCE: Duration = Duration::from_secs(60);

impl Cache {
    /// Returns the `riders` that still need a request of their own.
    pub(super) async fn call_batch(self: &Arc<Self>, endpoint: &Key, riders: Vec<Due>) -> Vec<Due> {
        let root = endpoint.root();
        // One node follows the changes for the site, and the purge log takes them to the others.
        let follows = home(endpoint.hash(), &self.me, &self.peers.reachable()).is_none();
        let (cursor, is_time) = self.origins.with(root, |origin| {
            let is_time = origin.followed.is_none_or(|last| last.elapsed() >= FOLLOW_EVERY);
            (follows.then(|| origin.cursor.clone()), follows && is_time)
        });
        let may_call = {
            let mut purse = self.refresher.purse.lock();
            // Renewals must not use up what the site needs to hear of changes.
            if is_time { !purse.is_closed() } else { !riders.is_empty() && purse.spend(0) }
        };
        if !may_call {
            return Vec::new();
        }
        self.counters.refreshes.fetch_add(riders.len() as u64, Relaxed);
        let call = Call { requests: riders.iter().map(conditional_get).collect(), cursor };
        let (mark, asked) = (self.purges.mark(), self.clock.now());
        let answer = timeout(PATIENCE, self.post(endpoint, &call)).await.ok().flatten();
        self.origins.with(root, |origin| origin.followed = Some(Instant::now()));
        let Some(mut answer) = answer else { return riders };

        let (mut replies, mut left) = (answer.replies.drain(..), Vec::new());
        for due in riders {
            let news =
                replies.next().filter(|reply| reply.status == 304).map(|r| r.headers.to_map());
            let Some(mut news) =
                news.filter(|news| due.stored.head.validators.are_confirmed_by(news))
            else {
                left.push(due);
                continue;
            };
            strip_hop_by_hop(&mut news);
            let arrival = Arrival::from_origin(&news, asked, self.clock.now());
            let mut renewed = due.stored.head.refreshed(&due.request, news, arrival);
            inherit(&mut renewed, None, Some(&due.stored), &due.request);
            self.renew(&due.stored, renewed, &due.request, mark).await;
        }
        drop(replies);
        if let Some(since) = call.cursor {
            self.follow(root, &since, answer).await;
        }
        left
    }

    async fn follow(self: &Arc<Self>, root: &str, since: &str, answer: Answer) {
        let at_origin = |change: Purge| match change.scope() {
            Scope::Tag => Some(change),
            _ if !change.text().starts_with('/') => None,
            scope => Some(
                Purge::new(scope, &[root, change.text()].concat()).ok()?.soft(change.is_soft()),
            ),
        };
        let unknown = anything().filter(|_| answer.reset && !since.is_empty());
        let purges: Vec<_> =
            answer.changes.into_iter().chain(unknown).filter_map(at_origin).collect();
        if !purges.is_empty() {
            self.purge(purges).await;
        }
        self.origins.with(root, |origin| {
            let next = answer.cursor.unwrap_or_else(|| since.into());
            origin.followed.take_if(|_| answer.more && next != since);
            origin.cursor = next;
        });
    }

    async fn post(&self, endpoint: &Key, call: &Call) -> Option<Answer> {
        let json = [(header::CONTENT_TYPE, HeaderValue::from_static("application/json"))];
        let input = serde_json::to_vec(call).ok()?.into();
        let request = Request::post(endpoint, HeaderMap::from_iter(json), input, Rules::default());
        let reply = self.gateway.send(&request).await.ok()?;
        let (mut body, mut text) = (reply.body.into_stream(), Vec::new());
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
}

fn conditional_get(Due { stored, request, .. }: &Due) -> Get {
    let mut headers = request.headers.clone();
    stored.head.add_conditions(&mut headers);
    let path = request.key.url()[request.key.root().len()..].into();
    Get { path, headers: Headers::new(&headers) }
}
