//! The manifests that this node has, decoded once for all the transfers that use them.

use std::sync::{Arc, Weak};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::{
    limits::Cores,
    record::StateRecord,
    registry::{Holding, Registry, RegistryEntry},
};
use crate::vm_state::format::Manifest;

pub(super) struct Manifests {
    registry: Arc<Registry>,
    cores: Cores,
    /// The manifests that transfers are using, by their ids.
    in_use: Mutex<HashMap<Vec<u8>, Weak<Manifest>>>,
}

impl Manifests {
    pub(super) fn new(registry: Arc<Registry>, cores: Cores) -> Self {
        Self { registry, cores, in_use: Mutex::default() }
    }

    /// The manifest with this id, if a transfer is using it or it is on disk. A state whose
    /// manifest proves unreadable is dropped if it is cache, and else marked as damaged.
    pub(super) async fn get(&self, id: &[u8]) -> Option<Arc<Manifest>> {
        if let Some(manifest) = self.in_use(id) {
            return Some(manifest);
        }
        let has_it = |entry: &RegistryEntry| {
            entry.holding() > Holding::Nothing && entry.record.manifest == id
        };
        for RegistryEntry { record, .. } in self.registry.select(has_it) {
            let registry = self.registry.clone();
            let read = move || {
                let manifest = registry.manifest(&record);
                if manifest.is_none() {
                    registry.drop_cached(record.serial());
                    registry.lower(record.serial(), Holding::Damaged)?;
                }
                Ok(manifest)
            };
            if let Ok(Some(manifest)) = self.cores.run(read).await {
                return Some(self.share(id, manifest));
            }
        }
        None
    }

    /// The manifest of a state that this node has, unless it cannot be read. Blocks.
    pub(super) fn read(&self, record: &StateRecord) -> Option<Arc<Manifest>> {
        let from_disk = || Some(self.share(&record.manifest, self.registry.manifest(record)?));
        self.in_use(&record.manifest).or_else(from_disk)
    }

    /// Lets other transfers, and peers, use a manifest for as long as the caller does.
    pub(super) fn share(&self, id: &[u8], manifest: Manifest) -> Arc<Manifest> {
        let manifest = Arc::new(manifest);
        let mut in_use = self.in_use.lock();
        in_use.retain(|_, manifest| manifest.strong_count() > 0);
        let shared = in_use.entry(id.into()).or_insert_with(|| Arc::downgrade(&manifest));
        shared.upgrade().unwrap_or_else(|| {
            *shared = Arc::downgrade(&manifest);
            manifest
        })
    }

    fn in_use(&self, id: &[u8]) -> Option<Arc<Manifest>> {
        self.in_use.lock().get(id)?.upgrade()
    }
}
