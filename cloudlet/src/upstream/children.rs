//! Pointers to child sites that hold what this node, their parent, does not.
//!
//! The placement keeps what is small or popular. For the rest a pointer costs next to nothing, and
//! lets one child's copy answer another child without crossing the backhaul.

use std::{sync::Arc, time::Duration};

use cloudlet_http::range::{content_length, parse_content_range};
use futures_util::{StreamExt, TryStreamExt};
use http::{HeaderName, HeaderValue, StatusCode, header};
use tokio::time::timeout;

use super::Gateway;
use crate::{
    Body, Clock, Error, Key, Reply, Request, Rules, Source,
    consistency::{
        Head,
        purge::{Mark, PurgeStatus, Purges},
        with_digest_check,
    },
    types::KeyHash,
};

/// In a child's request: the URL at which that child will have the object.
pub const HOLDER: HeaderName = HeaderName::from_static("cloudlet-holder");

/// How long a child may take to begin its reply.
const CHILD_TIMEOUT: Duration = Duration::from_secs(1);

/// What the pointers may take of memory.
const MAX_BYTES: u64 = 16 << 20;

pub(crate) struct ChildPointers {
    pointers: moka::sync::Cache<KeyHash, Pointer>,
    gateway: Gateway,
    purges: Arc<Purges>,
    clock: Clock,
}

#[derive(Clone)]
struct Pointer {
    holder: Key,
    /// The version that the child was sent.
    head: Arc<Head>,
    /// When the fetch of that version began.
    mark: Mark,
}

impl ChildPointers {
    pub(crate) fn new(gateway: Gateway, purges: Arc<Purges>, clock: Clock) -> Self {
        let pointers = moka::sync::Cache::builder()
            .max_capacity(MAX_BYTES)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .weigher(|_, pointer: &Pointer| pointer.memory())
            .build();
        Self { pointers, gateway, purges, clock }
    }

    /// Points to the child that `request` came from, if it came from one. Only a strong validator
    /// can show later that the child still has this version, and only a URL can be asked for.
    pub(crate) fn note(&self, request: &Request, head: &Arc<Head>, mark: Mark) {
        if let Some(Ok(holder)) = request.headers.get(HOLDER).map(HeaderValue::to_str)
            && head.is_resumable()
            && !(head.is_computed || head.is_checked)
            && request.key.partition().is_none()
        {
            let pointer = Pointer { holder: Key::new(holder), head: head.clone(), mark };
            self.pointers.insert(request.key.hash(), pointer);
        }
    }

    /// A child's copy, if it is of the version that this node would serve had it kept one.
    pub(crate) async fn fetch(&self, request: &Request) -> Option<Reply> {
        let key = request.key.hash();
        let Pointer { holder, head, .. } =
            self.pointers.get(&key).filter(|pointer| self.may_follow(pointer, request))?;
        let mut headers = request.headers.clone();
        headers.remove(HOLDER);
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("only-if-cached"));
        let ask = Request::get(holder, headers, Rules::default());
        let ask = ask.with_purpose(request.purpose).with_awaited(request.awaited());
        let reply = timeout(CHILD_TIMEOUT, self.gateway.send(&ask)).await.ok().and_then(Result::ok);
        let Some(reply) = reply.filter(|reply| is_of_version(reply, &head)) else {
            self.pointers.invalidate(&key);
            return None;
        };
        let reply = with_digest_check(self.under_own_head(reply, &head));
        // Should the body fail, the next try goes to the origin.
        let pointers = self.pointers.clone();
        let body = reply.body.into_stream().map_err(move |error| {
            pointers.invalidate(&key);
            if error == Error::Corrupt { error } else { Error::Peer(error.to_string().into()) }
        });
        Some(Reply { body: Body::Stream(body.boxed()), ..reply })
    }

    fn may_follow(&self, Pointer { holder, head, mark }: &Pointer, request: &Request) -> bool {
        let now = self.clock.now();
        let is_current = self.purges.judge_for(head, *mark, &request.rules, now)
            == PurgeStatus::Clear
            && head.suits(request)
            && head.is_fresh(request, now);
        let is_from_holder = request.headers.get(HOLDER).is_some_and(|url| url == holder.url());
        // Another site is not shown a client's credentials.
        let has_credentials = request.is_personal() || request.rules.is_restricted;
        is_current && !is_from_holder && !has_credentials
    }

    /// A child is trusted with the body alone. The headers are those that the origin sent here.
    fn under_own_head(&self, mut reply: Reply, head: &Head) -> Reply {
        let mut headers = head.headers.clone();
        for name in [header::CONTENT_LENGTH, header::CONTENT_RANGE] {
            if let Some(value) = reply.headers.remove(&name) {
                headers.insert(name, value);
            }
        }
        Reply { headers, source: Source::Peer, age: Some(head.age(self.clock.now())), ..reply }
    }
}

impl Pointer {
    fn memory(&self) -> u32 {
        let headers = self.head.headers.iter();
        let headers: usize =
            headers.map(|(name, value)| 96 + name.as_str().len() + value.len()).sum();
        (512 + 2 * self.holder.url().len() + headers) as u32
    }
}

fn is_of_version(reply: &Reply, head: &Head) -> bool {
    let length = match reply.status {
        StatusCode::OK => content_length(&reply.headers),
        StatusCode::PARTIAL_CONTENT => {
            let range = reply.headers.get(header::CONTENT_RANGE).and_then(parse_content_range);
            range.map(|(_, length)| length)
        }
        _ => None,
    };
    length == head.length && head.has_validators_of(&reply.headers)
}
