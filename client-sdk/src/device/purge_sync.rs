//! Asks a cloudlet what has been purged, and applies that to the store.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::{sync::Mutex, time::Instant};

use super::{purge::Purge, store::SharedStore};
use crate::fleet::{Failure, Fleet, Stub};

/// The most cloudlets that are asked for one report.
const MAX_ASKED: usize = 2;

pub(super) struct PurgeSync {
    fleet: Arc<Fleet>,
    store: SharedStore,
    recheck: Duration,
    /// When the last request for a report began. Held during one, so that all who wait share it.
    checked: Mutex<Option<Instant>>,
}

impl PurgeSync {
    pub(super) fn new(fleet: Arc<Fleet>, store: SharedStore, recheck: Duration) -> Self {
        Self { fleet, store, recheck, checked: Mutex::new(None) }
    }

    /// Applies what has been purged up to a little before a request `began`, if a cloudlet answers.
    pub(super) async fn catch_up(&self, began: Instant) {
        let mut checked = self.checked.lock().await;
        let is_recent = |checked| {
            began.checked_duration_since(checked).is_none_or(|since| since < self.recheck)
        };
        if checked.is_some_and(is_recent) {
            return;
        }
        let cursor = self.store.with(|store| store.cursor()).await;
        for cloudlet in self.fleet.choose(false).await.well.iter().take(MAX_ASKED) {
            let stub = Stub::new(cloudlet);
            let asked = Instant::now();
            let max_silence = cloudlet.max_silence(true);
            let report = stub.purges_since(cursor.clone());
            let Some(report) = self.fleet.unless_silent(&stub, max_silence, report).await else {
                continue;
            };
            let (purges, cursor) = match report {
                Ok(report) => (Purge::all_in(&report), report.cursor),
                // The report may be too long for one message. Starting afresh always works.
                Err(Failure::Refused(_) | Failure::OriginUnreachable(_)) => {
                    (vec![Purge::RESET], Bytes::new())
                }
                Err(Failure::Unavailable(_)) => continue,
            };
            self.store.with(move |store| store.apply(purges, Some(cursor))).await;
            *checked = Some(asked);
            return;
        }
    }
}
