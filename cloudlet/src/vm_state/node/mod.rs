//! A node's part in keeping the site's VM states.
//!
//! [`States`] is a facade over the parts below. Each line uses only the lines above it.
//!
//! | Parts | Job |
//! |---|---|
//! | [`host`], [`record`], [`wire`], [`limits`] | The shared types, and the bounds on work |
//! | [`packs`], [`registry`], [`loader`], [`manifests`] | This node's chunks, records and manifests |
//! | [`site`], [`origin`] | Calls to peers, and fetches from the VM origin |
//! | [`directory`], [`claims`] | Which states the site has and where, and which names are taken |
//! | [`find`], [`gather`] | Get a state's manifest and its chunks, from wherever they are |
//! | [`replicate`] | Makes durable copies |
//! | [`push`], [`pull`], [`service`] | Serve clients and peers |
//! | [`repair`], [`upkeep`] | Keep two copies of each pushed state, and free unused space |

mod claims;
mod directory;
mod find;
mod gather;
mod host;
mod limits;
mod loader;
mod manifests;
mod origin;
mod packs;
mod pull;
mod push;
mod record;
mod registry;
mod repair;
mod replicate;
mod service;
mod site;
mod upkeep;
mod wire;

use std::sync::Arc;

use bytes::Bytes;

pub(crate) use self::host::Host;
use self::{
    claims::NameClaims,
    directory::Directory,
    find::Finder,
    gather::Sources,
    limits::{Cores, Transfers},
    loader::Loader,
    manifests::Manifests,
    origin::{Downloader, VmOrigin},
    packs::PackStore,
    pull::Puller,
    push::Pusher,
    registry::Registry,
    repair::Repairer,
    replicate::Replicator,
    service::StatesService,
    site::SiteClient,
    upkeep::DiskUpkeep,
};
pub use self::{
    directory::StateInfo,
    pull::{Pull, Stretch, Tally},
    push::{Push, Pushed},
};
use super::{StateName, error::Result};
use crate::NodeName;

/// The site's VM states, as one node serves them.
pub struct States {
    loader: Arc<Loader>,
    directory: Arc<Directory>,
    pusher: Pusher,
    puller: Puller,
    service: StatesService,
    repairer: Repairer,
    upkeep: Arc<DiskUpkeep>,
}

impl States {
    /// Wires the parts together. The public constructor, [`States::new`], takes `host` from a cache.
    pub(crate) fn on(host: Host, origin_url: Option<&str>) -> Arc<Self> {
        let Host { me, clock, gateway, peers, purges, startup, space, folder } = host;
        let site = Arc::new(SiteClient::new(me, peers, purges, startup));
        let downloader = origin_url.map(|url| Downloader::new(url, gateway));
        let cores = Cores::new();
        let transfers = Transfers::new();

        let packs = Arc::new(PackStore::new(folder.join("packs"), space.clone()));
        let registry = Arc::new(Registry::new(folder.join("states"), space.clone()));
        let loader = Arc::new(Loader::new(folder, packs.clone(), registry.clone()));
        let manifests = Arc::new(Manifests::new(registry.clone(), cores.clone()));
        let origin = Arc::new(VmOrigin::new(downloader, site.clone(), cores.clone()));
        let claims = Arc::new(NameClaims::new(site.clone(), registry.clone()));
        let directory = Arc::new(Directory {
            site: site.clone(),
            loader: loader.clone(),
            registry: registry.clone(),
            packs: packs.clone(),
            origin: origin.clone(),
            clock,
            listings: Default::default(),
        });
        let finder = Arc::new(Finder {
            site: site.clone(),
            directory: directory.clone(),
            manifests: manifests.clone(),
            origin: origin.clone(),
            cores: cores.clone(),
        });
        let sources = Arc::new(Sources {
            packs: packs.clone(),
            site: site.clone(),
            directory: directory.clone(),
            origin: origin.clone(),
            cores: cores.clone(),
        });
        let replicator = Arc::new(Replicator {
            site: site.clone(),
            directory: directory.clone(),
            finder: finder.clone(),
            sources: sources.clone(),
            packs: packs.clone(),
            registry: registry.clone(),
            transfers: transfers.clone(),
            cores: cores.clone(),
        });

        let pusher = Pusher {
            site: site.clone(),
            directory: directory.clone(),
            finder: finder.clone(),
            manifests: manifests.clone(),
            claims: claims.clone(),
            replicator: replicator.clone(),
            packs: packs.clone(),
            registry: registry.clone(),
            transfers: transfers.clone(),
            cores: cores.clone(),
            clock,
        };
        let puller = Puller {
            directory: directory.clone(),
            finder,
            sources,
            registry: registry.clone(),
            transfers,
            cores: cores.clone(),
        };
        let service = StatesService {
            loader: loader.clone(),
            directory: directory.clone(),
            manifests: manifests.clone(),
            packs: packs.clone(),
            origin,
            claims,
            replicator: replicator.clone(),
            cores,
        };
        let repairer = Repairer {
            site,
            directory: directory.clone(),
            replicator,
            packs: packs.clone(),
            registry: registry.clone(),
        };
        let upkeep =
            Arc::new(DiskUpkeep { loader: loader.clone(), packs, registry, manifests, space });
        Arc::new(Self { loader, directory, pusher, puller, service, repairer, upkeep })
    }

    /// Starts a push. The `parent` must be known to the site or to the VM origin.
    pub async fn push(
        self: &Arc<Self>,
        name: StateName,
        parent: Option<StateName>,
    ) -> Result<Push> {
        self.pusher.begin(name, parent).await
    }

    /// Starts to stream the `file` of a state, or else its first, from `offset` on.
    pub async fn pull(
        self: &Arc<Self>,
        name: &StateName,
        file: Option<&str>,
        offset: u64,
    ) -> Result<Pull> {
        self.puller.begin(name, file, offset).await
    }

    /// Every state of the site, by name.
    pub async fn list(self: &Arc<Self>) -> Result<Vec<StateInfo>> {
        self.directory.list().await
    }

    /// Deletes a pushed state, or drops the site's copies of one from the cloud. Returns the
    /// members that could not be told, and will do so when contact returns.
    pub async fn remove(self: &Arc<Self>, name: &StateName) -> Result<Vec<String>> {
        self.directory.remove(name).await
    }

    /// Answers a call from the peer `asker`.
    pub async fn answer(self: &Arc<Self>, asker: &NodeName, call: Bytes) -> Bytes {
        self.service.answer(asker, call).await
    }

    /// Does the node's upkeep of VM states, for ever.
    pub async fn run(self: Arc<Self>) {
        self.loader.retry_until_loaded().await;
        tokio::join!(
            self.upkeep.evict_for_ever(),
            self.repairer.repair_for_ever(),
            self.upkeep.collect_for_ever(),
            self.upkeep.scrub_for_ever()
        );
    }

    /// Before the node leaves: gives away the states that no other node holds.
    pub async fn hand_over(self: &Arc<Self>) {
        if self.loader.is_loaded() {
            self.repairer.hand_over().await;
        }
    }
}
