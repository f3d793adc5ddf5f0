//! Fetches the slices of a large object from several peers at once.

use std::{ops::Range, sync::Arc};

use bytes::{Bytes, BytesMut};
use cloudlet_http::{range::parse_content_range, validators::CONDITIONS};
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream::FuturesOrdered};
use http::{HeaderValue, StatusCode, header};
use tokio_util::task::AbortOnDropHandle;

use super::ReadPath;
use crate::{
    Answer, Ask, ByteRange, ByteStream, Error, NodeName, Reply, Request, Source,
    consistency::{Digests, Head, purge::Mark},
    fill::{Fill, Incoming, Role},
    lanes::Lanes,
    limits::with_guard,
    types::{SLICE, slices_of},
};

/// A shorter body is not worth the further requests.
const LEAST_SLICES: u64 = 4;
const AT_ONCE: usize = 12;

pub(super) struct Stripes {
    path: Arc<ReadPath>,
    request: Request,
    head: Arc<Head>,
    mark: Mark,
    /// Each slice is with its keeper, rather than all with every holder.
    is_spread: bool,
    lanes: Lanes,
}

impl Stripes {
    /// Whether a body that one peer has begun to send is better had from all its holders.
    pub(super) fn are_faster(path: &ReadPath, fill: &Fill, incoming: &Incoming) -> bool {
        let Incoming { head, span, source, .. } = incoming;
        *source == Source::Peer
            && head.is_resumable()
            // A digest can be checked, and blamed on a peer, only if one peer sends all of the body.
            && Digests::of(head.status, &head.headers).is_none()
            && span.end - span.start >= LEAST_SLICES * SLICE
            && path.upstream.site.leads(fill.request.key.hash()).likely.len() > 1
            && path.fills.memory.has_spare(LEAST_SLICES * SLICE)
    }

    /// The bytes of `span`. It fails as a peer's body does, if a slice is not to be had.
    pub(super) fn fetch(
        path: &Arc<ReadPath>,
        fill: &Fill,
        head: &Arc<Head>,
        span: &Range<u64>,
    ) -> ByteStream {
        let mut headers = fill.request.headers.clone();
        for name in CONDITIONS.into_iter().chain([header::CACHE_CONTROL, header::PRAGMA]) {
            headers.remove(name);
        }
        let is_spread = path.upstream.site.may_be_spread(head);
        if is_spread {
            fill.begin_asking_keepers();
        }
        let stripes = Arc::new(Self {
            path: path.clone(),
            request: Request { interims: None, ..fill.request_with(headers) },
            head: head.clone(),
            mark: fill.mark(),
            is_spread,
            lanes: Lanes::default(),
        });
        let Range { start, end } = *span;
        let spans = slices_of(span).map(move |it| start.max(it * SLICE)..end.min((it + 1) * SLICE));
        stripes.in_order(spans)
    }

    fn in_order(
        self: Arc<Self>,
        spans: impl Iterator<Item = Range<u64>> + Send + 'static,
    ) -> ByteStream {
        // A keeper may have to fetch its slice, so those are asked for only as the reader goes on.
        let first_at_once = if self.is_spread { 1 } else { AT_ONCE };
        // Tasks, so that a slow reader does not leave peers' replies half read.
        let memory = self.path.fills.memory.clone();
        let start = move |span, charge| {
            let slice = self.clone().slice(span).map(|slice| Some(with_guard(slice?, charge)));
            AbortOnDropHandle::new(tokio::spawn(slice))
        };
        let slices = async_stream::stream! {
            let mut spans = spans.peekable();
            let mut under_way = FuturesOrdered::new();
            for at_once in first_at_once.. {
                while under_way.len() < at_once.min(AT_ONCE) && spans.peek().is_some() {
                    let charge = match memory.spare(SLICE) {
                        Some(spare) => spare,
                        None if under_way.is_empty() => memory.reserve(SLICE).await,
                        None => break,
                    };
                    under_way.extend(spans.next().map(|span| start(span, charge)));
                }
                let Some(slice) = under_way.next().await else { break };
                yield slice.ok().flatten().ok_or_else(|| Error::Peer("no peer has the next slice".into()));
            }
        };
        slices.boxed()
    }

    /// The bytes of `span`, which lies in one slice.
    async fn slice(self: Arc<Self>, span: Range<u64>) -> Option<Bytes> {
        if let Some(slice) = self.path.local.read(&self.request, &self.head, &span).await {
            return Some(slice);
        }
        let range = ByteRange::Between(span.start, span.end - 1).to_string();
        let mut headers = self.request.headers.clone();
        headers.insert(header::RANGE, HeaderValue::try_from(range).ok()?);
        // The object has had its request counted, and its slices are no further ones.
        let request = Request { asker: None, ..self.request.upstream(headers) };

        let site = &self.path.upstream.site;
        let key = request.key.hash();
        let copy = async |peer: NodeName| self.ask(&peer, Ask::Copy, &request, &span).await;
        if !self.is_spread {
            return self.lanes.run(&mut site.leads(key).likely, &copy).await;
        }
        let keepers = || site.keepers_of(key, span.start / SLICE);
        let is_peer = |keeper: &&NodeName| **keeper != site.me().name;
        for keeper in keepers().iter().filter(is_peer) {
            if let Some(slice) = self.lanes.run(&mut vec![keeper.clone()], &copy).await {
                return Some(slice);
            }
        }
        // Nobody has it, so its keeper fetches it from the origin. The first may just have proved dead.
        match keepers().first().filter(is_peer) {
            Some(keeper) => self.ask(keeper, Ask::Fetch, &request, &span).await,
            None => {
                let reply = self.path.read_shared(&Arc::new(request), Role::Home).await.ok()??;
                self.read(reply, &span).await
            }
        }
    }

    async fn ask(
        &self,
        peer: &NodeName,
        ask: Ask,
        request: &Request,
        span: &Range<u64>,
    ) -> Option<Bytes> {
        match self.path.upstream.site.ask(peer, ask, request, self.mark).await.ok()? {
            Answer::Reply(reply) => self.read(reply, span).await,
            _ => None,
        }
    }

    /// The body of `reply`, if it is `span` of this very version.
    async fn read(&self, reply: Reply, span: &Range<u64>) -> Option<Bytes> {
        let len = span.end - span.start;
        let same = |name| reply.headers.get(&name) == self.head.headers.get(&name);
        let range = reply.headers.get(header::CONTENT_RANGE).and_then(parse_content_range);
        let is_ours = reply.status == StatusCode::PARTIAL_CONTENT
            && self.head.has_validators_of(&reply.headers)
            && same(header::CONTENT_ENCODING)
            && range == Some(span.clone()).zip(self.head.length);
        let mut body = is_ours.then_some(reply)?.body.into_stream();
        let mut slice = BytesMut::with_capacity(len as usize);
        while slice.len() as u64 <= len
            && let Some(bytes) = body.try_next().await.ok()?
        {
            slice.extend_from_slice(&bytes);
        }
        (slice.len() as u64 == len).then(|| slice.freeze())
    }
}
