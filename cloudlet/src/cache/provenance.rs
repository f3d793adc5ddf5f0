//! What a node must know of a peer's reply, beyond HTTP: which purges it heeds, and its history.

use bytes::Bytes;
use prost::Message;

use super::Cache;
use crate::{
    Answer, Ask, Error, NodeName, PeerError, Reply, Request, Source,
    consistency::{
        Excuse, History,
        purge::{Mark, Positions},
    },
    message::Forward,
};

#[derive(Message)]
struct Provenance {
    #[prost(bytes = "bytes", tag = "1")]
    heeded: Bytes,
    #[prost(message, optional, tag = "2")]
    history: Option<History>,
    /// For a stale copy: the seconds since it expired.
    #[prost(uint32, optional, tag = "3")]
    overdue: Option<u32>,
}

impl Reply {
    pub(super) fn with_provenance(self, heeded: &Positions) -> Self {
        let overdue = match self.forward {
            Forward::Excused(_, overdue) => Some(overdue),
            _ => None,
        };
        // A reply that is only passed on has no past that the sender knows of.
        let history = self.history.filter(|_| self.forward != Forward::Unstorable);
        let provenance = Provenance { heeded: heeded.to_bytes(), history, overdue };
        Self { provenance: provenance.encode_to_vec().into(), ..self }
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
        let excuse = match ask {
            Ask::Stale { origin_answered: true } => Excuse::ServerError,
            _ => Excuse::Disconnected,
        };
        let mut answer = self.peers.ask(peer, ask, request).await?;
        if let Answer::Reply(reply) = &mut answer {
            let told = Provenance::decode(std::mem::take(&mut reply.provenance));
            let Provenance { heeded, history, overdue } = told.unwrap_or_default();
            let heeded = Positions::from_bytes(heeded);
            if !self.purges.were_heeded(&heeded, mark, &request.key, &reply.headers) {
                return Err(PeerError::Failed(Error::Peer("the peer lags behind a purge".into())));
            }
            reply.history = history;
            if let Some(overdue) = overdue {
                (reply.source, reply.forward) = (Source::Stale, Forward::Excused(excuse, overdue));
            } else if reply.source == Source::Local {
                reply.source = Source::Peer;
            }
        }
        Ok(answer)
    }
}
