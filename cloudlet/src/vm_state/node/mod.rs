//! A node's part in keeping the site's VM states.
//!
//! [`States`] is a facade over the parts below. Each line uses only the lines above it.
//!
//! | Parts | Job |
//! |---|---|
//! | [`host`], [`record`], [`wire`], [`limits`] | The shared types, and the bounds on work |
//! | [`packs`], [`registry`], [`loader`], [`manifests`] | This node's chunks, records and manifests |
//! | [`site`], [`origin`] | Calls to peers, and fetches from the VM origin |
//! | [`directory`], [`claims`], [`working_sets`] | Which states the site has and where, which names are taken, and what each needs to start |
//! | [`find`], [`gather`] | Get a state's manifest and its chunks, from wherever they are |
//! | [`replicate`] | Makes durable copies |
//! | [`push`], [`pull`], [`stretches`], [`open`], [`service`] | Serve clients and peers |
//! | [`repair`], [`leave`], [`upkeep`] | Keep two copies of each pushed state, and free unused space |

mod claims;
mod directory;
mod find;
mod gather;
mod host;
mod leave;
mod limits;
mod loader;
mod manifests;
mod open;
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
mod stretches;
mod upkeep;
mod wire;
mod working_sets;

use std::sync::Arc;

use bytes::Bytes;

pub(crate) use self::host::Host;
use self::{
    claims::NameClaims,
    directory::Directory,
    find::Finder,
    gather::Sources,
    leave::Leaver,
    limits::{Cores, Transfers},
    loader::Loader,
    manifests::Manifests,
    open::Opener,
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
    working_sets::WorkingSets,
};
pub use self::{
    directory::StateInfo,
    leave::Stranded,
    open::{Fetch, OpenState},
    pull::{Pull, Stretch, Tally},
    push::{Push, Pushed},
    wire::OpenInfo,
};
use super::{StateName, error::Result};
use crate::NodeName;

/// The most transfers of each kind that a node runs at a time.
const MAX_PUSHES: usize = 64;
const MAX_COPIES: usize = 128;

/// The site's VM states, as one node serves them.
pub struct States {
    loader: Arc<Loader>,
    directory: Arc<Directory>,
    pusher: Pusher,
    puller: Puller,
    opener: Arc<Opener>,
    service: StatesService,
    repairer: Repairer,
    leaver: Leaver,
    registry: Arc<Registry>,
    upkeep: Arc<DiskUpkeep>,
}

impl States {
    /// The most pulls that a node runs at a time.
    #[doc(hidden)]
    pub const MAX_PULLS: usize = 128;

    /// How often states may be open on a node at a time.
    #[doc(hidden)]
    pub const MAX_OPEN: usize = 256;

    /// Wires the parts together. The public constructor, [`States::new`], takes `host` from a cache.
    pub(crate) fn on(host: Host, origin_url: Option<&str>) -> Arc<Self> {
        let Host { me, gateway, peers, purges, startup, memory, space, folder } = host;
        let site = Arc::new(SiteClient::new(me, peers, purges, startup));
        let downloader = origin_url.map(|url| Downloader::new(url, gateway));
        let cores = Cores::new();

        let packs = Arc::new(PackStore::new(folder.join("packs"), space.clone()));
        let registry = Arc::new(Registry::new(folder.join("states"), space.clone()));
        let working_sets =
            Arc::new(WorkingSets::new(folder.join("working-sets"), site.clone(), registry.clone()));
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
            listings: Default::default(),
            releasing: Default::default(),
        });
        let finder = Arc::new(Finder {
            site: site.clone(),
            directory: directory.clone(),
            manifests: manifests.clone(),
            origin: origin.clone(),
            working_sets: working_sets.clone(),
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
            working_sets: working_sets.clone(),
            transfers: Transfers::new("copies of states", MAX_COPIES),
            memory: memory.clone(),
            cores: cores.clone(),
        });

        let pusher = Pusher {
            directory: directory.clone(),
            finder: finder.clone(),
            manifests: manifests.clone(),
            claims: claims.clone(),
            replicator: replicator.clone(),
            packs: packs.clone(),
            registry: registry.clone(),
            working_sets: working_sets.clone(),
            transfers: Transfers::new("pushes", MAX_PUSHES),
            cores: cores.clone(),
        };
        let opener = Arc::new(Opener {
            site: site.clone(),
            directory: directory.clone(),
            finder: finder.clone(),
            sources: sources.clone(),
            registry: registry.clone(),
            working_sets: working_sets.clone(),
            transfers: Transfers::new("mounts and other readers of states", Self::MAX_OPEN),
            memory: memory.clone(),
            turns: Arc::default(),
            open: Default::default(),
        });
        let puller = Puller {
            directory: directory.clone(),
            finder,
            sources,
            registry: registry.clone(),
            transfers: Transfers::new("pulls", Self::MAX_PULLS),
            memory,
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
            working_sets,
            opener: opener.clone(),
            cores,
        };
        let leaver = Leaver::new(directory.clone(), replicator.clone(), registry.clone());
        let repairer = Repairer {
            site,
            directory: directory.clone(),
            replicator,
            packs: packs.clone(),
            registry: registry.clone(),
        };
        let upkeep = Arc::new(DiskUpkeep {
            loader: loader.clone(),
            packs,
            registry: registry.clone(),
            manifests,
            space,
        });
        Arc::new(Self {
            loader,
            directory,
            pusher,
            puller,
            opener,
            service,
            repairer,
            leaver,
            registry,
            upkeep,
        })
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

    /// Opens a state for reads at any offset.
    pub async fn open(&self, name: &StateName, fetch: Fetch) -> Result<OpenState> {
        self.opener.open(name, fetch).await
    }

    /// The states that are open on this node.
    pub fn open_here(&self) -> Vec<OpenInfo> {
        self.opener.open_here()
    }

    /// Those that are open on any node which answers soon.
    pub async fn open_in_site(&self) -> Vec<OpenInfo> {
        self.opener.open_in_site().await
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

    /// The pushed states that have fewer durable copies than they should, as the peers last told.
    pub fn short_of_copies(&self) -> Vec<StateInfo> {
        self.directory.short_of_copies()
    }

    /// The nodes that are about to leave, this one too.
    pub fn leaving_nodes(&self) -> Vec<String> {
        self.directory.leavers().iter().map(ToString::to_string).collect()
    }

    /// Says whether the node is about to leave. While it is, no node counts on its copies.
    pub fn set_leaving(&self, is_leaving: bool) {
        self.registry.set_leaving(is_leaving);
    }

    /// Before the node leaves: gives away the states that no node which stays holds.
    pub async fn hand_over(self: &Arc<Self>) {
        self.set_leaving(true);
        self.leaver.make_safe().await;
    }

    /// After that: has a second node hold each of them, if the site keeps two.
    pub async fn restore_copies(&self) {
        self.leaver.make_second_copies().await;
    }

    /// The states that [`States::hand_over`] has not made safe so far.
    pub fn stranded(&self) -> Vec<Stranded> {
        self.leaver.stranded()
    }

    /// Whether the folder has been read. Until then, no state in it counts as stranded.
    pub fn are_known(&self) -> bool {
        self.loader.is_loaded()
    }
}
