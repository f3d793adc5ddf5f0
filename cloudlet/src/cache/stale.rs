//! Answers from a copy that is no longer fresh, or without the origin: here, or at any peer.

use std::{pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use tokio::time::timeout;

use super::{Cache, Role, fill::Company, lookup::Need, respond::Shape};
use crate::{
    Answer, Ask, Body, Error, Reply, Request, Source,
    consistency::purge::PurgeStatus,
    store::Stored,
    types::{Forward, StaleReason},
};

/// Once an origin has timed out, a request that a stale copy can answer waits only this long for it.
const PATIENCE_IN_OUTAGE: Duration = Duration::from_secs(1);

impl Cache {
    /// A stale reply, if the origin or the client has said that it need not be validated first.
    pub(super) async fn stale_at_once(
        self: &Arc<Self>,
        request: &Request,
        need: Need,
    ) -> Option<Reply> {
        let stale = need.stale.as_ref()?;
        let Some(reply) = self.excused(request, Some(stale), StaleReason::Revalidating).await
        else {
            return self.excused(request, Some(stale), StaleReason::Accepted).await;
        };
        if !self.fills.is_under_way(request.key.hash()) && !request.directives.no_store {
            let company = stale.head.variant.clone().map_or(Company::Nobody, Company::Alike);
            let background = Request { asker: None, interims: None, ..request.clone() };
            // The fill goes on without its seat.
            _ = self.join_or_start(&Arc::new(background), Role::Client, need, &company);
        }
        Some(reply)
    }

    /// Reads, and if the origin fails, looks for a copy that may stand in for it.
    pub(super) async fn read_or_stale(
        self: &Arc<Self>,
        request: &Arc<Request>,
    ) -> Result<Reply, Error> {
        let (mut read, mut early) = (pin!(self.read(request)), None);
        if self.origins.is_silent(&request.key) {
            early = timeout(PATIENCE_IN_OUTAGE, &mut read).await.ok();
            if early.is_none()
                && let Some(reply) = self.stand_in(request, StaleReason::Disconnected).await
            {
                return Ok(reply);
            }
        }
        let result = match early {
            Some(result) => result,
            None => read.await,
        };
        let reason = match &result {
            Ok(reply) => StaleReason::of_status(reply.status),
            Err(
                Error::Unreachable(_) | Error::Origin(_) | Error::Timeout(_) | Error::CutOff(_),
            ) => Some(StaleReason::Disconnected),
            Err(_) => None,
        };
        let Some(reason) = reason else { return result };
        let Some(mut reply) = self.stand_in(request, reason).await else { return result };
        if let (Ok(error), Forward::Stale(_, overdue)) = (result, reply.forward) {
            reply.forward = Forward::Masked(error.status, overdue);
        }
        Ok(reply)
    }

    /// For `only-if-cached`: a peer's copy, or else 504 (RFC 9111, 5.2.1.7).
    pub(super) async fn stored_or_nothing(&self, request: &Request) -> Reply {
        self.borrow(request, Ask::Copy).await.unwrap_or_else(|| {
            let (status, body) = (StatusCode::GATEWAY_TIMEOUT, Body::Full(Bytes::new()));
            let reply = Reply::from_origin(status, HeaderMap::new(), body);
            Reply { source: Source::Local, forward: Forward::Withheld, ..reply }
        })
    }

    /// A reply from `stale`, if it has all that is asked for and `reason` holds for it.
    pub(super) async fn excused(
        self: &Arc<Self>,
        request: &Request,
        stale: Option<&Stored>,
        reason: StaleReason,
    ) -> Option<Reply> {
        let now = self.clock.now();
        let stale =
            stale.filter(|s| s.head.length.is_some() && s.may_serve_stale(reason, request, now))?;
        let shape = Shape::of(&stale.head, request);
        if stale.entry.first_gap(&shape.span).is_some() || request.has_origin_condition() {
            return None;
        }
        let body = self.stored_body(request, Role::Holder, stale, &shape.span).await?;
        self.note_read(stale, request);
        let overdue = stale.head.overdue(&request.rules, now).as_secs();
        let forward = Forward::Stale(reason, overdue.try_into().unwrap_or(u32::MAX));
        let mut reply = shape.reply(&stale.head, body, Source::Stale, now);
        // By its own headers, a copy that a purge has outdated would look fresh downstream.
        if stale.purge_status != PurgeStatus::Clear {
            reply.headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
            reply.headers.remove(header::CDN_CACHE_CONTROL);
        }
        Some(Reply { forward, ..reply })
    }

    async fn stand_in(self: &Arc<Self>, request: &Request, reason: StaleReason) -> Option<Reply> {
        let here = self.store.find(request).await;
        if let Some(reply) = self.excused(request, here.as_ref(), reason).await {
            return Some(reply);
        }
        self.borrow(request, Ask::Stale { origin_answered: reason == StaleReason::ServerError })
            .await
    }

    /// The first reply of any peer that may hold the key. It is passed on, and not stored.
    async fn borrow(&self, request: &Request, ask: Ask) -> Option<Reply> {
        let leads = self.discovery.leads(request.key.hash(), &self.peers.reachable());
        let (mark, mut answers) = (self.purges.mark(), FuturesUnordered::new());
        for peer in leads.likely.iter().chain(&leads.unknown) {
            answers.push(self.ask(peer, ask.clone(), request, mark));
        }
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(Answer::Reply(reply)) if request.head_only => {
                    return Some(Reply { body: Body::Full(Bytes::new()), ..reply });
                }
                Ok(Answer::Reply(reply)) => return Some(reply),
                _ => {}
            }
        }
        None
    }
}
