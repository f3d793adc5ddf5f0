//! Pointers to child sites that hold what this node, their parent, does not.
//!
//! The placement keeps what is small or popular. For the rest a pointer costs next to nothing, and
//! lets one child's copy answer another without the slow link.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, TryStreamExt};
use http::{HeaderName, HeaderValue, StatusCode, header};

use super::Cache;
use crate::{
    Body, Error, Key, Reply, Request, Rules, Source,
    consistency::{
        Head,
        purge::{Mark, PurgeStatus},
    },
    types::KeyHash,
};

/// In a child's request: the URL at which that child will have the object.
pub const HOLDER: HeaderName = HeaderName::from_static("cloudlet-holder");

/// How long a child may take to begin its reply.
const PATIENCE: Duration = Duration::from_secs(1);

/// What the pointers may take of memory.
const MAX_BYTES: u64 = 16 << 20;

pub(super) struct Paths(moka::sync::Cache<KeyHash, Path>);

#[derive(Clone)]
struct Path {
    holder: Key,
    /// The version that the child was sent, and the purges that it heeds.
    head: Arc<Head>,
    mark: Mark,
}

impl Paths {
    pub(super) fn new() -> Self {
        let weigh = |_: &KeyHash, path: &Path| {
            let headers: usize = path
                .head
                .headers
                .iter()
                .map(|(name, value)| 96 + name.as_str().len() + value.len())
                .sum();
            (512 + 2 * path.holder.url().len() + headers) as u32
        };
        Self(
            moka::sync::Cache::builder()
                .max_capacity(MAX_BYTES)
                .eviction_policy(moka::policy::EvictionPolicy::lru())
                .weigher(weigh)
                .build(),
        )
    }

    /// Only a strong validator can show later that the child still has this version.
    pub(super) fn note(&self, request: &Request, head: &Arc<Head>, mark: Mark) {
        if let Some(Ok(holder)) = request.headers.get(HOLDER).map(HeaderValue::to_str)
            && head.is_resumable()
            && !head.is_computed
        {
            self.0.insert(
                request.key.hash(),
                Path { holder: Key::new(holder), head: head.clone(), mark },
            );
        }
    }
}

impl Cache {
    /// A child's copy, if it is of the version that this node would serve had it kept one.
    pub(super) async fn follow_path(&self, request: &Request) -> Option<Reply> {
        let (key, mut headers) = (request.key.hash(), request.headers.clone());
        let Path { holder, head, mark } = self.paths.0.get(&key)?;
        let is_asking_itself = headers.remove(HOLDER).is_some_and(|asker| asker == holder.url());
        let purge_status = self.purges.judge(&head, mark).max(self.purges.under_lease(
            &head,
            &request.rules,
            self.clock.now(),
        ));
        let is_current = purge_status == PurgeStatus::Clear
            && head.suits(request)
            && head.is_fresh(request, self.clock.now());
        // Another site is not shown a client's credentials.
        if is_asking_itself || !is_current || request.names_a_user() || request.rules.is_restricted
        {
            return None;
        }
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("only-if-cached"));
        let ask = Request::get(holder, headers, Rules::default());
        let reply =
            tokio::time::timeout(PATIENCE, self.gateway.send(&ask)).await.ok().and_then(Result::ok);
        let Some(mut reply) = reply.filter(|reply| is_of_version(reply, &head)) else {
            self.paths.0.invalidate(&key);
            return None;
        };
        // The headers are the origin's own, and not the child's word for them.
        let of_the_part = [header::CONTENT_LENGTH, header::CONTENT_RANGE]
            .map(|name| Some((name.clone(), reply.headers.remove(name)?)));
        reply.headers = head.headers.clone();
        for (name, value) in of_the_part.into_iter().flatten() {
            reply.headers.insert(name, value);
        }
        (reply.source, reply.age) = (Source::Peer, Some(head.age(self.clock.now())));
        // Should its body fail, the next try goes to the origin.
        let (paths, reply) = (self.paths.0.clone(), reply.checked());
        let body = reply.body.into_stream().map_err(move |error| {
            paths.invalidate(&key);
            if error == Error::Corrupt { error } else { Error::Peer(error.to_string().into()) }
        });
        Some(Reply { body: Body::Stream(body.boxed()), ..reply })
    }
}

fn is_of_version(reply: &Reply, head: &Head) -> bool {
    let text = |name| reply.headers.get(name)?.to_str().ok();
    let length = match reply.status {
        StatusCode::OK => text(header::CONTENT_LENGTH),
        StatusCode::PARTIAL_CONTENT => {
            text(header::CONTENT_RANGE).and_then(|range| range.rsplit('/').next())
        }
        _ => None,
    };
    length.and_then(|length| length.parse().ok()) == head.length
        && head.has_validators_of(&reply.headers)
}
