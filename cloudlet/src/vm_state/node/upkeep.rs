//! Keeps two copies of every pushed state, and frees the space that no state needs.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use tokio::time::{Instant, sleep};

use super::{
    States,
    push::rank,
    record::{Record, Serial},
    registry::{Entry, Share},
    shelf::Marks,
};
use crate::machine::spawn_blocking;
use crate::vm_state::error::Result;

const EVICT_EVERY: Duration = Duration::from_millis(100);
const SYNC_EVERY: Duration = Duration::from_secs(2);

/// A copy counts as lost after this long, which a restart does not take. A repair that has failed
/// waits as long again.
const LOST_AFTER: Duration = Duration::from_secs(10);

/// Lets several removals, and transfers that are ending, share one collection.
const COLLECT_AFTER: Duration = Duration::from_millis(500);

/// Scrubbing reads 8 MiB a second, a tenth of the time.
const SCRUB_PACK_EVERY: Duration = Duration::from_millis(250);
const SCRUB_RESTS: u32 = 9;

impl States {
    /// Does the node's upkeep of VM states, for ever.
    pub async fn run(self: Arc<Self>) {
        let mut is_told = false;
        while let Err(error) = self.ready().await {
            if !std::mem::replace(&mut is_told, true) {
                tracing::warn!(%error, "cannot read the VM states");
            }
            sleep(LOST_AFTER).await;
        }
        tokio::join!(
            self.evict_for_ever(),
            self.repair_for_ever(),
            self.collect_for_ever(),
            self.scrub_for_ever()
        );
    }

    /// Before the node leaves: gives away the states that no other node holds.
    pub async fn hand_over(self: &Arc<Self>) {
        if self.loaded.initialized()
            && !self.registry.select(Entry::is_durable).is_empty()
            && self.sync().await.is_ok()
        {
            for Entry { record, .. } in self.registry.select(|entry| entry.share() == Share::Held) {
                if self.holders(record.serial()).len() == 1 {
                    _ = self.copy_elsewhere(&record).await;
                }
            }
        }
    }

    async fn evict_for_ever(self: &Arc<Self>) {
        for tick in 0_u64.. {
            sleep(EVICT_EVERY).await;
            let (evicted, vacates) =
                (self.shelf.room.take_evicted(), tick % 20 == 0 && !self.shelf.is_empty());
            if evicted.is_empty() && !vacates {
                continue;
            }
            let evict = move |states: &Self| {
                states.shelf.evict(&evicted);
                if evicted.iter().filter(|&&id| states.registry.drop_cached(Serial(id))).count() > 0
                {
                    states.shelf.collect_soon.notify_one();
                }
                if vacates {
                    states.shelf.room.vacate();
                }
                Ok(())
            };
            _ = self.on_disk(evict).await;
        }
    }

    /// Finds damage in states that nobody reads, while the other copy is still good.
    async fn scrub_for_ever(self: &Arc<Self>) {
        let mut took = Duration::ZERO;
        loop {
            sleep(LOST_AFTER.max(took * SCRUB_RESTS)).await;
            let began = Instant::now();
            for pack in self.shelf.kept() {
                let shelf = self.shelf.clone();
                _ = spawn_blocking(move || shelf.check(pack)).await;
                sleep(SCRUB_PACK_EVERY).await;
            }
            took = began.elapsed();
        }
    }

