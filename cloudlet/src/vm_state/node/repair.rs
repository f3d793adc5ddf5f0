//! Keeps two durable copies of every pushed state: no fewer, and in the end no more.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use tokio::time::{Instant, sleep};

use super::{
    directory::Directory,
    limits::on_disk,
    packs::PackStore,
    record::Serial,
    registry::{Holding, Registry, RegistryEntry},
    replicate::{Replicator, rank},
    site::SiteClient,
};
use crate::vm_state::error::Result;

const SYNC_EVERY: Duration = Duration::from_secs(2);

/// A copy counts as lost after this long, which is more than a restart takes. A repair that has
/// failed waits as long again.
const LOST_AFTER: Duration = Duration::from_secs(10);

pub(super) struct Repairer {
    pub(super) site: Arc<SiteClient>,
    pub(super) directory: Arc<Directory>,
    pub(super) replicator: Arc<Replicator>,
    pub(super) packs: Arc<PackStore>,
    pub(super) registry: Arc<Registry>,
}

impl Repairer {
    pub(super) async fn repair_for_ever(&self) {
        // The states that need a repair, and since when.
        let mut waiting = HashMap::<Serial, Instant>::default();
        for round in 0.. {
            sleep(SYNC_EVERY).await;
            let before = std::mem::take(&mut waiting);
            // A repair must not be decided on an old listing, so while one is due all peers are asked.
            match before.is_empty() {
                true => self.directory.sync_in_turn(round).await,
                false => _ = self.directory.sync().await,
            }
            let pushed = self
                .registry
                .select(|entry| entry.holding() > Holding::Nothing && !entry.record.is_from_cloud);
            // A node that is leaving sees to its states in another way.
            for entry in pushed.into_iter().take_while(|_| !self.registry.is_leaving()) {
                let serial = entry.record.serial();
                let since = before.get(&serial).copied().unwrap_or_else(Instant::now);
                let is_new_damage =
                    entry.holding() == Holding::Damaged && !before.contains_key(&serial);
                if !self.needs_repair(&entry) {
                    self.release_if_surplus(serial).await;
                } else if since.elapsed() < LOST_AFTER && !is_new_damage {
                    waiting.insert(serial, since);
                } else if let Err(error) = self.repair(&entry).await {
                    tracing::warn!(state = entry.record.name, %error, "cannot repair a VM state");
                    waiting.insert(serial, Instant::now());
                }
            }
        }
    }

    /// A lone holder makes a second copy, and a damaged copy is mended unless two others are whole.
    /// If no holder is left, a node that has the state as cache becomes one.
    fn needs_repair(&self, entry: &RegistryEntry) -> bool {
        let holders = self.directory.holders(entry.record.serial()).len();
        match entry.holding() {
            Holding::Held => holders < 2 && !self.directory.peers_that_stay().is_empty(),
            Holding::Damaged => holders < 2,
            _ => holders == 0,
        }
    }

    async fn repair(&self, entry: &RegistryEntry) -> Result<()> {
        match entry.holding() {
            Holding::Held => self.replicator.copy_elsewhere(&entry.record).await?,
            _ => self.replicator.copy_here(&entry.record, None).await?,
        }
        tracing::info!(state = entry.record.name, "made another copy of a VM state");
        Ok(())
    }

    /// Lets this node's durable copy become cache, if the site has enough without it.
    async fn release_if_surplus(&self, serial: Serial) {
        if !self.is_surplus(serial) {
            return;
        }
        // Checked again on new listings: the repair of another state may have taken long.
        let _releasing = self.directory.releasing.lock().await;
        if self.directory.sync().await.is_ok() && self.is_surplus(serial) {
            let registry = self.registry.clone();
            _ = on_disk(move || registry.lower(serial, Holding::Cached)).await;
            self.packs.collect_soon();
        }
    }

    /// A whole copy is surplus if two holders rank before this node. The first two in that order
    /// never let go, so it is safe however many nodes decide this at once.
    fn is_surplus(&self, serial: Serial) -> bool {
        let mine = rank(serial, self.site.me());
        let others = self.directory.peers_with(serial, Holding::Held);
        match self.registry.holding_of(serial) {
            _ if self.registry.is_leaving() => false,
            Holding::Held => others.iter().filter(|peer| rank(serial, peer) < mine).count() >= 2,
            Holding::Damaged => others.len() >= 2,
            _ => false,
        }
    }
}
