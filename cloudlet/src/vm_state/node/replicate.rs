//! Makes durable copies of pushed states, on this node or on a peer.

use std::sync::Arc;

use futures_util::TryStreamExt;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{
    directory::Directory,
    find::{Finder, Found},
    gather::{ChunkSet, Gatherer, Sources, run_windows},
    limits::{Cores, Transfers, on_disk},
    packs::{CollectOnDrop, PackStore, PinnedPacks},
    record::{Serial, StateRecord},
    registry::{Holding, Registry},
    site::SiteClient,
    wire::{Call, Urgency},
    working_sets::WorkingSets,
};
use crate::{
    NodeName,
    limits::TransferMemory,
    vm_state::{
        Fault,
        error::Result,
        format::{Manifest, Window, Windows},
    },
};

/// A copy is bound by the disk, and gains nothing from more.
const WINDOWS_AT_ONCE: usize = 4;

pub(super) struct Replicator {
    pub(super) site: Arc<SiteClient>,
    pub(super) directory: Arc<Directory>,
    pub(super) finder: Arc<Finder>,
    pub(super) sources: Arc<Sources>,
    pub(super) packs: Arc<PackStore>,
    pub(super) registry: Arc<Registry>,
    pub(super) working_sets: Arc<WorkingSets>,
    pub(super) transfers: Transfers,
    pub(super) memory: Arc<TransferMemory>,
    pub(super) cores: Cores,
}

impl Replicator {
    /// Has one more peer hold a state.
    pub(super) async fn copy_elsewhere(&self, record: &StateRecord) -> Result<()> {
        let peers = self.candidates(record);
        let mut failure = Fault::Unavailable.because(self.why_no_candidate());
        for peer in peers {
            match self.site.call(&peer, Call::Hold(record.clone())).await {
                Ok(_) => return Ok(()),
                Err(error) if matches!(error.fault(), Fault::Exists | Fault::NotFound) => {
                    return Err(error);
                }
                Err(error) => failure = error,
            }
        }
        Err(failure.at("cannot make a second copy"))
    }

    fn why_no_candidate(&self) -> String {
        let reachable = self.site.reachable();
        let mut missing = self.site.members();
        missing.retain(|member| !reachable.contains(member));
        let missing: Vec<_> = missing.iter().map(NodeName::as_str).collect();
        match missing.as_slice() {
            [] => "no other node stays in the site".into(),
            names => format!(
                "no other node can be reached; the site also has {}, and `cloudlet forget` strikes off one that is gone for good",
                names.join(", ")
            ),
        }
    }

    /// The peers that could become holders. Those that have the state as cache come first, and then
    /// those that have its parent, since they need the fewest chunks.
    fn candidates(&self, record: &StateRecord) -> Vec<NodeName> {
        let serial = record.serial();
        let peers_with = |serial| self.directory.peers_with(serial, Holding::Cached);
        let parent = self.directory.by_name(&record.parent).map(|same| same[0].serial());
        let with_state = peers_with(serial);
        let with_parent = parent.map(peers_with).unwrap_or_default();
        let holders = self.directory.holders(serial);

        let mut peers = self.directory.peers_that_stay();
        peers.retain(|peer| !holders.contains(peer));
        peers.sort_by_key(|peer| {
            (!with_state.contains(peer), !with_parent.contains(peer), rank(serial, peer))
        });
        peers
    }

    /// Becomes a holder for a peer, which will count on this node to stay.
    pub(super) async fn copy_for(&self, record: &StateRecord, holder: &NodeName) -> Result<()> {
        let leaving = || Fault::Unavailable.because("it is leaving the site");
        let stays = || (!self.registry.is_leaving()).then_some(()).ok_or_else(leaving);
        stays()?;
        self.copy_here(record, Some(holder)).await?;
        // If it has begun to leave meanwhile, it may have looked for its states already.
        stays()
    }

    /// Makes this node a holder of a state, with what it lacks from `holder` or any other peer.
    pub(super) async fn copy_here(
        &self,
        record: &StateRecord,
        holder: Option<&NodeName>,
    ) -> Result<()> {
        let _permit = self.transfers.admit()?;
        let _collect = CollectOnDrop(self.packs.clone());
        let manifest = self.finder.manifest_in_site(record, holder).await;
        let manifest =
            manifest.ok_or_else(|| Fault::Unavailable.because("no node has the manifest"))?;
        let found = Found::in_site(record.clone(), manifest.clone());
        let pins = Arc::new(PinnedPacks::new(self.packs.clone()));
        let copier = Arc::new(WindowCopier {
            gatherer: self.sources.gatherer(found, holder.cloned()),
            pins: pins.clone(),
            cores: self.cores.clone(),
        });
        let windows = Windows::of_all_files(manifest.clone());
        let copy = move |window| copier.clone().copy(window);
        let copied = run_windows(windows, WINDOWS_AT_ONCE, self.memory.clone(), copy);
        copied.map_ok(drop).try_collect::<()>().await?;

        make_durable(pins.clone(), manifest.clone()).await?;
        // The node keeps what it finds.
        self.working_sets.find(&record.manifest).await;
        let registry = self.registry.clone();
        let record = record.clone();
        on_disk(move || {
            // The packs stay pinned until the record is written, even if the caller has gone.
            let _pins = pins;
            registry.hold(&record, &manifest)
        })
        .await
    }
}

/// Puts the chunks of one copy's windows into pinned packs.
struct WindowCopier {
    gatherer: Gatherer,
    pins: Arc<PinnedPacks>,
    cores: Cores,
}

impl WindowCopier {
    async fn copy(self: Arc<Self>, window: Window) -> Result<()> {
        let this = self.clone();
        let chunks = window.chunks.clone();
        let lacking = move || this.pins.pin_all(this.gatherer.manifest.ids(chunks));
        let mut set = ChunkSet::wanting(self.cores.run(lacking).await?);
        self.gatherer.complete(&mut set, window.chunks, Urgency::Transfer).await?;
        drop(set.chunks);
        let frames: Vec<_> = set.frames.into_iter().map(|(frame, _)| frame).collect();
        on_disk(move || self.pins.add(&frames)).await
    }
}

/// Syncs the packs that have the chunks of `manifest`, all of which must be on this node.
pub(super) async fn make_durable(pins: Arc<PinnedPacks>, manifest: Arc<Manifest>) -> Result<()> {
    let is_whole = on_disk(move || pins.keep(manifest.chunks.iter().map(|chunk| chunk.id))).await?;
    let lost = || Fault::Damaged.because("the disk has lost a part of the state");
    is_whole.then_some(()).ok_or_else(lost)
}

/// An order of the nodes for each state, on which they all agree.
pub(super) fn rank(serial: Serial, node: &NodeName) -> (u64, NodeName) {
    (xxh3_64_with_seed(node.as_str().as_bytes(), serial.0), node.clone())
}
