//! The work of a fill: gets a reply, judges it, and moves its body into the window and the store.

use std::{ops::Range, sync::Arc};

use futures_util::TryStreamExt;
use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::{
    Role,
    fill::{Outcome, Running, Shared, Verdict},
    lookup::Need,
    respond::Shape,
    search::Search,
};
use crate::{
    ByteStream, Error, Reply, Source,
    consistency::{Arrival, CONDITIONS, Head},
    message::Forward,
    range::{MAX_LENGTH, SLICE},
    store::{Entry, Stored},
};

impl Running {
    pub(super) async fn run(mut self, need: Need, ask_peers: bool) {
        // Another fill may have finished between the lookup that missed and the start of this one.
        if let Some(Stored { head, entry }) = self.stored_meanwhile().await {
            return self.share_without_body(head, entry, Source::Local, Forward::Fetched);
        }
        let (cache, fill) = (self.cache.clone(), self.fill.clone());
        let asked = cache.clock.now();
        let headers = self.upstream_headers(&need);
        let search = Search { cache: &cache, fill: &fill, need: &need, headers, tried: Vec::new() };
        let reply = match search.run(ask_peers).await {
            Ok(Some(reply)) => reply,
            Ok(None) => return self.announce(Verdict::Again),
            Err(error) => return self.announce(Verdict::Failed(error)),
        };
        let at = cache.clock.now();
        let arrival = match reply.age {
            Some(age) => Arrival { at, age },
            None => Arrival::from_origin(&reply.headers, asked, at),
        };
        match need.stale {
            Some(stale) if reply.status == StatusCode::NOT_MODIFIED => {
                self.refresh(stale, reply, arrival).await
            }
            stale => self.receive(stale, reply, arrival).await,
        }
    }

    async fn stored_meanwhile(&self) -> Option<Stored> {
        let stored = self.cache.store.find(&self.fill.request).await?;
        let length = stored.head.length?;
        let span = self.fill.range.map_or(Some(0..length), |range| range.within(length))?;
        let fresh = stored.head.is_fresh(&self.fill.request, self.cache.clock.now());
        (fresh && stored.entry.first_gap(&span).is_none()).then_some(stored)
    }

    /// The client's headers, with the fill's own range and conditions in place of the client's.
    fn upstream_headers(&self, need: &Need) -> HeaderMap {
        let mut headers = self.fill.request.headers.clone();
        // A peer's conditions are about its stale copy. A home that has none passes them on, since
        // a 304 costs the site less than the body.
        let relays = self.fill.role == Role::Home && need.stale.is_none() && need.version.is_none();
        for name in CONDITIONS {
            if !relays || name == header::RANGE {
                headers.remove(name);
            }
        }
        if let Some(stale) = &need.stale {
            stale.head.add_conditions(&mut headers);
        }
        if let Some(Ok(range)) = need.range.map(|range| HeaderValue::try_from(range.to_string())) {
            headers.insert(header::RANGE, range);
        }
        headers
    }

    async fn refresh(&self, Stored { head, entry }: Stored, reply: Reply, arrival: Arrival) {
        let (store, request) = (&self.cache.store, &self.fill.request);
        let renewed = Arc::new(head.refreshed(request, reply.headers, arrival));
        if renewed.is_storable(request) && renewed.variant == head.variant {
            store.set_head(&entry, &renewed).await;
            store.commit(&entry);
        } else {
            store.remove(&entry);
        }
        self.share_without_body(renewed, entry, reply.source, Forward::Validated);
    }

    fn share_without_body(
        &self,
        head: Arc<Head>,
        entry: Arc<Entry>,
        source: Source,
        forward: Forward,
    ) {
        self.fill.window.finish(Ok(()));
        self.announce(Verdict::Shared(Shared {
            head,
            entry: Some(entry),
            span: 0..0,
            source,
            forward,
        }));
    }

