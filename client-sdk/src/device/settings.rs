//! What the app has said about the device cache.

use std::{path::PathBuf, time::Duration};

/// The settings of the cache on the device.
#[derive(Clone, Debug)]
#[must_use]
pub struct DeviceCache {
    pub(super) memory: u64,
    pub(super) disk: Option<(PathBuf, u64)>,
    pub(super) recheck: Duration,
}

impl DeviceCache {
    /// A cache of so many bytes of memory.
    pub fn new(memory: u64) -> Self {
        Self { memory, disk: None, recheck: Duration::from_secs(1) }
    }

    /// Also keeps so many bytes in `folder`, where they survive a restart. One client at a time
    /// can use a folder.
    pub fn disk(self, folder: impl Into<PathBuf>, bytes: u64) -> Self {
        Self { disk: Some((folder.into(), bytes)), ..self }
    }

    /// For how long copies are used without asking a cloudlet what has been purged. The default
    /// is 1 s.
    pub fn recheck(self, recheck: Duration) -> Self {
        Self { recheck, ..self }
    }
}
