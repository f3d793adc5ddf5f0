//! The server that stands in for a route's origin.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::OriginUrl;

/// For this long after the origin has failed, the backup is asked first.
const PREFERRED_FOR: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(crate) struct Backup {
    pub(crate) url: OriginUrl,
    origin_failed: Mutex<Option<Instant>>,
}

impl Backup {
    pub(crate) fn new(url: OriginUrl) -> Self {
        Self { url, origin_failed: Mutex::default() }
    }

    pub(crate) fn is_preferred(&self) -> bool {
        self.origin_failed.lock().is_some_and(|at| at.elapsed() < PREFERRED_FOR)
    }

    pub(crate) fn set_preferred(&self, is_preferred: bool) {
        *self.origin_failed.lock() = is_preferred.then(Instant::now);
    }
}
