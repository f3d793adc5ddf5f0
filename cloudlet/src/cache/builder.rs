//! Sets up a cache, and does its upkeep.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use super::{
    Cache, RefreshBudget, fates::Fates, fill::Fills, loans::Loans, origins::Origins, paths::Paths,
    refresh::Refresher, stats::Counters,
};
use crate::{
    ByteSize, Clock, DataDir, DiscoveryMode, Member, NodeName, OpenError, Origin, Peers, Strategy,
    consistency::purge::Purges,
    discovery::{Discovery, Publisher},
    machine::JANITOR,
    store::Store,
    upstream::Gateway,
};

/// How often the policy hears of hits, and peers of new keys.
const SETTLE_EVERY: Duration = Duration::from_millis(50);

const REPRICE_EVERY: Duration = Duration::from_secs(2);
const HOT_HALF_LIFE: Duration = Duration::from_secs(60);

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
}

impl CacheBuilder {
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

    /// Opens the store. The cache answers at once, provided that [`Cache::run`] is running.
    pub fn open(
        self,
        origin: Arc<dyn Origin>,
        peers: Arc<dyn Peers>,
    ) -> Result<Arc<Cache>, OpenError> {
        let (discovery, clock) = (Arc::new(Discovery::new()), Clock::start());
        let (digests, site) = (discovery.clone(), peers.clone());
        // Without digests to tell otherwise, a secondary copy is taken to have a primary.
        let elsewhere =
            Box::new(move |key| digests.is_held(key, &site.reachable()).unwrap_or(true));
        let log = self.dir.purge_log();
        let purges = Arc::new(Purges::open(self.name.clone(), log, self.in_site, clock.now()));
        let store = Arc::new(Store::open(
            self.dir,
            self.memory,
            self.disk,
            &self.strategy,
            elsewhere,
            purges.clone(),
            clock,
        )?);
        Ok(Arc::new(Cache {
            me: Member::new(self.name, store.capacity()),
            clock,
            store,
            started: Instant::now(),
            expects_peers: self.expects_peers,
            purges,
            fills: Fills::new(),
            loans: Loans::new(),
            fates: Fates::new(),
            refresher: Refresher::new(self.refresh),
            origins: Origins::default(),
            paths: Paths::new(),
            discovery,
            digest: (self.discovery == DiscoveryMode::Digest).then(Publisher::new),
            gateway: Gateway::new(origin),
            peers,
            counters: Counters::default(),
        }))
    }
}

impl Cache {
    /// Starts to describe the cache of the node `name`.
    pub fn builder(name: NodeName, dir: DataDir) -> CacheBuilder {
        let (memory, disk) = (ByteSize::mib(256), ByteSize::new(0));
        CacheBuilder {
            name,
            dir,
            memory,
            disk,
            discovery: DiscoveryMode::default(),
            strategy: Strategy::default(),
            refresh: RefreshBudget::default(),
            in_site: true,
            expects_peers: false,
        }
    }

    /// Reads what earlier runs stored into the index. Call it once. Requests need not wait for it,
    /// but nothing is written to disk until it is done.
    pub async fn recover(self: Arc<Self>) {
        self.store.recover().await;
    }

    /// Keeps the catalog, the policy, the digest and the purge log up to date, and renews copies, for ever.
    pub async fn run(self: Arc<Self>) {
        let settle = async {
            loop {
                sleep(SETTLE_EVERY).await;
                let changes = self.store.settle();
                if self.digest.is_some() && !changes.is_empty() {
                    let cache = self.clone();
                    let publish = move || {
                        cache.digest.as_ref().map(|d| d.update(changes, || cache.store.keys()))
                    };
                    _ = JANITOR.spawn(publish).await;
                }
            }
        };
        let freeze = async {
            loop {
                sleep(SETTLE_EVERY).await;
                if self.store.has_much_to_freeze() {
                    let store = self.store.clone();
                    _ = JANITOR.spawn(move || store.freeze()).await;
                }
            }
        };
        let reprice = async {
            loop {
                sleep(REPRICE_EVERY).await;
                let store = self.store.clone();
                _ = JANITOR.spawn(move || store.reprice()).await;
            }
        };
        let cool = async {
            loop {
                sleep(HOT_HALF_LIFE).await;
                self.store.cool();
            }
        };
        tokio::join!(
            self.store.keep_catalog(),
            settle,
            freeze,
            reprice,
            cool,
            self.keep_purges(),
            self.refresh_for_ever()
        );
    }

    /// Makes every finished fill durable, as before a clean stop.
    pub async fn flush(&self) {
        self.purges.save(true).await;
        self.store.flush().await;
    }
}
