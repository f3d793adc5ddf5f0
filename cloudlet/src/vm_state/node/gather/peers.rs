//! Fetches chunks from peers, for one transfer.

use std::sync::Arc;

use bytes::Bytes;

use super::chunk_set::{ChunkSet, ChunkSource};
use crate::{
    NodeName,
    lanes::Lanes,
    vm_state::{
        format::{ChunkId, Frame},
        node::{
            directory::Directory,
            limits::Cores,
            record::Serial,
            registry::Holding,
            site::SiteClient,
            wire::{Call, Urgency},
        },
    },
};

pub(super) struct PeerSource {
    serial: Serial,
    /// A node that has the state, whatever its listing says.
    holder: Option<NodeName>,
    site: Arc<SiteClient>,
    directory: Arc<Directory>,
    cores: Cores,
    /// For each [rank](Urgency::rank), so that no call waits behind a less urgent one.
    lanes: [Lanes; 3],
}

impl PeerSource {
    pub(super) fn new(
        serial: Serial,
        holder: Option<NodeName>,
        site: Arc<SiteClient>,
        directory: Arc<Directory>,
        cores: Cores,
    ) -> Self {
        Self { serial, holder, site, directory, cores, lanes: Default::default() }
    }

    /// Whether the site has other members, reachable or not.
    pub(super) fn exist(&self) -> bool {
        !self.site.members().is_empty()
    }

    /// Asks the peers that list the state for what `set` wants. Then asks the others, which may
    /// have a related state with some of the same chunks.
    pub(super) async fn fetch(&self, set: &mut ChunkSet, urgency: Urgency) {
        let lanes = &self.lanes[usize::from(urgency.rank())];
        let mut listed = self.directory.peers_with(self.serial, Holding::Cached);
        listed.extend(self.holder.clone());
        let (first, others) =
            self.site.reachable().into_iter().partition(|peer| listed.contains(peer));
        for mut peers in [first, others] {
            while !set.is_complete() {
                let ids = ChunkId::join(set.wanted.iter().copied());
                let ask = |peer: NodeName| {
                    let call = Call::Chunks(ids.clone());
                    async move {
                        let frames = self.site.call(&peer, call).await.ok()?.data;
                        (!frames.is_empty()).then_some((peer, frames))
                    }
                };
                let Some((peer, frames)) = lanes.run(&mut peers, ask).await else { break };
                self.verify_and_add(set, peer, frames).await;
            }
        }
    }

    async fn verify_and_add(&self, set: &mut ChunkSet, peer: NodeName, frames: Vec<Bytes>) {
        let mut taken = std::mem::take(set);
        let verify = move || {
            for frame in frames.into_iter().map(Frame::verify) {
                match frame {
                    Some((frame, chunks)) => taken.add(frame, chunks, ChunkSource::Peer),
                    None => tracing::warn!(%peer, "a peer sent a damaged frame of a VM state"),
                }
            }
            Ok(taken)
        };
        // This fails only when the node is stopping. Rendering the window then finds chunks missing.
        *set = self.cores.run(verify).await.unwrap_or_default();
    }
}