    async fn repair_for_ever(self: &Arc<Self>) {
        let mut wanting = HashMap::<Serial, Instant>::default();
        for round in 0.. {
            sleep(SYNC_EVERY).await;
            let before = std::mem::take(&mut wanting);
            // A repair must not rest on an old listing.
            match before.is_empty() {
                true => self.sync_in_turn(round).await,
                false => _ = self.sync().await,
            }
            let pushed = self
                .registry
                .select(|entry| entry.share() > Share::Nothing && !entry.record.is_from_cloud);
            for entry in pushed {
                let serial = entry.record.serial();
                let since = before.get(&serial).copied().unwrap_or_else(Instant::now);
                let is_new_damage =
                    entry.share() == Share::Damaged && !before.contains_key(&serial);
                if !self.wants_repair(&entry) {
                    self.shed(serial).await;
                } else if since.elapsed() < LOST_AFTER && !is_new_damage {
                    wanting.insert(serial, since);
                } else if let Err(error) = self.repair(&entry.record, entry.share()).await {
                    tracing::warn!(state = entry.record.name, %error, "cannot repair a VM state");
                    wanting.insert(serial, Instant::now());
                }
            }
        }
    }

    /// A lone holder makes a second copy. Without any, a node with the state in its cache steps in.
    fn wants_repair(&self, entry: &Entry) -> bool {
        let holders = self.holders(entry.record.serial()).len();
        match entry.share() {
            Share::Held => holders < 2 && !self.peers().is_empty(),
            Share::Damaged => holders < 2,
            _ => holders == 0,
        }
    }

    async fn repair(self: &Arc<Self>, record: &Record, share: Share) -> Result<()> {
        match share {
            Share::Held => self.copy_elsewhere(record).await?,
            _ => self.copy_here(record, None).await?,
        }
        tracing::info!(state = record.name, "made another copy of a VM state");
        Ok(())
    }

    /// Lets this node's copy become cache, if two nodes that rank before it hold the state. The
    /// first two in that order never let go, so it is safe however many nodes do this at once.
    async fn shed(self: &Arc<Self>, serial: Serial) {
        let is_surplus = || {
            let mine = rank(serial, &self.host.me.name);
            let before = self
                .peers_with(serial, Share::Held)
                .iter()
                .filter(|peer| rank(serial, peer) < mine)
                .count();
            match self.registry.get(serial).map(|entry| entry.share()) {
                Some(Share::Held) => before >= 2,
                Some(Share::Damaged) => self.holders(serial).len() >= 2,
                _ => false,
            }
        };
        // The listings may be old by now, if a repair came first.
        if is_surplus() && self.sync().await.is_ok() && is_surplus() {
            _ = self.on_disk(move |states| states.registry.lower(serial, Share::Cached)).await;
            self.shelf.collect_soon.notify_one();
        }
    }

    async fn collect_for_ever(self: &Arc<Self>) {
        // The first finds what a crash has left over, or what has been lost while the node was down.
        loop {
            let began = Instant::now();
            match self.on_disk(Self::collect).await {
                Ok(false) => {}
                Ok(true) => self.shelf.collect_soon.notify_one(),
                Err(error) => tracing::warn!(%error, "cannot collect the VM states' garbage"),
            }
            let rest = COLLECT_AFTER.max(began.elapsed() * 4);
            self.shelf.collect_soon.notified().await;
            sleep(rest).await;
        }
    }

    fn collect(&self) -> Result<bool> {
        // A disk that is too full to note damage on needs the sweep all the more.
        let (mut marks, mut noted) = (Marks::begin(self.shelf.clone()), Ok(()));
        marks.spares_kept = self.loaded.get() == Some(&false);
        for entry in self.registry.select(|entry| entry.share() > Share::Nothing) {
            let (serial, in_use) =
                (entry.record.serial(), self.manifest_in_use(&entry.record.manifest));
            let manifest = in_use.or_else(|| {
                Some(self.share(&entry.record.manifest, self.registry.manifest(&entry.record)?))
            });
            let is_whole = manifest
                .as_ref()
                .is_some_and(|manifest| marks.mark(&manifest.chunks, entry.is_durable()));
            if entry.is_durable() && !is_whole {
                marks.spares_kept |= manifest.is_none();
                noted = noted.and(self.registry.lower(serial, Share::Damaged));
            } else if manifest.is_none() {
                self.registry.drop_cached(serial);
            }
        }
        noted.and(Ok(marks.sweep()))
    }
}
