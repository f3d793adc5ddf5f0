//! Fetches chunks from the VM origin, for one transfer: as patches against the parent's chunks if
//! the site has those, and else as whole frames.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::{
    chunk_set::{ChunkSet, ChunkSource},
    frame_run::{FrameRun, WantedFrame},
    local::LocalSource,
    peers::PeerSource,
};
use crate::vm_state::{
    Fault,
    error::Result,
    format::{Frame, FrameAt, Locations, Manifest, Patch, Published, Unpacked},
    node::{directory::Directory, find::Found, limits::Cores, origin::VmOrigin, wire::Urgency},
};

/// The ranges of one window that are fetched at a time.
const RUNS_AT_ONCE: usize = 4;

/// A working set that a site has learnt is scattered over many small frames.
const RUNS_AT_START: usize = 16;

/// Scattered pages bring a whole frame each. To bound its memory, a window stores its frames as
/// soon as they take this much.
const MAX_UNSTORED: usize = 2 << 20;

pub(super) struct OriginSource {
    name: String,
    manifest_id: Vec<u8>,
    manifest: Arc<Manifest>,
    origin: Arc<VmOrigin>,
    directory: Arc<Directory>,
    /// These two supply the chunks that patches are coded against.
    local: Arc<LocalSource>,
    peers: Arc<PeerSource>,
    cores: Cores,
    /// The state's file, if finding the state has fetched it, until `index` is made from it.
    published: Mutex<Option<Published>>,
    index: OnceCell<OriginIndex>,
    backhaul: AtomicU64,
}

/// Where a state's chunks are at the VM origin.
struct OriginIndex {
    locations: Locations,
    patches_path: String,
    /// The site has the parent, and so far has had every chunk that a patch was coded against.
    can_patch: AtomicBool,
}

impl OriginSource {
    pub(super) fn new(
        Found { record, manifest, published, backhaul }: Found,
        origin: Arc<VmOrigin>,
        directory: Arc<Directory>,
        local: Arc<LocalSource>,
        peers: Arc<PeerSource>,
        cores: Cores,
    ) -> Self {
        Self {
            name: record.name,
            manifest_id: record.manifest,
            manifest,
            origin,
            directory,
            local,
            peers,
            cores,
            published: Mutex::new(published),
            index: OnceCell::new(),
            backhaul: backhaul.into(),
        }
    }

    pub(super) fn take_backhaul(&self) -> u64 {
        self.backhaul.swap(0, Relaxed)
    }

    /// Fetches what `set` still wants of the chunks at these `places` in the manifest.
    pub(super) async fn fetch(
        &self,
        set: &mut ChunkSet,
        places: impl Iterator<Item = usize> + Clone,
        urgency: Urgency,
    ) -> Result<()> {
        let index = self.index.get_or_try_init(|| self.load_index()).await?;
        let wanted = |set: &ChunkSet| {
            let chunks = self.manifest.ids(places.clone()).zip(places.clone());
            let wanted = chunks.filter(|(id, _)| set.wanted.contains(id));
            index.locations.frames_of(wanted)
        };
        if index.can_patch.load(Relaxed) {
            let patch_of = |frame: &FrameAt| {
                (frame.patch.len > 0).then(|| (index.patches_path.clone(), frame.patch))
            };
            let runs = FrameRun::group(wanted(set), urgency, patch_of);
            self.fetch_runs(set, runs, |run| self.fetch_patches(index, run)).await?;
        }
        let frame_of = |frame: &FrameAt| Some((FrameAt::path(&frame.pack), frame.span));
        let runs = FrameRun::group(wanted(set), urgency, frame_of);
        self.fetch_runs(set, runs, |run| self.fetch_frames(run)).await
    }

    async fn fetch_runs<F: Future<Output = Result<Vec<(Frame, Unpacked)>>>>(
        &self,
        set: &mut ChunkSet,
        runs: Vec<FrameRun>,
        fetch: impl Fn(FrameRun) -> F,
    ) -> Result<()> {
        let set = Mutex::new(set);
        // Storing is part of each run. If the others stood still meanwhile, one of them could be
        // given the core that the storing waits for, and never use it.
        let fetch_and_store = async |run| {
            let frames = fetch(run).await?;
            let Some(unstored) = add_frames(&mut set.lock(), frames) else { return Ok(()) };
            let local = self.local.clone();
            let store = move || {
                local.cache(unstored);
                Ok(())
            };
            self.cores.run(store).await
        };
        let is_start = runs.first().is_some_and(|run| run.range.urgency() == Urgency::Start);
        let at_once = if is_start { RUNS_AT_START } else { RUNS_AT_ONCE };
        stream::iter(runs).map(Ok).try_for_each_concurrent(at_once, fetch_and_store).await
    }

