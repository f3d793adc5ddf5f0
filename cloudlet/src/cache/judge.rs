//! The first half of a fill: gets a reply, and judges what it means and whom it may answer.

use std::{ops::Range, sync::Arc};

use cloudlet_http::validators::CONDITIONS;
use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::{
    Role,
    fill::{Outcome, Running, Shared, Verdict},
    lookup::Need,
    pump::Supply,
    renew::inherit,
    respond::Shape,
    search::Search,
};
use crate::{
    Reply, Source,
    consistency::{Arrival, Head, StoreOutcome, purge::PurgeStatus},
    store::{Entry, Stored},
    types::{Claim, Forward, Rank, StaleReason},
};

impl Running {
    pub(super) async fn run(mut self, need: Need, ask_peers: bool) {
        // Another fill may have finished between the lookup that missed and the start of this one.
        if let Some(Stored { head, entry, .. }) = self.stored_meanwhile().await {
            return self.share_without_body(head, entry, Source::Local, Forward::Fetched);
        }
        let (cache, fill) = (self.cache.clone(), self.fill.clone());
        if let Some((head, span)) = self.spread_gap(&need) {
            let (body, source, rank) =
                (cache.striped(&fill, &head, &span), Source::Peer, Rank::Secondary);
            let supply =
                Supply { body, source, is_from_origin: false, rank, if_stored: Forward::Stored };
            return self.pump(head, span, supply).await;
        }
        let asked = cache.clock.now();
        let request = fill.request.upstream(self.upstream_headers(&need));
        let search = Search { cache: &cache, fill: &fill, need: &need, request, tried: Vec::new() };
        let reply = match search.run(ask_peers).await {
            Ok(reply) => reply,
            Err(verdict) => {
                if let Verdict::Failed(error) = &verdict {
                    cache.origins.note(&fill.request, Err(error));
                    cache.fates.note(fill.request.key.hash(), StoreOutcome::Failed);
                }
                return self.announce(verdict);
            }
        };
        cache.origins.note(&fill.request, Ok(&reply));
        let at = cache.clock.now();
        let arrival = match reply.age {
            Some(age) => Arrival { at, age },
            None => Arrival::from_origin(&reply.headers, asked, at),
        };
        match (reply.status, need.to_validate(), &need.version) {
            (StatusCode::NOT_MODIFIED, Some(stale), _)
                if stale.head.validators.are_confirmed_by(&reply.headers) =>
            {
                self.refresh(stale.clone(), reply, arrival).await;
            }
            // The sender has an older version, or one too short for the slices that are missing.
            (StatusCode::NOT_MODIFIED, Some(Stored { head, .. }), _)
            | (StatusCode::RANGE_NOT_SATISFIABLE, _, Some(head)) => self.start_over(head).await,
            _ => self.receive(need, reply, arrival).await,
        }
    }

    /// What `need` lacks of an object whose slices are with their keepers, if it is such a one.
    fn spread_gap(&self, need: &Need) -> Option<(Arc<Head>, Range<u64>)> {
        let head = self.cache.spread_version(need, self.fill.role)?.clone();
        let length = head.length?;
        Some((head, need.range.map_or(Some(0..length), |range| range.within(length))?))
    }

    async fn stored_meanwhile(&self) -> Option<Stored> {
        let stored = self.cache.store.find(&self.fill.request).await?;
        let length = stored.head.length?;
        let span = self.fill.range.map_or(Some(0..length), |range| range.within(length))?;
        let fresh = stored.is_fresh(&self.fill.request, self.cache.clock.now());
        (fresh && stored.entry.first_gap(&span).is_none()).then_some(stored)
    }

    /// The client's headers, with the fill's own range and conditions in place of the client's.
    fn upstream_headers(&self, need: &Need) -> HeaderMap {
        let mut headers = self.fill.request.headers.clone();
        // A peer's conditions are about its stale copy. A home that has none passes them on, since
        // a 304 costs the site less than the body.
        let relays =
            self.fill.role == Role::Home && need.to_validate().is_none() && need.version.is_none();
        for name in CONDITIONS {
            if !relays || name == header::RANGE {
                headers.remove(name);
            }
        }
        if let Some(stale) = need.to_validate() {
            stale.head.add_conditions(&mut headers);
        }
        if let Some(Ok(range)) = need.range.map(|range| HeaderValue::try_from(range.to_string())) {
            headers.insert(header::RANGE, range);
        }
        headers
    }

