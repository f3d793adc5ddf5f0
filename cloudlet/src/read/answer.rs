//! Answers a peer. No answer waits on a third node, so nodes that disagree about homes cannot loop.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::{
    Lookup, ReadPath,
    access::{AccessCheck, name_version},
};
use crate::{
    Answer, Ask, Error, NodeName, Purpose, Reply, Request,
    consistency::purge::Purges,
    fill::{Fills, Need, Role},
    store::Store,
    types::{Asker, Forward, Rank},
    upstream::{Site, provenance},
};

/// The most holders that a home names.
const MAX_HOLDERS: usize = 3;

pub(crate) struct PeerService {
    path: Arc<ReadPath>,
    fills: Arc<Fills>,
    store: Arc<Store>,
    site: Arc<Site>,
    purges: Arc<Purges>,
}

impl PeerService {
    pub(crate) fn new(
        path: Arc<ReadPath>,
        fills: Arc<Fills>,
        store: Arc<Store>,
        site: Arc<Site>,
        purges: Arc<Purges>,
    ) -> Self {
        Self { path, fills, store, site, purges }
    }

    pub(crate) async fn answer(
        &self,
        asker: &NodeName,
        ask: Ask,
        mut request: Request,
    ) -> Result<Answer, Error> {
        if let Ask::Store { parcel } = ask {
            return Ok(self.holds_it(self.fills.spreader.accept(&request, parcel).await));
        }
        if Purpose::told_by_cache(&request.headers) == Purpose::Refresh {
            request.purpose = Purpose::Refresh;
        }
        let peer = xxh3_64(asker.as_str().as_bytes()) as u8;
        let is_demand = ask != Ask::Probe && !request.is_refresh();
        request.asker = is_demand.then_some(Asker::Peer(peer));
        let key = request.key.hash();
        let is_home = matches!(ask, Ask::Home { .. } | Ask::Fetch);

        // Read before the lookup, so that the reply claims no purge which that may have missed.
        let heeded = self.purges.positions();
        let role = if is_home { Role::Home } else { Role::Holder };
        let reply = match self.read(asker, ask, request, role).await? {
            Answer::Reply(reply) => reply,
            other => return Ok(other),
        };
        if is_home && reply.forward != Forward::Unstorable {
            self.site.note_holder(key, asker);
        }
        // If this node has not stored the object, the asker's copy is the site's only one.
        let rank = reply.slot.map_or(Rank::Primary, |slot| self.store.rank_for(slot, peer));
        Ok(Answer::Reply(provenance::attach(Reply { rank, ..reply }, &heeded)))
    }

    async fn read(
        &self,
        asker: &NodeName,
        ask: Ask,
        request: Request,
        role: Role,
    ) -> Result<Answer, Error> {
        if request.needs_check() {
            return Ok(match ask {
                _ if role == Role::Home => {
                    Answer::Reply(AccessCheck::new(&self.path, &request, role).read().await?)
                }
                Ask::Copy => name_version(&self.path, &request)
                    .await
                    .map_or(self.holds_it(false), Answer::Reply),
                _ => self.holds_it(false),
            });
        }
        let local = &self.path.local;
        let need = match local.lookup(&self.path, &request, role).await {
            Lookup::Hit(_) if ask == Ask::Probe => return Ok(self.holds_it(true)),
            Lookup::Hit(reply) => return Ok(Answer::Reply(reply)),
            Lookup::Miss(need) => need,
        };
        if role == Role::Holder {
            let stale = need.stale.as_ref().filter(|_| matches!(ask, Ask::Stale { .. }));
            let Some(stale) = stale else { return Ok(self.holds_it(false)) };
            let reply = local.stale_reply(&self.path, &request, stale, ask.stale_reason()).await;
            return Ok(reply.map_or_else(|| self.holds_it(false), Answer::Reply));
        }
        if let Ask::Home { tried } = ask
            && let Some(holders) = self.holders_to_try(&request, &need, asker, &tried)
        {
            return Ok(Answer::Holders(holders));
        }
        let reply = self.path.read_shared(&Arc::new(request), role).await?;
        Ok(reply.map_or(Answer::Unshareable, Answer::Reply))
    }

    /// The nodes that the asker should try before this one, the home, goes to the origin.
    fn holders_to_try(
        &self,
        request: &Request,
        need: &Need,
        asker: &NodeName,
        tried: &[NodeName],
    ) -> Option<Vec<NodeName>> {
        let key = request.key.hash();
        // If the copy here is stale, so are those that were made from it.
        if need.to_validate().is_some()
            || request.directives.demands_validation()
            || self.fills.table.has_fill_for_peers(key)
        {
            return None;
        }
        let mut holders = self.site.leads(key).likely;
        holders.retain(|holder| holder != asker && !tried.contains(holder));
        holders.truncate(MAX_HOLDERS);
        (!holders.is_empty()).then_some(holders)
    }

    /// A node says that it has a copy by naming itself, and that it has none by naming nobody.
    fn holds_it(&self, holds: bool) -> Answer {
        Answer::Holders(Vec::from_iter(holds.then(|| self.site.me().name.clone())))
    }
}
