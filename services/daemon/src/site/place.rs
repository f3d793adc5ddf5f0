//! Puts objects on other nodes: when an operator warms the site, and when this node leaves it.

use std::{collections::HashSet, sync::Arc, time::Duration};

use cloudlet_core::{Cache, Keep, Key, NodeName, NotKept, Request, vm_state::States};
use cloudlet_proto::{
    peer::v1::{KeepRequest, UnpinRequest, keep_request::How},
    v1::WarmResponse,
};
use futures_util::{
    StreamExt,
    future::{join, join_all},
};
use parking_lot::Mutex;
use tokio::time::timeout;
use tonic::{Code, Status};

use super::{Site, link::PROBE_TIMEOUT};
use crate::{routes::LiveRoutes, telemetry::NodeState, wire};

/// For how long a leaving node hands objects over, and how many at a time.
const HANDOVER: Duration = Duration::from_secs(10);
const HANDOVER_AT_ONCE: usize = 16;

pub(crate) struct Placer {
    pub(crate) site: Arc<Site>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) states: Arc<States>,
    pub(crate) routes: LiveRoutes,
    pub(crate) state: Arc<NodeState>,
}

impl Placer {
    /// Has `copies` nodes keep an object, its home first. Where one has no room, the next is asked.
    pub(crate) async fn warm(&self, request: Request, copies: usize, keep: Keep) -> WarmResponse {
        let keepers = self.cache.keepers(request.key());
        let mut placed = WarmResponse::default();
        let wanted = copies.clamp(1, keepers.len());
        // One after another, so that each finds the copy of the one before.
        for node in keepers {
            match self.keep_at(&node, request.clone(), keep).await {
                Ok(bytes) => {
                    placed.nodes.push(node.to_string());
                    placed.bytes = bytes;
                }
                Err(refusal) => {
                    placed.shortfall = format!("{node}: {}", refusal.message());
                    if !matches!(refusal.code(), Code::ResourceExhausted | Code::Cancelled) {
                        break;
                    }
                }
            }
            if placed.nodes.len() == wanted {
                return WarmResponse { shortfall: String::new(), ..placed };
            }
        }
        placed
    }

    /// Returns the members that could not be told.
    pub(crate) async fn unpin(&self, key: &Key) -> Vec<String> {
        self.cache.unpin(key).await;
        let told = self.site.links().into_iter().map(|link| async move {
            let mut client = link.objects();
            let request = UnpinRequest { url: wire::encode_key(key) };
            let answer = timeout(PROBE_TIMEOUT, client.unpin(request)).await;
            (!matches!(answer, Ok(Ok(_)))).then(|| link.member.name.to_string())
        });
        join_all(told).await.into_iter().flatten().collect()
    }

    /// Offers each object that only this node holds to its next home, the most valuable first.
    /// Pushed VM states go too.
    pub(crate) async fn hand_over(&self) {
        let me = &self.cache.member().name;
        // The peers that are stopping too, or have fallen silent.
        let gone = Mutex::new(HashSet::new());
        let taken = Mutex::new(0);
        let objects = self.cache.unique_objects(|url| self.routes.load().rules_for(url));
        let anyone_left = |_: &_| {
            let peers = self.site.reachable();
            std::future::ready(peers.iter().any(|peer| !gone.lock().contains(&peer.name)))
        };
        let offer = async |(request, keep): (Request, Keep)| {
            for next_home in self.cache.keepers(request.key()) {
                if next_home == *me || gone.lock().contains(&next_home) {
                    continue;
                }
                match self.keep_at(&next_home, request.clone(), keep).await {
                    Err(status) if status.code() == Code::Cancelled => {
                        _ = gone.lock().insert(next_home)
                    }
                    kept => return *taken.lock() += usize::from(kept.is_ok()),
                }
            }
        };
        let objects = objects.take_while(anyone_left).for_each_concurrent(HANDOVER_AT_ONCE, offer);
        let all = timeout(HANDOVER, join(self.states.hand_over(), objects)).await;
        if *taken.lock() > 0 {
            tracing::info!(
                objects = *taken.lock(),
                out_of_time = all.is_err(),
                "handed objects over to peers"
            );
        }
    }

    /// Keeps an object on this node, with the status codes of the peer call.
    pub(super) async fn keep_here(&self, request: Request, keep: Keep) -> Result<u64, Status> {
        if self.state.is_stopping() {
            return Err(Status::cancelled("the node is stopping"));
        }
        self.cache.keep(request, keep).await.map_err(wire::status)?.map_err(|why| match why {
            NotKept::NoRoom | NotKept::NoRoomToPin => Status::resource_exhausted(why.to_string()),
            _ => Status::failed_precondition(why.to_string()),
        })
    }

    async fn keep_at(&self, node: &NodeName, request: Request, keep: Keep) -> Result<u64, Status> {
        if *node == self.cache.member().name {
            return self.keep_here(request, keep).await;
        }
        let silent = || Status::cancelled("the node does not answer");
        let link = self.site.link(node).ok_or_else(silent)?;
        let how = match keep {
            Keep::Expecting(share) => How::ExpectedShare(share.get()),
            keep => How::Pin(keep == Keep::Pin),
        };
        let call = wire::call_about(&request, |rules| KeepRequest {
            request: Some(wire::get_request(&request)),
            rules: Some(rules),
            how: Some(how),
        });
        let mut client = link.objects();
        tokio::select! {
            kept = client.keep(call) => match kept {
                Err(status) if wire::is_broken_connection(&status) => Err(silent()),
                kept => Ok(kept?.into_inner().bytes),
            },
            () = link.stops_answering(&self.site) => Err(silent()),
        }
    }
}
