//! What a node must know of a peer's reply, beyond HTTP: which purges it heeds, and its history.

use futures_util::{StreamExt, TryStreamExt};
use http::{
    StatusCode,
    header::{CONTENT_LENGTH, CONTENT_RANGE},
};
use prost::Message;

use super::Cache;
use crate::{
    Answer, Ask, Body, Delivery, Error, NodeName, PeerError, Reply, Request, Source,
    consistency::{
        Digests,
        purge::{Mark, Positions},
    },
    types::{Forward, StaleReason},
    wire::Provenance,
};

impl Reply {
    pub(super) fn with_provenance(self, heeded: &Positions) -> Self {
        let overdue = match self.forward {
            Forward::Stale(_, overdue) => Some(overdue),
            _ => None,
        };
        // A reply that is only passed on has no past that the sender knows of.
        let history = self.history.filter(|_| self.forward != Forward::Unstorable);
        let is_relayed = self.source == Source::Origin
            && !matches!(self.forward, Forward::Validated | Forward::Collapsed);
        let provenance = Provenance { heeded: heeded.to_bytes(), history, overdue, is_relayed };
        Self { provenance: provenance.encode_to_vec().into(), ..self }
    }

    /// This reply from another cache, whose body fails unless it has the origin's digest.
    pub(super) fn checked(self) -> Self {
        let Some(digests) = Digests::of(self.status, &self.headers) else { return self };
        Self { body: Body::Stream(digests.check(self.body.into_stream())), ..self }
    }

    /// 1 if the body starts with the object's first byte, 0 for another part, and `None` for no object.
    pub fn objects_begun(&self) -> Option<u64> {
        let is_first = || {
            self.headers
                .get(CONTENT_RANGE)
                .is_some_and(|range| range.as_bytes().starts_with(b"bytes 0-"))
        };
        match self.status {
            StatusCode::OK => Some(1),
            StatusCode::PARTIAL_CONTENT => Some(is_first().into()),
            _ => None,
        }
    }
}

impl Cache {
    /// Asks a peer, and turns down a reply that one of the purges up to `mark` may have voided.
    pub(super) async fn ask(
        &self,
        peer: &NodeName,
        ask: Ask,
        request: &Request,
        mark: Mark,
    ) -> Result<Answer, PeerError> {
        let reason = match ask {
            Ask::Stale { origin_answered: true } => StaleReason::ServerError,
            _ => StaleReason::Disconnected,
        };
        let mut reply = match self.peers.ask(peer, ask, request).await? {
            Answer::Reply(reply) => reply,
            other => return Ok(other),
        };
        let told = Provenance::decode(std::mem::take(&mut reply.provenance));
        let Provenance { heeded, history, overdue, is_relayed } = told.unwrap_or_default();
        let heeded = Positions::from_bytes(heeded);
        if !self.purges.were_heeded(&heeded, mark, &request.key, &reply.headers) {
            return Err(PeerError::Failed(Error::Peer("the peer lags behind a purge".into())));
        }
        reply.history = history;
        if let Some(overdue) = overdue {
            (reply.source, reply.forward) = (Source::Stale, Forward::Stale(reason, overdue));
        } else if reply.source == Source::Local {
            reply.source = Source::Peer;
        }
        Ok(Answer::Reply(self.receipted(reply.checked(), peer, request, is_relayed)))
    }

    /// Has the delivery of a body reported once all of it has come, if its route has prices.
    fn receipted(
        &self,
        reply: Reply,
        peer: &NodeName,
        request: &Request,
        is_relayed: bool,
    ) -> Reply {
        let Some((tariff, objects)) = request.rules.tariff.zip(reply.objects_begun()) else {
            return reply;
        };
        let mut delivery = Delivery {
            from: peer.clone(),
            url: request.key.url().into(),
            tariff,
            objects,
            bytes: 0,
            is_relayed,
        };
        let length =
            reply.headers.get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
        let (peers, mut body) = (self.peers.clone(), reply.body.into_stream());
        let counted = async_stream::try_stream! {
            // It is reported before the last bytes go on, since their reader may not wait for the end.
            let mut last = None;
            while last.is_none() {
                let Some(bytes) = body.try_next().await? else { break };
                delivery.bytes += bytes.len() as u64;
                if Some(delivery.bytes) == length { last = Some(bytes) } else { yield bytes }
            }
            if last.is_some() && body.try_next().await?.is_some_and(|more| !more.is_empty()) {
                Err(Error::Peer("the peer's body is longer than its headers say".into()))?;
            }
            if length.is_none_or(|length| length == delivery.bytes) {
                peers.delivered(delivery);
            }
            if let Some(bytes) = last {
                yield bytes;
            }
        };
        Reply { body: Body::Stream(counted.boxed()), ..reply }
    }
}
