//! Makes replies of what this node has: a fresh copy, a stale one, or one that a fill is bringing.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use cloudlet_http::Variant;
use futures_util::{StreamExt, stream};
use http::{HeaderValue, header};

use super::{ReadPath, ahead::ReadAhead, reader::Reader};
use crate::{
    Body, Clock, Reply, Request, Source,
    consistency::{Head, Watchlist, purge::PurgeStatus, with_digest_check},
    differences::Dictionaries,
    fill::{Need, Role, Shape, Shared, Waiter},
    store::{Store, Stored},
    types::{Forward, StaleReason, slices_of},
    upstream::{OriginTable, Site},
};

pub(super) enum Lookup {
    Hit(Reply),
    Miss(Need),
}

/// Its methods take the read `path` for the body's [`Reader`], which goes back there if bytes are
/// missing by the time that the client wants it.
pub(crate) struct LocalCopies {
    pub(super) store: Arc<Store>,
    site: Arc<Site>,
    origins: Arc<OriginTable>,
    watchlist: Arc<Watchlist>,
    pub(super) dictionaries: Arc<Dictionaries>,
    ahead: ReadAhead,
    clock: Clock,
}

impl LocalCopies {
    pub(crate) fn new(
        store: Arc<Store>,
        site: Arc<Site>,
        origins: Arc<OriginTable>,
        watchlist: Arc<Watchlist>,
        dictionaries: Arc<Dictionaries>,
        clock: Clock,
    ) -> Self {
        Self {
            ahead: ReadAhead::new(store.clone()),
            store,
            site,
            origins,
            watchlist,
            dictionaries,
            clock,
        }
    }

    /// The copy that suits `request`, fresh or not.
    pub(super) async fn find(&self, request: &Request) -> Option<Stored> {
        self.store.find(request).await
    }

    /// What the origin has varied on for this URL, if a copy is here to tell.
    pub(super) async fn any_variant(&self, request: &Request) -> Option<Variant> {
        self.store.any_variant(request.key.hash()).await
    }

    /// Bytes of one slice of the version that `head` describes, if they are here.
    pub(super) async fn read(
        &self,
        request: &Request,
        head: &Head,
        span: &Range<u64>,
    ) -> Option<Bytes> {
        self.store.find_version(request, head).await?.entry.read(span).await
    }

    /// Answers from a fresh copy, or works out what must be fetched.
    pub(super) async fn lookup(
        &self,
        path: &Arc<ReadPath>,
        request: &Request,
        role: Role,
    ) -> Lookup {
        let cold = || Lookup::Miss(Need::cold(request));
        if request.has_origin_condition() || request.is_never_cached() || request.needs_check() {
            return cold();
        }
        // A copy without a length is still arriving.
        let found = self.store.find(request).await.filter(|found| found.head.length.is_some());
        let Some(stored) = found else { return cold() };

        let now = self.clock.now();
        let head = &stored.head;
        let shape = Shape::of(head, request);
        // One look tells whether it is a hit, and whether there is anything to fetch ahead.
        let reach = ReadAhead::reach(request, &shape.span, head.length.unwrap_or_default());
        let near_gap = stored.entry.first_gap(&reach);
        let gap = near_gap.clone().filter(|gap| gap.start < shape.span.end);
        if gap.is_some() && !head.is_resumable() {
            return cold();
        }
        // The reply for a gap validates the copy too. After a 304, the gap could prove impossible
        // to fill when the client already has the head.
        let fills_a_gap = || {
            gap.is_some()
                && !self.site.may_be_spread(head)
                && !path.fills.table.has_fill(request.key.hash())
        };
        if !stored.is_fresh(request, now) && !fills_a_gap() {
            return Lookup::Miss(Need::stale(request, stored));
        }
        let lacks = |gap| Lookup::Miss(Need::gap(head, stored.entry.mark(), gap));
        let role = match gap {
            None => role,
            Some(gap) if !self.site.may_be_spread(head) => {
                let next = Need::next_gap(head, &stored.entry, shape.span.start, &shape.span);
                return lacks(next.unwrap_or(gap.start..shape.span.end));
            }
            // A peer gets the head of a spread object, and asks the keepers for the slices itself.
            Some(_) if role != Role::Client && slices_of(&shape.span).count() > 1 => Role::Holder,
            Some(gap) => return lacks(gap.start..shape.span.end),
        };
        let Some(body) = stored_body(path, request, role, &stored, &shape).await else {
            return cold();
        };
        self.note_read(&stored, request);
        if near_gap.is_some() {
            self.ahead.follow(path, request, role, (head, &stored.entry), &shape.span);
        }
        let slot = Some(stored.entry.slot);
        Lookup::Hit(Reply { slot, ..shape.reply(head, request, body, Source::Local, now) })
    }

