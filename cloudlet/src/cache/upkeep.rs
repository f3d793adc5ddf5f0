//! The store's periodic work, which no request waits for.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;

use crate::{
    consistency::purge::Purges, discovery::Publisher, machine::INDEX_THREAD, store::Store,
};

/// How often the policy hears of hits, and peers of new keys.
const SETTLE_EVERY: Duration = Duration::from_millis(50);

const SWEEP_CHECK_EVERY: Duration = Duration::from_secs(1);
const REPRICE_EVERY: Duration = Duration::from_secs(2);
const HOT_HALF_LIFE: Duration = Duration::from_secs(60);

pub(super) struct Upkeep<'a> {
    pub(super) store: &'a Arc<Store>,
    pub(super) purges: &'a Purges,
    /// Absent in query mode.
    pub(super) digest: Option<&'a Arc<Publisher>>,
}

impl Upkeep<'_> {
    /// Never returns.
    pub(super) async fn run(self) {
        tokio::join!(
            self.store.keep_catalog(),
            self.settle(),
            self.freeze(),
            self.reprice(),
            self.cool(),
            self.sweep()
        );
    }

    async fn settle(&self) {
        loop {
            sleep(SETTLE_EVERY).await;
            let changes = self.store.settle();
            if let Some(digest) = self.digest.filter(|_| !changes.is_empty()).cloned() {
                let store = self.store.clone();
                _ = INDEX_THREAD.spawn(move || digest.update(changes, || store.keys())).await;
            }
        }
    }

    async fn freeze(&self) {
        loop {
            sleep(SETTLE_EVERY).await;
            if self.store.has_much_to_freeze() {
                let store = self.store.clone();
                _ = INDEX_THREAD.spawn(move || store.freeze()).await;
            }
        }
    }

    async fn reprice(&self) {
        loop {
            sleep(REPRICE_EVERY).await;
            let store = self.store.clone();
            _ = INDEX_THREAD.spawn(move || store.reprice()).await;
        }
    }

    async fn cool(&self) {
        loop {
            sleep(HOT_HALF_LIFE).await;
            self.store.cool();
        }
    }

    /// Frees the space of copies that have been purged by prefix or tag.
    async fn sweep(&self) {
        let mut swept = self.purges.mark();
        loop {
            sleep(SWEEP_CHECK_EVERY).await;
            if self.store.is_recovered() && self.purges.call_for_sweep(swept) {
                swept = self.purges.mark();
                self.store.sweep(swept).await;
            }
        }
    }
}
