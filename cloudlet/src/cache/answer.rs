//! Answers a peer. No answer waits on a third node, so nodes that disagree about homes cannot loop.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::{Cache, Role, lookup::Lookup};
use crate::{
    Answer, Ask, Error, NodeName, Purpose, Reply, Request,
    types::{Asker, Forward, Rank, StaleReason},
};

/// The most holders that a home names.
const MAX_HOLDERS: usize = 3;

impl Cache {
    /// Answers what the peer `asker` asks about an object.
    pub async fn answer(
        self: &Arc<Self>,
        asker: &NodeName,
        ask: Ask,
        request: Request,
    ) -> Result<Answer, Error> {
        let (key, peer) = (request.key.hash(), xxh3_64(asker.as_str().as_bytes()) as u8);
        if let Ask::Store { parcel } = ask {
            let is_kept = self.accept(&request, parcel).await;
            return Ok(Answer::Holders(Vec::from_iter(is_kept.then(|| self.me.name.clone()))));
        }
        let request = match request.purpose {
            Purpose::Client => {
                Request { purpose: Purpose::told_by_cache(&request.headers), ..request }
            }
            _ => request,
        };
        let is_demand = ask != Ask::Probe && !request.is_refresh();
        let request = Request { asker: is_demand.then_some(Asker::Peer(peer)), ..request };
        let role =
            if matches!(ask, Ask::Home { .. } | Ask::Fetch) { Role::Home } else { Role::Holder };
        // Taken first: the reply heeds the purges that this node had when the request began.
        let heeded = self.purges.positions();
        let reply = match (self.lookup(&request, role).await, ask) {
            (Lookup::Hit(_), Ask::Probe) => return Ok(Answer::Holders(vec![self.me.name.clone()])),
            (Lookup::Hit(reply), _) => reply,
            (Lookup::Miss(_), Ask::Probe | Ask::Copy) => return Ok(Answer::Holders(Vec::new())),
            (Lookup::Miss(need), Ask::Stale { origin_answered }) => {
                let reason = if origin_answered {
                    StaleReason::ServerError
                } else {
                    StaleReason::Disconnected
                };
                match self.excused(&request, need.stale.as_ref(), reason).await {
                    Some(reply) => reply,
                    None => return Ok(Answer::Holders(Vec::new())),
                }
            }
            (Lookup::Miss(need), ask) => {
                // If the copy here is stale, so are those that were made from it.
                if let Ask::Home { tried } = ask
                    && need.to_validate().is_none()
                    && !request.directives.demands_validation()
                    && !self.fills.is_fetching(key)
                {
                    let mut holders = self.discovery.leads(key, &self.peers.reachable()).likely;
                    holders.retain(|holder| holder != asker && !tried.contains(holder));
                    holders.truncate(MAX_HOLDERS);
                    if !holders.is_empty() {
                        return Ok(Answer::Holders(holders));
                    }
                }
                match self.read_shared(&Arc::new(request), role).await? {
                    Some(reply) => reply,
                    None => return Ok(Answer::Unshareable),
                }
            }
        };
        if role == Role::Home && reply.forward != Forward::Unstorable {
            self.discovery.note_holder(key, asker);
        }
        // If this node has turned the object down, the asker's copy is the site's only one.
        let rank = reply.slot.map_or(Rank::Primary, |slot| self.store.rank_for(slot, peer));
        Ok(Answer::Reply(Reply { rank, ..reply }.with_provenance(&heeded)))
    }
}