    async fn receive(&mut self, stale: Option<Stored>, reply: Reply, arrival: Arrival) {
        let (cache, fill) = (self.cache.clone(), self.fill.clone());
        let Reply { status, headers, body, source, .. } = reply;
        let Some((head, span)) = Head::of_reply(&fill.request, status, headers, arrival) else {
            return self.hand_over(Outcome::Unusable, Verdict::Released);
        };
        // These say nothing about the object itself, only about this request or this moment.
        let beside_the_point = matches!(status.as_u16(), 304 | 412 | 416);
        let storable = head.is_storable(&fill.request);
        if storable || !(beside_the_point || status.is_server_error() || status == 429) {
            cache.fills.set_uncacheable(&fill.request, !storable);
            if let Some(superseded) =
                stale.filter(|stale| !(storable && stale.head.is_same_version(&head)))
            {
                cache.store.remove(&superseded.entry);
            }
        }
        if !storable {
            let shape = Shape::of(&head, &fill.request);
            let own = if shape.lies_within(&span) {
                let body = shape.cut(body.into_stream(), span.start);
                let reply = shape.reply(&head, body, source, arrival.at);
                Outcome::Own(Box::new(Reply { forward: Forward::Unstorable, ..reply }))
            } else {
                Outcome::Unusable
            };
            return self
                .hand_over(own, if beside_the_point { Verdict::Again } else { Verdict::Released });
        }

        let head = Arc::new(head);
        let (entry, is_new) = self.entry_for(&head, &span).await.unzip();
        let forward = if entry.is_some() { Forward::Stored } else { Forward::Fetched };
        fill.window.begin(span.clone());
        self.announce(Verdict::Shared(Shared {
            head: head.clone(),
            entry: entry.clone(),
            span: span.clone(),
            source,
            forward,
        }));

        let copied = self.copy(body.into_stream(), &head, span, entry.as_deref()).await;
        if let Some(entry) = &entry {
            match copied {
                Ok(length) if head.length.is_none() => {
                    cache.store.set_head(entry, &Arc::new(head.with_length(length))).await;
                }
                Err(_) if is_new == Some(true) => cache.store.remove(entry),
                _ => {}
            }
            cache.store.commit(entry);
        }
        fill.window.finish(copied.map(drop));
    }

    /// The entry that takes the body, if the store has room, and whether it is a new one.
    async fn entry_for(&self, head: &Arc<Head>, span: &Range<u64>) -> Option<(Arc<Entry>, bool)> {
        let (store, request) = (&self.cache.store, &self.fill.request);
        if self.fill.is_void() {
            return None;
        }
        let same = |stored: &Stored| {
            stored.head.is_same_version(head) && stored.head.variant == head.variant
        };
        if let Some(Stored { entry, .. }) = store.find(request).await.filter(same) {
            store.set_head(&entry, head).await;
            store.reserve(&entry, span);
            return Some((entry, false));
        }
        let expected = if span.end == MAX_LENGTH { 0 } else { span.end - span.start };
        let entry = store.begin(request.key.hash(), head.clone(), expected).await?;
        // An invalidation either saw this entry and removed it, or had voided the fill by now.
        if self.fill.is_void() {
            store.remove(&entry);
            return None;
        }
        Some((entry, true))
    }

    /// Moves the body, and returns where it ended. A body that is being stored moves at the
    /// sender's pace, and any other at that of its readers.
    async fn copy(
        &self,
        mut body: ByteStream,
        head: &Head,
        span: Range<u64>,
        entry: Option<&Entry>,
    ) -> Result<u64, Error> {
        let (window, known) = (&self.fill.window, head.length.is_some());
        let (mut at, mut stored) = (span.start, entry.is_some());
        let mut seal = async |last: bool| {
            if !stored && !window.wait_for_readers().await {
                return Err(Error::Peer("nobody is left to read the body".into()));
            }
            let (offset, slice) = window.seal();
            let end = offset + slice.len() as u64;
            let complete = offset % SLICE == 0
                && (end.is_multiple_of(SLICE) || last || head.length == Some(end));
            stored = match entry {
                Some(entry) if complete => self.cache.store.add_slice(entry, offset, slice).await,
                _ => false,
            };
            Ok(())
        };
        while let Some(mut chunk) = body.try_next().await? {
            at += chunk.len() as u64;
            if at > span.end {
                return Err(Error::Origin("the body is longer than its headers say".into()));
            }
            while !chunk.is_empty() {
                if window.push(&mut chunk, known) {
                    seal(false).await?;
                }
            }
        }
        if known && at < span.end {
            return Err(Error::short_body());
        }
        if !known && at % SLICE != 0 {
            seal(true).await?;
        }
        Ok(at)
    }
}