    async fn fetch_frames(&self, run: FrameRun) -> Result<Vec<(Frame, Unpacked)>> {
        let range = run.range.clone();
        let run = Arc::new(run);
        let verify = move |bytes: Bytes| {
            let unpack = |(wanted, bytes): (&WantedFrame, Bytes)| {
                let damaged = || {
                    let why = format!("the frame at byte {} is damaged", wanted.span.offset);
                    Fault::Damaged.because(why).at(&run.range.path)
                };
                Unpacked::of(&bytes).and_then(|chunks| wanted.verify(chunks)).ok_or_else(damaged)
            };
            run.split(&bytes).map(unpack).collect()
        };
        let (frames, backhaul) = self.origin.fetch(range, verify).await?;
        self.backhaul.fetch_add(backhaul, Relaxed);
        Ok(frames)
    }

    /// Gives up on patches if one is damaged, or the site lacks a chunk that it is coded against.
    async fn fetch_patches(
        &self,
        index: &OriginIndex,
        run: FrameRun,
    ) -> Result<Vec<(Frame, Unpacked)>> {
        if !index.can_patch.load(Relaxed) {
            return Ok(Vec::new());
        }
        let (bytes, backhaul) = match self.origin.fetch(run.range.clone(), Ok).await {
            Ok(fetched) => fetched,
            // The link is down, which says nothing about the patches.
            Err(error) if error.fault() == Fault::Unavailable => return Ok(Vec::new()),
            Err(_) => Default::default(),
        };
        self.backhaul.fetch_add(backhaul, Relaxed);
        let mut frames = Vec::new();
        for (wanted, bytes) in run.split(&bytes) {
            let Some(frame) = self.apply(wanted.clone(), &bytes, run.range.urgency()).await else {
                index.can_patch.store(false, Relaxed);
                break;
            };
            frames.push(frame);
        }
        Ok(frames)
    }

    async fn apply(
        &self,
        wanted: WantedFrame,
        patch: &Bytes,
        urgency: Urgency,
    ) -> Option<(Frame, Unpacked)> {
        let patch = Patch::parse(patch)?;
        let local = self.local.clone();
        let ids = patch.bases.iter().copied().collect();
        let mut bases = self.cores.run(move || Ok(local.read(ids))).await.ok()?;
        self.peers.fetch(&mut bases, urgency).await;
        let apply = move || {
            let bases: Option<Vec<_>> =
                patch.bases.iter().map(|id| Some(bases.chunks.get(id)?.0.clone())).collect();
            wanted.verify(patch.apply(&bases?)?)
        };
        self.cores.run(move || Ok(apply())).await.ok()?
    }

    async fn load_index(&self) -> Result<OriginIndex> {
        let name = &self.name;
        let at_hand = self.published.lock().take();
        let (published, backhaul) = match at_hand {
            Some(published) => (published, 0),
            None => self.origin.published(&name.parse()?).await?,
        };
        self.backhaul.fetch_add(backhaul, Relaxed);
        if published.id != self.manifest_id {
            let why = format!(
                "the VM origin has another state {name} than the site; `cloudlet vm rm {name}` drops the site's"
            );
            return Err(Fault::Exists.because(why));
        }
        let damaged = || {
            Fault::Damaged
                .because(format_args!("the VM origin: states/{name}: the list of packs is damaged"))
        };
        let parents = self.directory.records(|record| record.manifest == published.parent_id);
        let locations = Locations::decode(&published.locations, self.manifest.chunks.len());
        Ok(OriginIndex {
            locations: locations.ok_or_else(damaged)?,
            patches_path: published.patches_path(),
            can_patch: AtomicBool::new(!parents.is_empty()),
        })
    }
}

/// Returns the set's frames, once they take so much that they must be stored.
fn add_frames(
    set: &mut ChunkSet,
    frames: Vec<(Frame, Unpacked)>,
) -> Option<Vec<(Frame, ChunkSource)>> {
    frames.into_iter().for_each(|(frame, chunks)| set.add(frame, chunks, ChunkSource::Origin));
    let unstored: usize = set.frames.iter().map(|(frame, _)| frame.bytes.len()).sum();
    (unstored >= MAX_UNSTORED).then(|| std::mem::take(&mut set.frames))
}
