//! Sets up a cache, and does its upkeep.

use std::{sync::Arc, time::Duration};

use tokio::{task::spawn_blocking, time::sleep};

use super::{Cache, fill::Fills, stats::Counters};
use crate::{
    ByteSize, Clock, DataDir, DiscoveryMode, Member, NodeName, OpenError, Origin, Peers,
    discovery::{Discovery, Publisher},
    store::Store,
};

/// How often the policy hears of hits, and peers of new keys.
const SETTLE_EVERY: Duration = Duration::from_millis(50);

/// The settings of a [`Cache`].
#[derive(Debug)]
#[must_use]
pub struct CacheBuilder {
    name: NodeName,
    dir: DataDir,
    memory: ByteSize,
    disk: ByteSize,
    discovery: DiscoveryMode,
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

    /// Opens the store. The cache answers at once, provided that [`Cache::run`] is running.
    pub fn open(
        self,
        origin: Arc<dyn Origin>,
        peers: Arc<dyn Peers>,
    ) -> Result<Arc<Cache>, OpenError> {
        let store = Arc::new(Store::open(self.dir, self.memory, self.disk)?);
        Ok(Arc::new(Cache {
            me: Member::new(self.name, store.capacity()),
            clock: Clock::start(),
            store,
            fills: Fills::new(),
            discovery: Discovery::new(),
            digest: (self.discovery == DiscoveryMode::Digest).then(Publisher::new),
            origin,
            peers,
            counters: Counters::default(),
        }))
    }
}

impl Cache {
    /// Starts to describe the cache of the node `name`.
    pub fn builder(name: NodeName, dir: DataDir) -> CacheBuilder {
        let (memory, disk) = (ByteSize::mib(256), ByteSize::new(0));
        CacheBuilder { name, dir, memory, disk, discovery: DiscoveryMode::default() }
    }

    /// Reads what earlier runs stored into the index. Call it once. Requests need not wait for it,
    /// but nothing is written to disk until it is done.
    pub async fn recover(self: Arc<Self>) {
        self.store.recover().await;
    }

    /// Keeps the catalog, the policy and the digest up to date, for ever.
    pub async fn run(self: Arc<Self>) {
        let settle = async {
            loop {
                sleep(SETTLE_EVERY).await;
                let changes = self.store.settle();
                if self.digest.is_some() && (changes.removed > 0 || !changes.added.is_empty()) {
                    let cache = self.clone();
                    let publish = move || {
                        cache.digest.as_ref().map(|d| d.update(changes, || cache.store.keys()))
                    };
                    _ = spawn_blocking(publish).await;
                }
            }
        };
        tokio::join!(self.store.keep_catalog(), settle);
    }

    /// Makes every finished fill durable, as before a clean stop.
    pub async fn flush(&self) {
        self.store.flush().await;
    }
}
