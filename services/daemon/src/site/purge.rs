//! An operator's purges. Their rate is limited, since each is written to every disk of the site.

use std::{sync::Arc, time::Duration};

use cloudlet_core::{Cache, Confirmation, Purge};
use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::Status;

use crate::routes::{LiveRoutes, RouteError};

/// 2,000 a second, after a burst of 100,000.
const INTERVAL: Duration = Duration::from_micros(500);
const BURST: u32 = 100_000;

pub(crate) struct Purger {
    cache: Arc<Cache>,
    routes: LiveRoutes,
    quota: PurgeQuota,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum PurgeError {
    #[error(transparent)]
    Route(#[from] RouteError),
    #[error("more than 2,000 purges a second; one by prefix or tag may do for many")]
    TooMany,
}

impl Purger {
    pub(crate) fn new(cache: Arc<Cache>, routes: LiveRoutes) -> Self {
        Self { cache, routes, quota: PurgeQuota::default() }
    }

    /// Purges the whole site. The URL or prefix may be written in any way that the routes know.
    pub(crate) async fn purge(&self, purge: Purge) -> Result<Confirmation, PurgeError> {
        let purges = self.routes.load().purge_urls().at_origins(purge)?;
        if !self.quota.take() {
            return Err(PurgeError::TooMany);
        }
        Ok(self.cache.purge(purges).await)
    }
}

impl From<PurgeError> for Status {
    fn from(error: PurgeError) -> Self {
        match error {
            PurgeError::Route(error) => error.into(),
            PurgeError::TooMany => Self::resource_exhausted(error.to_string()),
        }
    }
}

/// A rate limit (GCRA). It holds the time by which the purges so far would have been made at the
/// steady rate, and refuses one that would put that time more than a burst ahead.
#[derive(Default)]
struct PurgeQuota(Mutex<Option<Instant>>);

impl PurgeQuota {
    fn take(&self) -> bool {
        let now = Instant::now();
        let mut due = self.0.lock();
        let next = due.map_or(now, |due| due.max(now)) + INTERVAL;
        let is_within = next <= now + INTERVAL * BURST;
        if is_within {
            *due = Some(next);
        }
        is_within
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_burst_is_followed_by_the_steady_rate() {
        let quota = PurgeQuota::default();
        let taken = || (0..200_000).filter(|_| quota.take()).count();
        assert_eq!(taken(), 100_000);
        tokio::time::advance(Duration::from_secs(1)).await;
        assert_eq!(taken(), 2000);
    }
}
