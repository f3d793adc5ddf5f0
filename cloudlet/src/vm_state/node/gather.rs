//! Gets the chunks of one window of a state: from the shelf, from peers, and the rest from the cloud.

use std::{
    ops::{AddAssign, Range},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::{sync::OnceCell, time::sleep};

use super::{
    States, cloud::Wish, find::Found, peer::Call, record::Record, registry::Share,
    shelf::PackNumber,
};
use crate::{
    NodeName,
    lanes::Lanes,
    vm_state::{
        Fault,
        error::Result,
        format::{ChunkId, Frame, FrameAt, Locations, Manifest, Patch, Published, Unpacked},
    },
};

/// The frames of one window that are fetched from the cloud at a time.
const CLOUD_AT_ONCE: usize = 4;

/// Scattered pages bring a frame each, and a window stores them once it has so many.
const FRAMES_AT_HAND: usize = 16;

/// A holder may only have missed a probe. These are the pauses before it is asked again.
const RETRIES: [Duration; 3] =
    [Duration::from_millis(300), Duration::from_secs(1), Duration::from_secs(3)];

/// Where the bytes of a pull have come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tally {
    /// Bytes of the file that this node had.
    pub local: u64,
    /// Those that peers had.
    pub peers: u64,
    /// Those that came from the VM origin.
    pub cloud: u64,
    /// What those took on the backhaul: compressed, and with the manifest.
    pub backhaul: u64,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, more: Self) {
        self.local += more.local;
        self.peers += more.peers;
        self.cloud += more.cloud;
        self.backhaul += more.backhaul;
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Whence {
    Local,
    Peer,
    Cloud,
}

/// Chunks that have been gathered, and those that are still wanted.
#[derive(Default)]
pub(super) struct Haul {
    pub(super) chunks: HashMap<ChunkId, (Bytes, Whence)>,
    pub(super) wanted: HashSet<ChunkId>,
    /// What has been fetched, to be stored.
    pub(super) frames: Vec<(Frame, Whence)>,
}

impl Haul {
    fn take(&mut self, frame: Frame, Unpacked(chunks): Unpacked, whence: Whence) {
        let (before, all) = (self.wanted.len(), frame.ids.iter().zip(chunks));
        let wanted: Vec<_> = all.filter(|(id, _)| self.wanted.remove(id)).collect();
        // A few chunks must not keep their whole frame in memory.
        let is_few = 4 * wanted.len() < frame.ids.len();
        let own = |bytes: Bytes| if is_few { Bytes::copy_from_slice(&bytes) } else { bytes };
        self.chunks.extend(wanted.into_iter().map(|(id, bytes)| (*id, (own(bytes), whence))));
        self.frames.extend((self.wanted.len() < before).then_some((frame, whence)));
    }
}

/// What the windows of one transfer share.
pub(super) struct Gatherer {
    pub(super) states: Arc<States>,
    pub(super) record: Record,
    pub(super) manifest: Arc<Manifest>,
    /// A node that has the state, whatever its listing says.
    source: Option<NodeName>,
    lanes: Lanes,
    published: Mutex<Option<Published>>,
    atlas: OnceCell<Atlas>,
    /// The packs that this transfer has used, and where their chunks came from.
    packs: Mutex<HashMap<PackNumber, Whence>>,
    /// The frames from the cloud that a window has undertaken to store.
    stored: Mutex<HashSet<ChunkId>>,
    pub(super) backhaul: AtomicU64,
}

/// Where a state's chunks are at the VM origin.
struct Atlas {
    locations: Locations,
    patches: String,
    /// The site has the parent, and so far has had every base that a patch needed.
    can_patch: AtomicBool,
}

impl Gatherer {
    pub(super) fn new(states: Arc<States>, found: Found, source: Option<NodeName>) -> Arc<Self> {
        let Found { record, manifest, published, backhaul } = found;
        let (lanes, atlas, packs, stored) = Default::default();
        let (published, backhaul) = (Mutex::new(published), backhaul.into());
        Arc::new(Self {
            states,
            record,
            manifest,
            source,
            lanes,
            published,
            atlas,
            packs,
            stored,
            backhaul,
        })
    }

    pub(super) fn ids(&self, chunks: Range<usize>) -> impl Iterator<Item = ChunkId> {
        self.manifest.chunks[chunks].iter().map(|chunk| chunk.id)
    }

    /// What the shelf has of `wanted`. Blocks.
    pub(super) fn read_shelf(&self, wanted: HashSet<ChunkId>) -> Haul {
        let found = self.states.shelf.read(wanted.iter().copied());
        let (mut haul, mut packs) = (Haul { wanted, ..Haul::default() }, self.packs.lock());
        for (id, bytes, pack) in found {
            let whence = *packs.entry(pack).or_insert_with(|| {
                self.states.shelf.visit(pack);
                Whence::Local
            });
            haul.wanted.remove(&id);
            haul.chunks.insert(id, (bytes, whence));
        }
        haul
    }

    /// Offers what has been fetched to the shelf, as cache. Blocks.
    pub(super) fn shelve(&self, mut fetched: Vec<(Frame, Whence)>) {
        // Neighbouring windows often need the same frame.
        fetched.retain(|(frame, whence)| {
            *whence == Whence::Peer
                || frame.ids.first().is_some_and(|&id| self.stored.lock().insert(id))
        });
        for whence in [Whence::Peer, Whence::Cloud] {
            let frames =
                fetched.extract_if(.., |(_, from)| *from == whence).map(|(frame, _)| frame);
            // Locked first, or another window could find the pack and take it for an old one.
            let (frames, mut packs) = (frames.collect::<Vec<_>>(), self.packs.lock());
            packs.extend(self.states.shelf.offer(&frames).map(|pack| (pack, whence)));
        }
    }

    /// Fetches what `haul` still wants of the manifest's `chunks`.
    pub(super) async fn complete(
        self: &Arc<Self>,
        haul: &mut Haul,
        chunks: Range<usize>,
    ) -> Result<()> {
        self.ask_peers(haul).await;
        if self.record.is_from_cloud && !haul.wanted.is_empty() {
            return self.ask_cloud(haul, chunks).await;
        }
        for pause in RETRIES {
            if haul.wanted.is_empty() || self.states.host.purges.members().is_empty() {
                break;
            }
            sleep(pause).await;
            self.ask_peers(haul).await;
        }
        let why = "are damaged, or only on nodes that cannot be reached; the nodes' logs name damaged files";
        let lacking =
            || Fault::Unavailable.because(format_args!("chunks of {} {why}", self.record.name));
        haul.wanted.is_empty().then_some(()).ok_or_else(lacking)
    }

    /// Asks those that list the state, and then the others, which may have a relative of it.
    async fn ask_peers(&self, haul: &mut Haul) {
        let mut listing = self.states.peers_with(self.record.serial(), Share::Cached);
        listing.extend(self.source.clone());
        let (first, others) =
            self.states.peers().into_iter().partition(|peer| listing.contains(peer));
        for mut peers in [first, others] {
            while !haul.wanted.is_empty() {
                let ids = ChunkId::join(haul.wanted.iter().copied());
                let ask = |peer: NodeName| {
                    let call = Call::Chunks(ids.clone());
                    async move {
                        let frames = self.states.call(&peer, call).await.ok()?.data;
                        (!frames.is_empty()).then_some((peer, frames))
                    }
                };
                let Some((peer, frames)) = self.lanes.run(&mut peers, ask).await else { break };
                let mut taken = std::mem::take(haul);
                let verify = move |_: &States| {
                    for frame in frames.into_iter().map(Frame::verify) {
                        match frame {
                            Some((frame, chunks)) => taken.take(frame, chunks, Whence::Peer),
                            None => {
                                tracing::warn!(%peer, "a peer sent a damaged frame of a VM state")
                            }
                        }
                    }
                    Ok(taken)
                };
                // That fails only when the node is stopping, and rendering then finds chunks missing.
                *haul = self.states.on_core(verify).await.unwrap_or_default();
            }
        }
    }

    async fn ask_cloud(self: &Arc<Self>, haul: &mut Haul, chunks: Range<usize>) -> Result<()> {
        let atlas = self.atlas.get_or_try_init(|| self.atlas()).await?;
        let mut by_frame = std::collections::BTreeMap::<u32, Vec<ChunkId>>::new();
        for (id, &frame) in self.ids(chunks.clone()).zip(&atlas.locations.of_chunks[chunks]) {
            if haul.wanted.contains(&id) {
                by_frame.entry(frame).or_default().push(id);
            }
        }
        let fetch = |(frame, ids): (u32, Vec<ChunkId>)| self.fetch_frame(atlas, frame, ids.into());
        let mut frames = stream::iter(by_frame.into_iter().map(fetch).collect::<Vec<_>>())
            .buffered(CLOUD_AT_ONCE);
        while let Some((frame, chunks)) = frames.try_next().await? {
            haul.take(frame, chunks, Whence::Cloud);
            if haul.frames.len() >= FRAMES_AT_HAND {
                let (this, frames) = (self.clone(), std::mem::take(&mut haul.frames));
                self.states
                    .on_core(move |_| {
                        this.shelve(frames);
                        Ok(())
                    })
                    .await?;
            }
        }
        Ok(())
    }

    async fn fetch_frame(
        self: &Arc<Self>,
        atlas: &Atlas,
        number: u32,
        ids: Arc<[ChunkId]>,
    ) -> Result<(Frame, Unpacked)> {
        let FrameAt { pack, span, patch } = atlas.locations.frames[number as usize];
        let has_all =
            move |(frame, _): &(Frame, Unpacked)| ids.iter().all(|id| frame.ids.contains(id));
        if patch.len > 0 && atlas.can_patch.load(Relaxed) {
            match self.fetch_patch(Wish::new(atlas.patches.clone(), patch)).await.filter(&has_all) {
                Some(patched) => return Ok(patched),
                None => atlas.can_patch.store(false, Relaxed),
            }
        }
        let path = FrameAt::path(&pack);
        let wish = Wish::new(path.clone(), span);
        let verify = move |bytes: Bytes| {
            let damaged = || {
                Fault::Damaged
                    .because(format_args!("{path}: the frame at byte {} is damaged", span.offset))
            };
            Unpacked::of(&bytes).and_then(Frame::repack).filter(&has_all).ok_or_else(damaged)
        };
        let (frame, backhaul) = self.states.fetch(wish, verify).await?;
        self.backhaul.fetch_add(backhaul, Relaxed);
        Ok(frame)
    }

    async fn fetch_patch(self: &Arc<Self>, wish: Wish) -> Option<(Frame, Unpacked)> {
        let parse = |bytes| {
            Patch::parse(&bytes).ok_or_else(|| Fault::Damaged.because("a patch is damaged"))
        };
        let (patch, backhaul) = self.states.fetch(wish, parse).await.ok()?;
        self.backhaul.fetch_add(backhaul, Relaxed);
        let (this, wanted) = (self.clone(), patch.bases.iter().copied().collect());
        let mut bases = self.states.on_core(move |_| Ok(this.read_shelf(wanted))).await.ok()?;
        self.ask_peers(&mut bases).await;
        let apply = move || {
            let bases: Option<Vec<_>> =
                patch.bases.iter().map(|id| Some(bases.chunks.get(id)?.0.clone())).collect();
            Frame::repack(patch.apply(&bases?)?)
        };
        self.states.on_core(move |_| Ok(apply())).await.ok()?
    }

    async fn atlas(&self) -> Result<Atlas> {
        let at_hand = self.published.lock().take();
        let (published, backhaul) = match at_hand {
            Some(published) => (published, 0),
            None => self.states.published(&self.record.name.parse()?).await?,
        };
        self.backhaul.fetch_add(backhaul, Relaxed);
        let name = &self.record.name;
        if published.id != self.record.manifest {
            let why = format!(
                "the VM origin has another state {name} than the site; `cloudlet vm rm {name}` drops the site's"
            );
            return Err(Fault::Exists.because(why));
        }
        let damaged = || {
            Fault::Damaged
                .because(format_args!("the VM origin: states/{name}: the list of packs is damaged"))
        };
        let has_parent =
            !self.states.records(|record| record.manifest == published.parent_id).is_empty();
        Ok(Atlas {
            locations: Locations::decode(&published.locations, self.manifest.chunks.len())
                .ok_or_else(damaged)?,
            patches: published.patches_path(),
            can_patch: has_parent.into(),
        })
    }
}
