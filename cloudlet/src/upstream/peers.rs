//! What a node can ask of its peers, and what they answer.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use crate::{Delivery, Error, Member, NodeName, Reply, Request, types::StaleReason};

/// The other nodes of the site.
#[async_trait]
pub trait Peers: Send + Sync + 'static {
    /// The peers that are worth asking now. One that fell silent is left out until it recovers.
    fn reachable(&self) -> Arc<[Member]>;

    /// Has `peer` run [`Cache::answer`](crate::Cache::answer).
    async fn ask(&self, peer: &NodeName, ask: Ask, request: &Request) -> Result<Answer, PeerError>;

    /// Has `peer` run [`Cache::answer_exchange`](crate::Cache::answer_exchange).
    async fn exchange(&self, peer: &NodeName, call: Bytes) -> Result<Bytes, PeerError>;

    /// Has `peer` run [`States::answer`](crate::vm_state::States::answer).
    async fn call_states(&self, peer: &NodeName, call: Bytes) -> Result<Bytes, PeerError>;

    /// Has `peer` run [`Cache::answer_dictionaries`](crate::Cache::answer_dictionaries).
    #[doc(hidden)]
    async fn call_dictionaries(&self, _peer: &NodeName, _call: Bytes) -> Result<Bytes, PeerError> {
        Ok(Bytes::new())
    }

    /// Hears of each body that a peer has delivered on a route with prices. It must not block.
    fn delivered(&self, _delivery: Delivery) {}
}

/// What a peer may do to answer. None of these lets it ask another node, so no request can loop.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ask {
    /// Say whether it has a fresh copy.
    Probe,
    /// Send a fresh copy, if it has one.
    Copy,
    /// As the key's home: send a copy, name holders, or fetch from the origin.
    Home {
        /// Nodes that have been asked already.
        tried: Vec<NodeName>,
    },
    /// As the key's home, whose holders were of no use: send a copy, or fetch from the origin.
    Fetch,
    /// Keep this slice of an object that is too large for the asker. A node that does names itself.
    Store {
        /// The slice and its object's head, for the cache to read.
        parcel: Bytes,
    },
    /// The origin has failed: send a copy, even a stale one if that may stand in for it.
    Stale {
        /// It answered with a server error, rather than not at all.
        origin_answered: bool,
    },
}

impl Ask {
    /// Why the answer may be a stale copy, should it be one.
    pub(crate) fn stale_reason(&self) -> StaleReason {
        match self {
            Self::Stale { origin_answered: true } => StaleReason::ServerError,
            _ => StaleReason::Disconnected,
        }
    }
}

/// What a peer answers.
#[derive(Debug)]
pub enum Answer {
    /// The object.
    Reply(Reply),
    /// The nodes to ask for a copy. None means a miss; a probed node names itself.
    Holders(Vec<NodeName>),
    /// The home expects a reply that is for one request alone. The asker gets its own.
    Unshareable,
}

/// Why a peer gave no answer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PeerError {
    /// The peer is dead or frozen, and no longer among the [reachable](Peers::reachable) ones.
    #[error("the peer does not answer")]
    Silent,
    /// The peer is alive, but has no route for the key or failed to fetch it.
    #[error(transparent)]
    Failed(Error),
}
