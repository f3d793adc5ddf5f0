//! The working sets that the site knows. Each node keeps those that it hears of, a file for each.
//!
//! They belong to manifests and not to states, so they outlast the eviction of a state's chunks.

use std::{fs, io, path::PathBuf, sync::Arc};

use foldhash::HashSet;
use parking_lot::Mutex;

use super::{
    limits::on_disk,
    registry::{Registry, RegistryEntry},
    site::SiteClient,
    wire::{Call, KnownSet, SetSource},
};
use crate::vm_state::{
    Fault, StateError, WorkingSet,
    error::Result,
    format::{files, hex},
};

/// Beyond this, the oldest go. Those of the states that the node holds durably are not counted.
const MAX_BYTES: u64 = 16 << 20;

pub(super) struct WorkingSets {
    site: Arc<SiteClient>,
    folder: Arc<SetFolder>,
}

/// Every call blocks.
struct SetFolder {
    path: PathBuf,
    registry: Arc<Registry>,
    changing: Mutex<()>,
}

impl WorkingSets {
    pub(super) fn new(path: PathBuf, site: Arc<SiteClient>, registry: Arc<Registry>) -> Self {
        Self { site, folder: Arc::new(SetFolder { path, registry, changing: Mutex::new(()) }) }
    }

    /// This node's working set for the manifest with this id.
    pub(super) async fn get(&self, manifest: &[u8]) -> Option<KnownSet> {
        let folder = self.folder.clone();
        let manifest = manifest.to_vec();
        on_disk(move || Ok(folder.read(&manifest))).await.ok()?
    }

    /// The best one that this node or a peer has. The node keeps it.
    pub(super) async fn find(&self, manifest: &[u8]) -> Option<KnownSet> {
        let own = self.get(manifest).await;
        if own.as_ref().is_some_and(|own| own.source() == SetSource::Given) {
            return own;
        }
        let answers = self.site.call_all(Call::GetWorkingSet(manifest.into())).await;
        let theirs = answers.into_iter().filter_map(|answer| answer.working_set);
        let best =
            theirs.filter(|set| set.manifest == manifest).chain(own.clone()).max_by_key(worth)?;
        if Some(&best) != own.as_ref() {
            _ = self.keep(best.clone()).await;
        }
        Some(best)
    }

    /// Keeps a working set on this node, unless that has a better one.
    pub(super) async fn keep(&self, set: KnownSet) -> Result<()> {
        let folder = self.folder.clone();
        on_disk(move || folder.write(&set)).await
    }

    /// Has this node and its peers keep a working set.
    pub(super) async fn spread(&self, set: KnownSet) -> Result<()> {
        tokio::join!(self.keep(set.clone()), self.site.call_all(Call::PutWorkingSet(set))).0
    }
}

impl SetFolder {
    fn file(&self, manifest: &[u8]) -> Option<PathBuf> {
        (manifest.len() == 32).then(|| self.path.join(hex(manifest)))
    }

    fn read(&self, manifest: &[u8]) -> Option<KnownSet> {
        files::unseal(&fs::read(self.file(manifest)?).ok()?)
    }

    fn write(&self, set: &KnownSet) -> Result<()> {
        let path = self
            .file(&set.manifest)
            .ok_or_else(|| Fault::Invalid.because("that is no manifest's id"))?;
        WorkingSet::from_record(&set.record)?;
        let _changing = self.changing.lock();
        if self.read(&set.manifest).is_some_and(|old| old == *set || worth(&old) > worth(set)) {
            return Ok(());
        }
        let written = files::replace(&path, &files::seal(set), set.source() == SetSource::Given);
        written.and_then(|()| self.prune()).map_err(StateError::io(&path))
    }

    fn prune(&self) -> io::Result<()> {
        let held = self.registry.select(RegistryEntry::is_durable);
        let held: HashSet<_> =
            held.iter().filter_map(|entry| self.file(&entry.record.manifest)).collect();
        let mut others = Vec::new();
        for path in files::list(&self.path)?.into_iter().filter(|path| !held.contains(path)) {
            let found = fs::metadata(&path)?;
            others.push((found.modified()?, found.len().next_multiple_of(4096), path));
        }
        others.sort_unstable();
        let mut total: u64 = others.iter().map(|(_, size, _)| size).sum();
        for (_, size, path) in others {
            if total <= MAX_BYTES {
                break;
            }
            fs::remove_file(path)?;
            total -= size;
        }
        Ok(())
    }
}

/// Of two that are being learnt, the longer knows more. Otherwise the newer is taken.
fn worth(set: &KnownSet) -> (SetSource, usize) {
    (set.source(), if set.source() == SetSource::Learning { set.record.len() } else { 0 })
}