    async fn refresh(&self, stale: Stored, reply: Reply, arrival: Arrival) {
        // After a purge the body may be gone, so even those who came before it look again.
        if self.is_void(&stale.head) {
            return self.announce(Verdict::Again);
        }
        let request = &self.fill.request;
        let mut renewed = stale.head.refreshed(request, reply.headers, arrival);
        inherit(&mut renewed, reply.history, Some(&stale), request);
        if reply.age.is_none() && stale.purge_status == PurgeStatus::Clear {
            self.share_news(&stale.head, &renewed).await;
        }
        let renewed = self.cache.renew(&stale, renewed, request, self.fill.mark()).await;
        self.share_without_body(renewed, stale.entry, reply.source, Forward::Validated);
    }

    fn share_without_body(
        &self,
        head: Arc<Head>,
        entry: Arc<Entry>,
        source: Source,
        forward: Forward,
    ) {
        self.cache.store.note_visit(entry.candidate(), &self.fill.request);
        self.fill.window.finish(Ok(()));
        self.announce(Verdict::Shared(Shared {
            head,
            copy: entry.candidate(),
            entry: Some(entry),
            span: 0..0,
            source,
            is_from_origin: source != Source::Peer,
            forward,
        }));
    }

    async fn receive(&mut self, need: Need, reply: Reply, arrival: Arrival) {
        let (cache, request) = (self.cache.clone(), self.fill.request.clone());
        let Reply { status, headers, body, source, rank, history, age, .. } = reply;
        let Some((mut head, span)) = Head::of_reply(&request, status, headers, arrival) else {
            return self.hand_over(Outcome::Unusable, Verdict::Released);
        };
        let same_version =
            need.version.as_ref().filter(|v| v.is_same_version(&head)).map(|v| v.history);
        inherit(&mut head, history.or(same_version), need.stale.as_ref(), &request);

        // Only a reply that has come through a peer has had its age worked out.
        let trusted = need.stale.as_ref().filter(|stale| stale.purge_status == PurgeStatus::Clear);
        if let Some(earlier) = trusted.map(|stale| &stale.head).or(need.version.as_ref())
            && age.is_none()
        {
            self.share_news(earlier, &head).await;
        }

        // These say nothing about the object itself, only about this request or this moment.
        let beside_the_point = matches!(status.as_u16(), 304 | 412 | 416);
        let lacks_credentials = matches!(status.as_u16(), 401 | 403) && request.is_refresh();
        let is_passing = status.is_server_error() || status == 429 || lacks_credentials;
        // An error that could be stored must not displace the copy that may stand in for it.
        let is_outranked = StaleReason::of_status(status).zip(need.stale.as_ref()).is_some_and(
            |(reason, stale)| {
                request.is_refresh() || stale.may_serve_stale(reason, &request, arrival.at)
            },
        );
        let storable = head.is_storable(&request) && !is_outranked && !lacks_credentials;
        let if_stored = if need.stale.is_some() { Forward::Replaced } else { Forward::Stored };
        if storable || !(beside_the_point || is_passing) {
            cache.fills.set_uncacheable(&request, !storable);
            if let Some(stale) =
                need.stale.filter(|stale| !(storable && stale.head.is_same_version(&head)))
            {
                cache.store.remove(&stale.entry);
            }
        }
        if storable {
            // Whoever asks a node to keep an object relies on that copy, and not on the sender's.
            let rank = if request.claim == Claim::Earned { rank } else { Rank::Primary };
            let head = Arc::new(head);
            let body = match source {
                Source::Peer => cache.striped_or(body, &self.fill, &head, &span),
                _ => body.into_stream(),
            };
            let supply = Supply { body, source, is_from_origin: age.is_none(), rank, if_stored };
            return self.pump(head, span, supply).await;
        }

        if !beside_the_point {
            cache.fates.note(request.key.hash(), StoreOutcome::of_unstorable(&head, &request));
        }
        let shape = Shape::of(&head, &request);
        // Had the origin seen the client's `If-Range`, it might have sent the whole object instead.
        let misled = status == 416 && request.headers.contains_key(header::IF_RANGE);
        let own = if shape.lies_within(&span) && !misled {
            let body = shape.cut(body.into_stream(), span.start);
            let reply = shape.reply(&head, body, source, arrival.at);
            Outcome::Own(Box::new(Reply { forward: Forward::Unstorable, ..reply }))
        } else {
            Outcome::Unusable
        };
        self.hand_over(own, if beside_the_point { Verdict::Again } else { Verdict::Released });
    }

    /// Drops what is stored of a version that has proved outdated, and has the waiters start over.
    async fn start_over(&self, outdated: &Head) {
        let found = self.cache.store.find(&self.fill.request).await;
        if let Some(stored) =
            found.filter(|stored| stored.head.has_validators_of(&outdated.headers))
        {
            self.cache.store.remove(&stored.entry);
        }
        self.announce(Verdict::Again);
    }
}
