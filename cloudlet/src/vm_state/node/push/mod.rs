//! Takes a state from a client, and makes it durable on two nodes.
//!
//! A state becomes visible when a node writes its record, and a node does that only once it has all
//! of the state on its disk. So whenever a crash comes, there is no half state.

mod upload;

use std::sync::Arc;

use tokio::sync::OwnedSemaphorePermit;

use self::upload::{Upload, Uploaded};
use super::{
    claims::NameClaims,
    directory::{Directory, StateInfo},
    find::Finder,
    limits::{Cores, Transfers, on_disk},
    manifests::Manifests,
    packs::{CollectOnDrop, PackStore, PinnedPacks},
    record::StateRecord,
    registry::{Holding, MAX_STATES, Registry, name_is_taken},
    replicate::{Replicator, make_durable},
    wire::{KnownSet, SetSource},
    working_sets::WorkingSets,
};
use crate::{
    Clock,
    vm_state::{Cutting, Fault, Part, StateName, WorkingSet, error::Result, format::Manifest},
};

/// A state on its way in. If it is dropped, what it has stored is collected.
pub struct Push {
    pusher: Pusher,
    name: StateName,
    parent: Option<StateName>,
    upload: Upload,
    /// With what to call it in an error.
    working_set: Option<(WorkingSet, String)>,
    /// Declared after the upload, so that its packs are unpinned by the time this is dropped.
    _collect: CollectOnDrop,
    _permit: OwnedSemaphorePermit,
}

/// What a push has done.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Pushed {
    /// The state.
    pub state: StateInfo,
    /// The bytes that this node did not have yet, once compressed.
    pub added_bytes: u64,
}

impl Push {
    /// Stores a working set with the state, which errors call by its `source`.
    pub fn set_working_set(&mut self, set: WorkingSet, source: impl Into<String>) {
        self.working_set = Some((set, source.into()));
    }

    /// Starts the next file. Its `size` helps to choose how it is cut, and is checked at its end.
    pub async fn begin_file(
        &mut self,
        name: String,
        size: Option<u64>,
        cutting: Cutting,
    ) -> Result<()> {
        self.upload.begin_file(name, size, cutting).await
    }

    /// Adds to the file.
    pub async fn write(&mut self, part: Part) -> Result<()> {
        self.upload.write(part).await
    }

    /// Ends the file, which must have this BLAKE3 `hash`.
    pub async fn end_file(&mut self, hash: &[u8]) -> Result<()> {
        self.upload.end_file(hash).await
    }

    /// Returns once the state is durable on two nodes, or on this one if no other stays in the site.
    pub async fn commit(mut self) -> Result<Pushed> {
        let name = self.name.to_string();
        let parent = self.parent.as_ref().map(ToString::to_string).unwrap_or_default();
        let Uploaded { record, manifest, pins, added_bytes } =
            self.upload.finish(name, parent, Clock::wall()).await?;
        if let Some((set, source)) = &self.working_set {
            set.check(&manifest).map_err(|error| error.at(source))?;
        }
        let manifest = self.pusher.manifests.share(&record.manifest, manifest);
        // A task of its own: once copies are being made, a client that hangs up changes nothing.
        let commit = tokio::spawn(async move {
            let state = self.pusher.commit(record, manifest, pins).await?;
            if let Some((set, _)) = &self.working_set {
                self.pusher.attach(&state, set).await?;
            }
            drop(self);
            Ok(Pushed { state, added_bytes })
        });
        commit.await.map_err(|error| Fault::Unavailable.because(error))?
    }
}

/// Starts pushes, and commits them.
#[derive(Clone)]
pub(super) struct Pusher {
    pub(super) directory: Arc<Directory>,
    pub(super) finder: Arc<Finder>,
    pub(super) manifests: Arc<Manifests>,
    pub(super) claims: Arc<NameClaims>,
    pub(super) replicator: Arc<Replicator>,
    pub(super) packs: Arc<PackStore>,
    pub(super) registry: Arc<Registry>,
    pub(super) working_sets: Arc<WorkingSets>,
    pub(super) transfers: Transfers,
    pub(super) cores: Cores,
}

impl Pusher {
    pub(super) async fn begin(&self, name: StateName, parent: Option<StateName>) -> Result<Push> {
        let permit = self.transfers.admit()?;
        self.directory.sync().await?;
        if let Some(parent) = &parent
            && self.directory.by_name(parent.as_str()).is_none()
        {
            self.finder.find(parent).await.map_err(|error| error.at("the parent"))?;
        }
        if self.directory.records(|record| !record.is_from_cloud).len() >= MAX_STATES {
            return Err(Fault::NoRoom
                .because(format_args!("the site has {MAX_STATES} states, which is the most")));
        }
        Ok(Push {
            pusher: self.clone(),
            name,
            parent,
            upload: Upload::new(PinnedPacks::new(self.packs.clone()), self.cores.clone()),
            working_set: None,
            _collect: CollectOnDrop(self.packs.clone()),
            _permit: permit,
        })
    }

    /// The name may stand for an earlier push of the same contents, which was cut in another way.
    async fn attach(&self, state: &StateInfo, set: &WorkingSet) -> Result<()> {
        for record in self.directory.by_name(&state.name).unwrap_or_default() {
            let given = KnownSet::new(&record.manifest, SetSource::Given, set.to_record());
            self.working_sets.spread(given).await?;
        }
        Ok(())
    }

    async fn commit(
        &self,
        mut record: StateRecord,
        manifest: Arc<Manifest>,
        pins: Arc<PinnedPacks>,
    ) -> Result<StateInfo> {
        let Self { directory, .. } = self;
        directory.sync().await?;
        let same = directory.by_name(&record.name).unwrap_or_default();
        if same.first().is_some_and(|first| !first.has_contents_of(&record)) {
            return Err(name_is_taken(&record));
        }
        // A push that is repeated, as after a lost answer, reuses the earlier state and only makes
        // sure of its copies. It does not while a member is out of reach: that member may have
        // removed the earlier state, and the removal would then take this one too.
        for earlier in same.into_iter().filter(|s| !s.is_from_cloud && directory.has_heard_all()) {
            if directory.holders(earlier.serial()).len() > usize::from(!directory.is_alone()) {
                return Ok(directory.describe(record.name, &earlier));
            } else if earlier.manifest == record.manifest {
                record = earlier;
            }
        }
        self.claims.claim(&record).await?;

        // This node's packs are synced first. A peer's copy makes the state visible, and it must
        // not be left so if this disk fails.
        make_durable(pins.clone(), manifest.clone()).await?;
        let has_second_copy = !directory.peers_with(record.serial(), Holding::Held).is_empty();
        let is_only_copy = directory.is_alone() && !has_second_copy;
        if !(is_only_copy || has_second_copy) {
            self.replicator.copy_elsewhere(&record).await?;
        }
        let registry = self.registry.clone();
        let held = record.clone();
        on_disk(move || registry.hold(&held, &manifest)).await?;
        // If this node has begun to leave meanwhile, it may have looked for its states already.
        if is_only_copy && self.registry.is_leaving() {
            self.replicator.copy_elsewhere(&record).await?;
        }
        directory.announce(record.clone()).await;
        Ok(directory.describe(record.name.clone(), &record))
    }
}
