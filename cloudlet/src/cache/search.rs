//! Finds who will send an object: a holder, its home, or at last the origin.

use futures_util::{StreamExt, stream::FuturesUnordered};

use super::{
    Cache,
    fill::{Fill, Verdict},
    lookup::Need,
};
use crate::{
    Answer, Ask, Error, NodeName, PeerError, Reply, Request, Source, discovery::home,
    types::KeyHash,
};

/// How many likely holders are asked in turn, before the home is.
const MAX_GUESSES: usize = 2;

pub(super) struct Search<'a> {
    pub(super) cache: &'a Cache,
    pub(super) fill: &'a Fill,
    pub(super) need: &'a Need,
    /// What is sent upstream.
    pub(super) request: Request,
    pub(super) tried: Vec<NodeName>,
}

impl Cache {
    /// The peer that validates this node's copy of `key` for the site, unless this node does.
    /// That is the home. If it has no copy to renew, the holders choose one among themselves.
    pub(super) fn validator(&self, key: KeyHash) -> Option<NodeName> {
        let peers = self.peers.reachable();
        let (first, leads) = (home(key, &self.me, &peers)?, self.discovery.leads(key, &peers));
        if leads.unknown.contains(&first.name) {
            return Some(first.name.clone());
        }
        let holders = peers.iter().filter(|peer| leads.likely.contains(&peer.name));
        home(key, &self.me, &holders.cloned().collect::<Vec<_>>()).map(|peer| peer.name.clone())
    }
}

impl Search<'_> {
    /// The reply, or else what the waiters are told instead.
    pub(super) async fn run(mut self, ask_peers: bool) -> Result<Reply, Verdict> {
        if ask_peers {
            if let Some(reply) = self.ask_holders().await {
                return Ok(reply);
            }
            if let Some(home) = &self.fill.home {
                match self.ask_home(home).await {
                    Ok(Answer::Reply(reply)) if self.is_of_use(&reply) => return Ok(reply),
                    Ok(Answer::Unshareable) => return Err(Verdict::Released),
                    // The key has a new home, which may be this node, so the fill is planned anew.
                    Err(PeerError::Silent) => return Err(Verdict::Again),
                    // The origin has had its chance. Any other fault may lie with the home alone.
                    Err(PeerError::Failed(error @ (Error::Origin(_) | Error::Timeout(_)))) => {
                        return Err(Verdict::Failed(error));
                    }
                    Ok(_) | Err(PeerError::Failed(_)) => {}
                }
            }
        }
        if self.need.stale.is_none()
            && let Some(reply) = self.cache.follow_path(&self.request).await
            && self.is_of_use(&reply)
        {
            return Ok(reply);
        }
        self.cache.gateway.send(&self.request).await.map_err(Verdict::Failed)
    }

    async fn ask_holders(&mut self) -> Option<Reply> {
        let (request, peers) = (&self.fill.request, self.cache.peers.reachable());
        if request.directives.demands_validation() {
            return None;
        }
        let leads = self.cache.discovery.leads(request.key.hash(), &peers);
        // A home that has a copy also validates it, if need be, so nobody else need be asked.
        if self.fill.home.as_ref().is_some_and(|home| leads.likely.contains(home)) {
            return None;
        }
        if let Some(reply) = self.ask_for_copy(leads.likely.into_iter().take(MAX_GUESSES)).await {
            return Some(reply);
        }
        let holder = self.query(&leads.unknown).await;
        self.ask_for_copy(holder.into_iter()).await
    }

    /// Asks all of `peers` at once, and returns the first that has a copy.
    async fn query(&self, peers: &[NodeName]) -> Option<NodeName> {
        let probe = async |peer| (peer, self.ask(peer, Ask::Probe).await);
        let mut answers = FuturesUnordered::new();
        for peer in peers {
            answers.push(probe(peer));
        }
        while let Some((peer, answer)) = answers.next().await {
            if matches!(answer, Ok(Answer::Holders(holders)) if !holders.is_empty()) {
                return Some(peer.clone());
            }
        }
        None
    }

    async fn ask_for_copy(&mut self, holders: impl Iterator<Item = NodeName>) -> Option<Reply> {
        for holder in holders {
            if let Ok(Answer::Reply(reply)) = self.ask(&holder, Ask::Copy).await
                && self.is_of_use(&reply)
            {
                return Some(reply);
            }
            self.tried.push(holder);
        }
        None
    }

    async fn ask_home(&mut self, home: &NodeName) -> Result<Answer, PeerError> {
        match self.ask(home, Ask::Home { tried: self.tried.clone() }).await? {
            Answer::Holders(holders) => match self.ask_for_copy(holders.into_iter()).await {
                Some(reply) => Ok(Answer::Reply(reply)),
                None => self.ask(home, Ask::Fetch).await,
            },
            answer => Ok(answer),
        }
    }

    async fn ask(&self, peer: &NodeName, ask: Ask) -> Result<Answer, PeerError> {
        self.cache.ask(peer, ask, &self.request, self.fill.mark()).await
    }

    /// Only the origin can say which of two versions is the current one. Without this rule, nodes
    /// that hold different slices of two versions would keep replacing each other's.
    fn is_of_use(&self, reply: &Reply) -> bool {
        let version = self.need.version.as_ref();
        reply.source == Source::Origin
            || version.is_none_or(|v| v.has_validators_of(&reply.headers))
    }
}
