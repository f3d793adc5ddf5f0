//! Reads the packs and records that earlier runs have left, once, before anything uses them.

use std::{io, path::PathBuf, sync::Arc, time::Duration};

use tokio::{sync::OnceCell, time::sleep};

use super::{limits::on_disk, packs::PackStore, registry::Registry};
use crate::vm_state::{StateError, error::Result};

const RETRY_AFTER: Duration = Duration::from_secs(10);

pub(super) struct Loader {
    folder: PathBuf,
    packs: Arc<PackStore>,
    registry: Arc<Registry>,
    /// Set once all has been read.
    has_lost_a_record: OnceCell<bool>,
}

impl Loader {
    pub(super) fn new(folder: PathBuf, packs: Arc<PackStore>, registry: Arc<Registry>) -> Self {
        Self { folder, packs, registry, has_lost_a_record: OnceCell::new() }
    }

    /// Returns once the folder has been read. After a failure, the next call tries again.
    pub(super) async fn load(self: &Arc<Self>) -> Result<()> {
        let read = || {
            let this = self.clone();
            on_disk(move || this.read_folder().map_err(StateError::io(&this.folder)))
        };
        self.has_lost_a_record.get_or_try_init(read).await.map(drop)
    }

    pub(super) async fn retry_until_loaded(self: &Arc<Self>) {
        let mut has_warned = false;
        while let Err(error) = self.load().await {
            if !std::mem::replace(&mut has_warned, true) {
                tracing::warn!(%error, "cannot read the VM states");
            }
            sleep(RETRY_AFTER).await;
        }
    }

    pub(super) fn is_loaded(&self) -> bool {
        self.has_lost_a_record.initialized()
    }

    /// Whether the record of a state that this node has was found damaged.
    pub(super) fn has_lost_a_record(&self) -> bool {
        self.has_lost_a_record.get() == Some(&true)
    }

    /// True if a record is lost. Blocks.
    fn read_folder(&self) -> io::Result<bool> {
        self.packs.load()?;
        let is_whole = self.registry.load()?;
        Ok(!is_whole)
    }
}
