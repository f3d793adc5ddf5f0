//! Opens a cache's parts, from the lowest up, and hands each what it needs.

use std::sync::Arc;

use super::{Cache, ChildService, ClockLead, Inspector, Pins, ReplyCounts, Warmer};
use crate::{
    ByteSize, DataDir, DiscoveryMode, Member, NodeName, OpenError, Origin, Peers, RefreshBudget,
    Strategy,
    consistency::{Watchlist, purge::Purges},
    differences::{Dictionaries, Encoder},
    discovery::{Discovery, Publisher},
    fill::{Fills, Revalidator},
    limits::TransferMemory,
    purge_sync::PurgeSync,
    read::{LocalCopies, PeerService, ReadPath},
    refresh::{BatchClient, Refresher},
    store::{Elsewhere, Store},
    upstream::{ChildPointers, Gateway, OriginTable, Site, Startup, UnsharedTable, Upstream},
    vm_state::Host,
};

/// The settings of a [`Cache`].
#[derive(Debug)]
#[must_use]
pub struct CacheBuilder {
    name: NodeName,
    dir: DataDir,
    memory: ByteSize,
    disk: ByteSize,
    discovery: DiscoveryMode,
    strategy: Strategy,
    refresh: RefreshBudget,
    in_site: bool,
    expects_peers: bool,
    transfers: Arc<TransferMemory>,
}

impl CacheBuilder {
    pub(super) fn new(name: NodeName, dir: DataDir) -> Self {
        Self {
            name,
            dir,
            memory: ByteSize::mib(256),
            disk: ByteSize::new(0),
            discovery: DiscoveryMode::default(),
            strategy: Strategy::default(),
            refresh: RefreshBudget::default(),
            in_site: true,
            expects_peers: false,
            transfers: TransferMemory::new(TransferMemory::DEFAULT),
        }
    }

    /// The budget of the RAM tier. The default is 256 MiB.
    pub fn memory(self, memory: ByteSize) -> Self {
        Self { memory, ..self }
    }

    /// The budget of the disk tier. The default, zero, keeps objects in RAM alone.
    pub fn disk(self, disk: ByteSize) -> Self {
        Self { disk, ..self }
    }

    /// How the node learns which peers hold an object.
    pub fn discovery(self, discovery: DiscoveryMode) -> Self {
        Self { discovery, ..self }
    }

    /// How the node decides what to keep.
    pub fn strategy(self, strategy: Strategy) -> Self {
        Self { strategy, ..self }
    }

    /// What the node may spend on renewals that no client has asked for.
    pub fn refresh(self, refresh: RefreshBudget) -> Self {
        Self { refresh, ..self }
    }

    /// Whether the node may have peers, as by default. If not, it forgets those of earlier runs,
    /// and does not wait for their purges.
    pub fn in_site(self, in_site: bool) -> Self {
        Self { in_site, ..self }
    }

    /// Whether the node has been told where to find peers, so that its first purges wait for them.
    pub fn expects_peers(self, expects_peers: bool) -> Self {
        Self { expects_peers, ..self }
    }

    /// The budget for bodies on their way, if the cache is to share one with its caller.
    #[doc(hidden)]
    pub fn transfer_memory(self, transfers: Arc<TransferMemory>) -> Self {
        Self { transfers, ..self }
    }

