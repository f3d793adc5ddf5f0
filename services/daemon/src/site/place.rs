//! Puts objects on other nodes: when an operator warms the site, and when this node leaves it.

use std::sync::Arc;

use cloudlet_core::{Cache, Error, Keep, Key, NodeName, NotKept, Pin, PinId, Request};
use cloudlet_proto::{
    peer::v1::{
        KeepRequest, TakePinRequest, UnpinRequest, keep_request::How,
        object_service_client::ObjectServiceClient, roster_service_client::RosterServiceClient,
    },
    v1::WarmResponse,
};
use futures_util::future::join_all;
use tokio::time::timeout;
use tonic::{Code, Status, transport::Channel};

use super::{Site, link::PROBE_TIMEOUT};
use crate::{telemetry::NodeState, wire};

const LEAVING: &str = "the node is leaving the site";

pub(crate) struct Placer {
    pub(crate) site: Arc<Site>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) state: Arc<NodeState>,
}

impl Placer {
    /// Has `copies` nodes keep an object, its home first. Where one has no room, the next is asked.
    pub(crate) async fn warm(&self, request: Request, copies: usize, keep: Keep) -> WarmResponse {
        let keepers = self.cache.keepers(request.key());
        let mut placed = WarmResponse::default();
        let mut wanted = copies.clamp(1, keepers.len());
        let mut able = keepers.len();
        // One after another, so that each finds the copy of the one before.
        for node in keepers {
            match self.keep_at(&node, request.clone(), keep).await {
                Ok(bytes) => {
                    placed.nodes.push(node.to_string());
                    placed.bytes = bytes;
                }
                // "All nodes" means all that stay.
                Err(refusal) if refusal.message() == LEAVING && able > 1 => {
                    able -= 1;
                    wanted = wanted.min(able);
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

    /// Has `peer` pin a key, and take this node's copies of it.
    pub(super) async fn give_pin(
        &self,
        peer: &NodeName,
        id: PinId,
        pin: &Pin,
    ) -> Result<(), Status> {
        let bare =
            TakePinRequest { key: id.0, donor: self.site.me.to_string(), ..Default::default() };
        let take_pin = |call: tonic::Request<TakePinRequest>| {
            self.call(peer, |channel| async {
                RosterServiceClient::new(channel).take_pin(call).await.map(drop)
            })
        };
        let (mut has_any, mut refusal) = (false, None);
        for request in &pin.copies {
            let call = wire::call_about(request, |rules| TakePinRequest {
                request: Some(wire::get_request(request)),
                rules: Some(rules),
                ..bare.clone()
            });
            let taken = match take_pin(call).await {
                // A node of version 0.1.0 takes a pin only with a fresh copy.
                Err(status) if status.code() == Code::Unimplemented => {
                    self.keep_at(peer, request.clone(), Keep::Pin).await.map(drop)
                }
                taken => taken,
            };
            match taken {
                Ok(()) => has_any = true,
                // Another of the copies may do.
                Err(status) if status.code() == Code::FailedPrecondition => refusal = Some(status),
                Err(status) => return Err(status),
            }
        }
        match refusal {
            _ if has_any => Ok(()),
            Some(refusal) if pin.has_body => Err(refusal),
            _ => take_pin(tonic::Request::new(bare)).await,
        }
    }

    /// Keeps an object on this node, with the status codes of the peer call.
    pub(super) async fn keep_here(&self, request: Request, keep: Keep) -> Result<u64, Status> {
        self.unless_leaving(self.cache.keep(request, keep)).await
    }

    /// Takes over a pin from a `donor` that is leaving, with the copy for `request` if there is one.
    pub(super) async fn take_pin(
        &self,
        id: PinId,
        donor: NodeName,
        request: Option<Request>,
    ) -> Result<u64, Status> {
        let take = async {
            match request {
                Some(request) => self.cache.take_over(request, donor).await,
                None => {
                    Ok(self.cache.take_over_key(id).await.then_some(0).ok_or(NotKept::NoRoomToPin))
                }
            }
        };
        let taken = self.unless_leaving(take).await?;
        // The donor may be gone for good a moment later.
        self.cache.flush().await;
        Ok(taken)
    }

    /// It looks afterwards too, since a node that has begun to leave has listed its pins already.
    async fn unless_leaving(
        &self,
        keep: impl Future<Output = Result<Result<u64, NotKept>, Error>>,
    ) -> Result<u64, Status> {
        let leaving = || Status::cancelled(LEAVING);
        let stays = || (!self.state.is_leaving()).then_some(()).ok_or_else(leaving);
        stays()?;
        let kept = keep.await;
        stays()?;
        kept.map_err(wire::status)?.map_err(|why| match why {
            NotKept::NoRoom | NotKept::NoRoomToPin => Status::resource_exhausted(why.to_string()),
            _ => Status::failed_precondition(why.to_string()),
        })
    }

    pub(super) async fn keep_at(
        &self,
        node: &NodeName,
        request: Request,
        keep: Keep,
    ) -> Result<u64, Status> {
        if *node == self.cache.member().name {
            return self.keep_here(request, keep).await;
        }
        let how = match keep {
            Keep::Expecting(share) => How::ExpectedShare(share.get()),
            keep => How::Pin(keep == Keep::Pin),
        };
        let call = wire::call_about(&request, |rules| KeepRequest {
            request: Some(wire::get_request(&request)),
            rules: Some(rules),
            how: Some(how),
        });
        let kept = self
            .call(node, |channel| async { ObjectServiceClient::new(channel).keep(call).await })
            .await?;
        Ok(kept.into_inner().bytes)
    }

    /// Makes a call that may take long. It fails with `Cancelled` if the peer stops answering.
    async fn call<T, F: Future<Output = Result<T, Status>>>(
        &self,
        peer: &NodeName,
        call: impl FnOnce(Channel) -> F,
    ) -> Result<T, Status> {
        let silent = || Status::cancelled("the node does not answer");
        let link = self.site.link(peer).ok_or_else(silent)?;
        tokio::select! {
            answer = call(link.bulk()) => answer.map_err(|status| {
                if wire::is_broken_connection(&status) { silent() } else { status }
            }),
            () = link.is_gone(&self.site) => Err(silent()),
        }
    }
}