    /// Answers from `stale`, if it has all that is asked for and may be served for this `reason`.
    pub(super) async fn stale_reply(
        &self,
        path: &Arc<ReadPath>,
        request: &Request,
        stale: &Stored,
        reason: StaleReason,
    ) -> Option<Reply> {
        let now = self.clock.now();
        let shape = Shape::of(&stale.head, request);
        if stale.head.length.is_none()
            || !stale.may_serve_stale(reason, request, now)
            || stale.entry.first_gap(&shape.span).is_some()
            || request.has_origin_condition()
        {
            return None;
        }
        let body = stored_body(path, request, Role::Holder, stale, &shape).await?;
        self.note_read(stale, request);
        let overdue = stale.head.overdue(request, now).as_secs();
        let forward = Forward::Stale(reason, overdue.try_into().unwrap_or(u32::MAX));
        let mut reply = shape.reply(&stale.head, request, body, Source::Stale, now);
        // By its own headers, a copy that a purge has outdated would look fresh downstream.
        if stale.purge_status != PurgeStatus::Clear {
            reply.headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
            reply.headers.remove(header::CDN_CACHE_CONTROL);
        }
        Some(Reply { forward, ..reply })
    }

    /// Whether a fill has ended with a stored copy that turns out to be damaged. Once the head has
    /// been sent, it would be too late to find that the origin has another version by now.
    pub(super) async fn is_damaged(&self, shared: &Shared, request: &Request) -> bool {
        let Some(entry) = shared.entry.as_ref().filter(|_| shared.span.is_empty()) else {
            return false;
        };
        let span = Shape::of(&shared.head, request).span;
        slices_of(&span).count() == 1
            && entry.first_gap(&span).is_none()
            && entry.read(&span).await.is_none()
    }

    /// Answers from a fill. `None` if the fill brings only a part of what is asked for, and no
    /// validator could prove the rest to belong to it.
    pub(super) fn reply_from_fill(
        &self,
        path: &Arc<ReadPath>,
        request: &Arc<Request>,
        role: Role,
        shared: &Shared,
        waiter: Waiter,
    ) -> Option<Reply> {
        let Shared { head, entry, .. } = shared;
        let shape = Shape::of(head, request);
        let is_stored = entry.as_ref().is_some_and(|entry| entry.first_gap(&shape.span).is_none());
        if !(head.is_resumable() || is_stored || shape.lies_within(&shared.span)) {
            return None;
        }
        let (source, forward) = match waiter.arrived_on_joining() {
            _ if waiter.is_first() => (shared.source, shared.forward),
            Some(arrived) if shape.span.end <= arrived => (Source::Local, Forward::Collapsed),
            _ => (shared.source, Forward::Collapsed),
        };
        if !waiter.is_first() {
            self.store.note_visit(shared.copy, request);
        }
        if let Some(entry) = entry {
            self.ahead.follow(path, request, role, (head, entry), &shape.span);
        }
        let body = if shape.span.is_empty() {
            Body::Full(Bytes::new())
        } else {
            let reader = Reader::new(path, request.clone(), role, head, waiter.mark(), &shape.span);
            let body = reader.with(entry.clone(), Some(waiter.into_tap())).into_body();
            match shape.parts() {
                [_] => body,
                _ => shape.cut(body.into_stream(), shape.span.start),
            }
        };
        let slot = entry.as_ref().map(|entry| entry.slot);
        let reply =
            Reply { forward, slot, ..shape.reply(head, request, body, source, self.clock.now()) };
        // The fill checks a peer's body too, but only if it ends. A peer may break off a wrong one,
        // which the reader then completes from elsewhere.
        let is_checked =
            shared.needs_digest_check && role == Role::Client && !shape.span.is_empty();
        Some(if is_checked { with_digest_check(reply) } else { reply })
    }

    fn note_read(&self, stored: &Stored, request: &Request) {
        if request.asker.is_some() {
            self.store.note_visit(stored.entry.candidate(), request);
            let reads = stored.entry.count_read();
            self.watchlist.consider(stored.entry.slot, &stored.head, reads, request);
            // After a restart, only its copies tell the node of a batch endpoint and of dictionaries.
            if reads == 1 {
                self.origins.note_endpoint(request, &stored.head.headers);
                self.dictionaries.note(&stored.head);
            }
        }
    }
}

/// `None` if the body is in one slice, and that proves to be lost.
async fn stored_body(
    path: &Arc<ReadPath>,
    request: &Request,
    role: Role,
    Stored { head, entry, .. }: &Stored,
    shape: &Shape,
) -> Option<Body> {
    let read = |request: &Arc<Request>, span| {
        let reader = Reader::new(path, request.clone(), role, head, entry.mark(), span);
        reader.with(Some(entry.clone()), None).into_body()
    };
    let [span] = shape.parts() else {
        let request = Arc::new(request.clone());
        let parts: Vec<_> = shape.parts().iter().map(|part| read(&request, part)).collect();
        return Some(Body::Stream(stream::iter(parts).flat_map(Body::into_stream).boxed()));
    };
    if slices_of(span).count() <= 1 {
        let lent = path.fills.budget.lend(entry.read(span).await?, head.length);
        if lent.len() as u64 == span.end - span.start {
            return Some(Body::Full(lent));
        }
    }
    Some(read(&Arc::new(request.clone()), span))
}
