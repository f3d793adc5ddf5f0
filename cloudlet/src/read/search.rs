//! Looks for an object within the site: at the peers that may hold it, and then at its home.

use futures_util::{StreamExt, stream::FuturesUnordered};

use crate::{
    Answer, Ask, Error, NodeName, PeerError, Reply, Request, Rules,
    fill::{Fill, Need, Verdict},
    upstream::Site,
};

/// How many likely holders are asked in turn, before the home is.
const MAX_GUESSES: usize = 2;

pub(super) struct Search<'a> {
    site: &'a Site,
    fill: &'a Fill,
    need: &'a Need,
    /// What is sent to the peers.
    request: &'a Request,
    tried: Vec<NodeName>,
}

impl<'a> Search<'a> {
    pub(super) fn new(
        site: &'a Site,
        fill: &'a Fill,
        need: &'a Need,
        request: &'a Request,
    ) -> Self {
        Self { site, fill, need, request, tried: Vec::new() }
    }

    /// The copy of a node that is leaving. A stale one keeps its age, and so stays stale here.
    pub(super) async fn ask_donor(&self) -> Option<Reply> {
        let donor = self.fill.request.donor.as_ref()?;
        let rules = Rules { serve_offline: true, ..self.request.rules };
        let request = Request { rules, asker: None, ..self.request.clone() };
        let ask = Ask::Stale { origin_answered: false };
        match self.site.ask(donor, ask, &request, self.fill.mark()).await {
            Ok(Answer::Reply(reply)) if self.need.is_met_by(&reply) => Some(reply),
            _ => None,
        }
    }

    pub(super) async fn ask_holders(&mut self) -> Option<Reply> {
        if self.request.directives.demands_validation() {
            return None;
        }
        let leads = self.site.leads(self.request.key.hash());
        // A home that has a copy also revalidates it, if need be, so nobody else need be asked.
        if self.fill.home.as_ref().is_some_and(|home| leads.likely.contains(home)) {
            return None;
        }
        if let Some(reply) = self.ask_for_copy(leads.likely.into_iter().take(MAX_GUESSES)).await {
            return Some(reply);
        }
        let holder = self.query(&leads.unknown).await;
        self.ask_for_copy(holder.into_iter()).await
    }

    /// `None` if this node should go to the origin itself, and an error if the fill ends here.
    pub(super) async fn ask_home(&mut self) -> Result<Option<Reply>, Verdict> {
        let Some(home) = &self.fill.home else { return Ok(None) };
        let mut answer = self.ask(home, Ask::Home { tried: self.tried.clone() }).await;
        if let Ok(Answer::Holders(holders)) = answer {
            if let Some(reply) = self.ask_for_copy(holders.into_iter()).await {
                return Ok(Some(reply));
            }
            answer = self.ask(home, Ask::Fetch).await;
        }
        match answer {
            Ok(Answer::Reply(reply)) if self.need.is_met_by(&reply) => Ok(Some(reply)),
            Ok(Answer::Unshareable) => Err(Verdict::Released),
            // The key has a new home, which may be this node, so the fill is planned anew.
            Err(PeerError::Silent) => Err(Verdict::Again),
            // The origin itself has failed, and would again. Any other fault may be the home's alone.
            Err(PeerError::Failed(error @ (Error::Origin(_) | Error::Timeout(_)))) => {
                Err(Verdict::Failed(error))
            }
            Ok(_) | Err(PeerError::Failed(_)) => Ok(None),
        }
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
                && self.need.is_met_by(&reply)
            {
                return Some(reply);
            }
            self.tried.push(holder);
        }
        None
    }

    async fn ask(&self, peer: &NodeName, ask: Ask) -> Result<Answer, PeerError> {
        self.site.ask(peer, ask, self.request, self.fill.mark()).await
    }
}
