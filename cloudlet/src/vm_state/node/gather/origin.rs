//! Fetches chunks from the VM origin, for one transfer: as patches against the parent's chunks if
//! the site has those, and else as whole frames.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::{
    chunk_set::{ChunkSet, ChunkSource},
    local::LocalSource,
    peers::PeerSource,
};
use crate::vm_state::{
    Fault,
    error::Result,
    format::{ChunkId, Frame, FrameAt, Locations, Manifest, Patch, Published, Unpacked},
    node::{directory::Directory, find::Found, limits::Cores, origin::VmOrigin, wire::OriginRange},
};

/// The frames of one window that are fetched at a time.
const FRAMES_AT_ONCE: usize = 4;

/// Scattered pages bring a whole frame each. To bound its memory, a window stores its frames as
/// soon as it has this many.
const MAX_UNSTORED_FRAMES: usize = 16;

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

    /// Fetches what `set` still wants of the manifest's `chunks`.
    pub(super) async fn fetch(&self, set: &mut ChunkSet, chunks: Range<usize>) -> Result<()> {
        let index = self.index.get_or_try_init(|| self.load_index()).await?;
        let mut by_frame = BTreeMap::<u32, Vec<ChunkId>>::new();
        for (id, &frame) in
            self.manifest.ids(chunks.clone()).zip(&index.locations.of_chunks[chunks])
        {
            if set.wanted.contains(&id) {
                by_frame.entry(frame).or_default().push(id);
            }
        }
        let fetch = |(frame, ids): (u32, Vec<ChunkId>)| self.fetch_frame(index, frame, ids.into());
        let fetches: Vec<_> = by_frame.into_iter().map(fetch).collect();
        let mut frames = stream::iter(fetches).buffered(FRAMES_AT_ONCE);
        while let Some((frame, chunks)) = frames.try_next().await? {
            set.add(frame, chunks, ChunkSource::Origin);
            if set.frames.len() >= MAX_UNSTORED_FRAMES {
                let local = self.local.clone();
                let frames = std::mem::take(&mut set.frames);
                let store = move || {
                    local.cache(frames);
                    Ok(())
                };
                self.cores.run(store).await?;
            }
        }
        Ok(())
    }

    /// The frame with this `number`, which must have the chunks `ids`.
    async fn fetch_frame(
        &self,
        index: &OriginIndex,
        number: u32,
        ids: Arc<[ChunkId]>,
    ) -> Result<(Frame, Unpacked)> {
        let FrameAt { pack, span, patch } = index.locations.frames[number as usize];
        let has_all =
            move |(frame, _): &(Frame, Unpacked)| ids.iter().all(|id| frame.ids.contains(id));
        if patch.len > 0 && index.can_patch.load(Relaxed) {
            let range = OriginRange::new(index.patches_path.clone(), patch);
            match self.fetch_patch(range).await.filter(&has_all) {
                Some(patched) => return Ok(patched),
                None => index.can_patch.store(false, Relaxed),
            }
        }
        let path = FrameAt::path(&pack);
        let range = OriginRange::new(path.clone(), span);
        let verify = move |bytes: Bytes| {
            let damaged = || {
                Fault::Damaged
                    .because(format_args!("{path}: the frame at byte {} is damaged", span.offset))
            };
            Unpacked::of(&bytes).and_then(Frame::repack).filter(&has_all).ok_or_else(damaged)
        };
        let (frame, backhaul) = self.origin.fetch(range, verify).await?;
        self.backhaul.fetch_add(backhaul, Relaxed);
        Ok(frame)
    }

    /// `None` if the patch is damaged, or the site lacks a chunk that it is coded against.
    async fn fetch_patch(&self, range: OriginRange) -> Option<(Frame, Unpacked)> {
        let parse = |bytes| {
            Patch::parse(&bytes).ok_or_else(|| Fault::Damaged.because("a patch is damaged"))
        };
        let (patch, backhaul) = self.origin.fetch(range, parse).await.ok()?;
        self.backhaul.fetch_add(backhaul, Relaxed);
        let local = self.local.clone();
        let wanted = patch.bases.iter().copied().collect();
        let mut bases = self.cores.run(move || Ok(local.read(wanted))).await.ok()?;
        self.peers.fetch(&mut bases).await;
        let apply = move || {
            let bases: Option<Vec<_>> =
                patch.bases.iter().map(|id| Some(bases.chunks.get(id)?.0.clone())).collect();
            Frame::repack(patch.apply(&bases?)?)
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
