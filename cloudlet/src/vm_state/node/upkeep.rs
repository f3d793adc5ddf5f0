//! Looks after this node's disk: deletes what the policy has evicted and what no state needs, and
//! checks the rest for damage.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use super::{
    limits::on_disk,
    loader::Loader,
    manifests::Manifests,
    packs::{Collection, PackStore},
    record::Serial,
    registry::{Holding, Registry},
};
use crate::{machine::spawn_blocking, store::FileSpace, vm_state::error::Result};

const EVICT_EVERY: Duration = Duration::from_millis(100);

/// On every so many rounds of eviction, the free parts of the object store's file are given back.
const PUNCH_HOLES_EVERY: u64 = 20;

/// Lets several removals, and transfers that are ending, share one collection.
const COLLECT_AFTER: Duration = Duration::from_millis(500);

/// A scrub reads 8 MiB a second, and then rests nine times as long as it took, or at least 10 s.
const SCRUB_PACK_EVERY: Duration = Duration::from_millis(250);
const SCRUB_REST_FACTOR: u32 = 9;
const MIN_SCRUB_REST: Duration = Duration::from_secs(10);

pub(super) struct DiskUpkeep {
    pub(super) loader: Arc<Loader>,
    pub(super) packs: Arc<PackStore>,
    pub(super) registry: Arc<Registry>,
    pub(super) manifests: Arc<Manifests>,
    pub(super) space: FileSpace,
}

impl DiskUpkeep {
    pub(super) async fn evict_for_ever(self: &Arc<Self>) {
        for round in 0_u64.. {
            sleep(EVICT_EVERY).await;
            let evicted = self.space.take_evicted();
            let punches_holes = round % PUNCH_HOLES_EVERY == 0 && !self.packs.is_empty();
            if evicted.is_empty() && !punches_holes {
                continue;
            }
            let this = self.clone();
            let evict = move || {
                this.evict(&evicted);
                if punches_holes {
                    this.space.punch_holes();
                }
            };
            _ = spawn_blocking(evict).await;
        }
    }

    /// Deletes the packs and cached manifests with these ids. Blocks.
    fn evict(&self, ids: &[u64]) {
        self.packs.evict(ids);
        let dropped_states =
            ids.iter().filter(|&&id| self.registry.drop_cached(Serial(id))).count();
        if dropped_states > 0 {
            self.packs.collect_soon();
        }
    }

    /// Finds damage in states that nobody reads, while the other copy is still good.
    pub(super) async fn scrub_for_ever(&self) {
        let mut took = Duration::ZERO;
        loop {
            sleep(MIN_SCRUB_REST.max(took * SCRUB_REST_FACTOR)).await;
            let began = Instant::now();
            for pack in self.packs.kept() {
                let packs = self.packs.clone();
                _ = spawn_blocking(move || packs.check(pack)).await;
                sleep(SCRUB_PACK_EVERY).await;
            }
            took = began.elapsed();
        }
    }

    /// Collects garbage whenever that is asked for. The first collection starts at once, to find
    /// what a crash has left over, or what has been lost while the node was down.
    pub(super) async fn collect_for_ever(self: &Arc<Self>) {
        loop {
            let began = Instant::now();
            let this = self.clone();
            match on_disk(move || this.collect()).await {
                Ok(false) => {}
                Ok(true) => self.packs.collect_soon(),
                Err(error) => tracing::warn!(%error, "cannot collect the VM states' garbage"),
            }
            let rest = COLLECT_AFTER.max(began.elapsed() * 4);
            self.packs.collection_wanted().await;
            sleep(rest).await;
        }
    }

    /// Marks and sweeps, and notes which durable copies have lost a part. True if another
    /// collection should follow. Blocks.
    fn collect(&self) -> Result<bool> {
        let mut collection = Collection::begin(self.packs.clone());
        if self.loader.has_lost_a_record() {
            collection.spare_kept_packs();
        }
        // A failure to note damage does not stop the sweep: the disk may be full, and need it.
        let mut noted = Ok(());
        for entry in self.registry.select(|entry| entry.holding() > Holding::Nothing) {
            let serial = entry.record.serial();
            let manifest = self.manifests.read(&entry.record);
            let is_whole = manifest
                .as_ref()
                .is_some_and(|manifest| collection.mark(&manifest.chunks, entry.is_durable()));
            if entry.is_durable() && !is_whole {
                if manifest.is_none() {
                    collection.spare_kept_packs();
                }
                noted = noted.and(self.registry.lower(serial, Holding::Damaged));
            } else if manifest.is_none() {
                self.registry.drop_cached(serial);
            }
        }
        let wants_another = collection.sweep();
        noted.map(|()| wants_another)
    }
}
