//! Limits how fast a node takes purges, since each is written to every disk of the site.

use std::time::Duration;

use cloudlet_core::{Confirmation, Purge};
use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::Status;

use crate::node::Context;

/// 2,000 a second, after a burst of 100,000.
const INTERVAL: Duration = Duration::from_micros(500);
const BURST: u32 = 100_000;

/// When all that has been taken would have been done at the steady rate.
#[derive(Default)]
pub(crate) struct PurgeQuota(Mutex<Option<Instant>>);

impl PurgeQuota {
    fn take(&self) -> bool {
        let (now, mut due) = (Instant::now(), self.0.lock());
        let next = due.map_or(now, |due| due.max(now)) + INTERVAL;
        let is_within = next <= now + INTERVAL * BURST;
        if is_within {
            *due = Some(next);
        }
        is_within
    }
}

impl Context {
    /// Makes an operator's purge, unless too many have been made.
    pub(crate) async fn purge(&self, purges: Vec<Purge>) -> Result<Confirmation, Status> {
        if !self.purge_quota.take() {
            let why = "more than 2,000 purges a second; one by prefix or tag may do for many";
            return Err(Status::resource_exhausted(why));
        }
        Ok(self.cache.purge(purges).await)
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