    /// Opens the store. The cache answers at once, provided that [`Cache::run`] is running.
    pub fn open(
        self,
        origin: Arc<dyn Origin>,
        peers: Arc<dyn Peers>,
    ) -> Result<Arc<Cache>, OpenError> {
        let clock_lead = ClockLead::open(self.dir.clock_lead());
        let clock = clock_lead.clock();
        let log = self.dir.purge_log();
        let purges = Arc::new(Purges::open(self.name.clone(), log, self.in_site, clock.now()));
        let discovery = Arc::new(Discovery::new());
        let watchlist = Arc::new(Watchlist::default());
        let elsewhere = is_held_elsewhere(discovery.clone(), peers.clone());
        let store = Arc::new(Store::open(
            self.dir,
            self.memory,
            self.disk,
            &self.strategy,
            elsewhere,
            purges.clone(),
            clock,
        )?);

        let me = Member::new(self.name, store.capacity());
        let site = Arc::new(Site::new(
            me.clone(),
            peers.clone(),
            discovery.clone(),
            purges.clone(),
            self.transfers.clone(),
        ));
        let gateway = Gateway::new(origin);
        let children = Arc::new(ChildPointers::new(gateway.clone(), purges.clone(), clock));
        let origins = Arc::new(OriginTable::default());
        let upstream = Upstream {
            site: site.clone(),
            children,
            gateway: gateway.clone(),
            origins: origins.clone(),
            savings: Arc::default(),
            unshared: Arc::new(UnsharedTable::new()),
        };
        let startup = Startup::begin(self.expects_peers, peers.clone(), purges.clone());

        let purge_sync = Arc::new(PurgeSync::new(
            purges.clone(),
            store.clone(),
            site.clone(),
            origins.clone(),
            startup.clone(),
            clock,
        ));
        let revalidator =
            Arc::new(Revalidator::new(store.clone(), purge_sync.clone(), purges.clone(), clock));
        let fills = Arc::new(Fills::new(
            store.clone(),
            upstream.clone(),
            revalidator.clone(),
            purges.clone(),
            self.transfers.clone(),
            clock,
        ));
        let dictionaries =
            Arc::new(Dictionaries::new(store.clone(), fills.clone(), site.clone(), clock));
        let encoder = Encoder::new(
            store.clone(),
            dictionaries.clone(),
            purges.clone(),
            self.transfers.clone(),
            clock,
        );
        let read = Arc::new(ReadPath::new(
            LocalCopies::new(
                store.clone(),
                site.clone(),
                origins,
                watchlist.clone(),
                dictionaries.clone(),
                clock,
            ),
            fills.clone(),
            upstream.clone(),
            revalidator.clone(),
            startup.clone(),
            purges.clone(),
            clock,
        ));
        let batches = BatchClient::new(
            gateway.clone(),
            site.clone(),
            revalidator,
            purge_sync.clone(),
            purges.clone(),
            clock,
        );
        let refresher = Refresher::new(
            self.refresh,
            watchlist,
            batches,
            read.clone(),
            store.clone(),
            upstream.clone(),
            clock,
        );

        Ok(Arc::new(Cache {
            peer_service: PeerService::new(
                read.clone(),
                fills.clone(),
                store.clone(),
                site.clone(),
                purges.clone(),
            ),
            child_service: ChildService { path: read.clone(), encoder },
            dictionaries,
            warmer: Warmer::new(read.clone(), store.clone(), site.clone(), clock),
            pins: Pins::new(store.clone(), site.clone(), clock),
            inspector: Inspector::new(store.clone(), site.clone(), clock),
            host: Host {
                me,
                gateway,
                peers,
                purges: purges.clone(),
                startup,
                memory: self.transfers,
                space: store.file_space(),
                folder: store.dir().vm_states(),
            },
            digest: (self.discovery == DiscoveryMode::Digest).then(|| Publisher::new().into()),
            refresher: Arc::new(refresher),
            replies: ReplyCounts::default(),
            clock_lead,
            read,
            purge_sync,
            fills,
            savings: upstream.savings,
            unshared: upstream.unshared,
            site,
            store,
            purges,
            discovery,
        }))
    }
}

/// Without digests to tell otherwise, a secondary copy is taken to have a primary.
fn is_held_elsewhere(discovery: Arc<Discovery>, peers: Arc<dyn Peers>) -> Elsewhere {
    Box::new(move |key| discovery.is_held(key, &peers.reachable()).unwrap_or(true))
}
