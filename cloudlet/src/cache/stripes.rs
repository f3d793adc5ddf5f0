//! Fetches the slices of a large object from several peers at once.

use std::{
    ops::Range,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use bytes::{Bytes, BytesMut};
use cloudlet_http::validators::CONDITIONS;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderValue, StatusCode, header};
use tokio_util::task::AbortOnDropHandle;

use super::{Cache, Role, fill::Fill};
use crate::{
    Answer, Ask, Body, ByteRange, ByteStream, Error, NodeName, Reply, Request,
    consistency::{Digests, Head, purge::Mark},
    lanes::Lanes,
    types::{SLICE, slices_of},
};

/// A shorter body is not worth the further requests.
const LEAST_SLICES: u64 = 4;
const AT_ONCE: usize = 12;

struct Stripes {
    cache: Arc<Cache>,
    request: Request,
    head: Arc<Head>,
    mark: Mark,
    is_spread: bool,
    lanes: Lanes,
}

impl Cache {
    /// The body for a peer's reply that brings `span` of an object: from all its holders, if it has several.
    pub(super) fn striped_or(
        self: &Arc<Self>,
        body: Body,
        fill: &Fill,
        head: &Arc<Head>,
        span: &Range<u64>,
    ) -> ByteStream {
        // A digest can be checked, and blamed on a peer, only if one peer sends all of the body.
        let is_long = head.is_resumable()
            && Digests::of(head.status, &head.headers).is_none()
            && span.start.is_multiple_of(SLICE)
            && span.end - span.start >= LEAST_SLICES * SLICE;
        let holders =
            || self.discovery.leads(fill.request.key.hash(), &self.peers.reachable()).likely.len();
        if is_long && holders() > 1 { self.striped(fill, head, span) } else { body.into_stream() }
    }

    /// The whole slices that `span` touches. It fails as a peer's body does, if one is not to be had.
    pub(super) fn striped(
        self: &Arc<Self>,
        fill: &Fill,
        head: &Arc<Head>,
        span: &Range<u64>,
    ) -> ByteStream {
        let mut headers = fill.request.headers.clone();
        CONDITIONS
            .iter()
            .chain([&header::CACHE_CONTROL, &header::PRAGMA])
            .for_each(|name| _ = headers.remove(name));
        let request = Request::get(fill.request.key.clone(), headers, fill.request.rules);
        let is_spread = self.may_be_spread(head);
        fill.asks_keepers.store(is_spread, SeqCst);
        let stripes = Stripes {
            cache: self.clone(),
            request,
            head: head.clone(),
            mark: fill.mark(),
            is_spread,
            lanes: Lanes::default(),
        };
        let stripes = Arc::new(stripes);
        // Tasks, so that a slow reader does not leave peers' replies half read.
        let tasks = slices_of(span)
            .map(move |number| AbortOnDropHandle::new(tokio::spawn(stripes.clone().slice(number))));
        let missing = || Error::Peer("no peer has the next slice".into());
        stream::iter(tasks)
            .buffered(AT_ONCE)
            .map(move |slice| slice.ok().flatten().ok_or_else(missing))
            .boxed()
    }
}

impl Stripes {
    async fn slice(self: Arc<Self>, number: u64) -> Option<Bytes> {
        let (cache, key) = (&self.cache, self.request.key.hash());
        if let Some(stored) = cache.store.find_version(&self.request, &self.head).await
            && let Some(slice) = stored.entry.slice(number).await
        {
            return Some(slice);
        }
        let (start, mut headers) = (number * SLICE, self.request.headers.clone());
        let range = ByteRange::Between(start, start + SLICE - 1).to_string();
        headers.insert(header::RANGE, HeaderValue::try_from(range).ok()?);
        // The object has had its request counted, and its slices are no further ones.
        let request = Request { asker: None, ..self.request.upstream(headers) };
        let len = (self.head.length? - start).min(SLICE);

        let leads = cache.discovery.leads(key, &cache.peers.reachable());
        let copy = async |peer: NodeName| self.ask(&peer, Ask::Copy, &request, len).await;
        if !self.is_spread {
            return self.lanes.run(&mut { leads.likely }, &copy).await;
        }
        let keepers = cache.keepers_of(key, number);
        for keeper in keepers.iter().filter(|&keeper| *keeper != cache.me.name) {
            if let Some(slice) = self.lanes.run(&mut vec![keeper.clone()], &copy).await {
                return Some(slice);
            }
        }
        match keepers.first().filter(|&keeper| *keeper != cache.me.name) {
            Some(keeper) => self.ask(keeper, Ask::Fetch, &request, len).await,
            None => {
                self.read(cache.read_shared(&Arc::new(request), Role::Home).await.ok()??, len).await
            }
        }
    }

    async fn ask(&self, peer: &NodeName, ask: Ask, request: &Request, len: u64) -> Option<Bytes> {
        match self.cache.ask(peer, ask, request, self.mark).await.ok()? {
            Answer::Reply(reply) => self.read(reply, len).await,
            _ => None,
        }
    }

    async fn read(&self, reply: Reply, len: u64) -> Option<Bytes> {
        let same = |name| reply.headers.get(&name) == self.head.headers.get(&name);
        let range = reply
            .headers
            .get(header::CONTENT_RANGE)
            .and_then(cloudlet_http::range::parse_content_range);
        let is_ours = reply.status == StatusCode::PARTIAL_CONTENT
            && self.head.has_validators_of(&reply.headers)
            && same(header::CONTENT_ENCODING)
            && range.map(|(_, length)| length) == self.head.length;
        let (mut body, mut slice) =
            (is_ours.then_some(reply)?.body.into_stream(), BytesMut::with_capacity(len as usize));
        while slice.len() as u64 <= len
            && let Some(bytes) = body.try_next().await.ok()?
        {
            slice.extend_from_slice(&bytes);
        }
        (slice.len() as u64 == len).then(|| slice.freeze())
    }
}
