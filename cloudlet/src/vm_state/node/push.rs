//! Takes a state from a client, and makes it durable on two nodes.
//!
//! A state becomes visible when a node writes its record, and a node does that only once it has all
//! of the state on its disk. So whenever a crash comes, there is no half state.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashSet;
use futures_util::TryStreamExt;
use tokio::sync::OwnedSemaphorePermit;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{
    StateInfo, States,
    find::Found,
    gather::{Gatherer, Haul},
    peer::{Call, Sync},
    record::{Record, Serial},
    registry::{MAX_STATES, Share, taken},
    shelf::Hold,
};
use crate::{
    Key, NodeName,
    discovery::home,
    vm_state::{
        Cutting, Fault, Part, StateName,
        error::Result,
        format::{Batch, ChunkId, Frame, Ingest, Manifest, Window, Windows, pack},
    },
};

/// What gathers before a core is put to work on it.
const STEP_BYTES: usize = 1 << 20;

/// A copy goes at the disk's pace, and takes only the windows that one of so many transfers would.
const COPY_AS_IF: usize = 8;

static ZEROS: [u8; STEP_BYTES] = [0; STEP_BYTES];

/// A state on its way in. If it is dropped, what it has stored is collected.
pub struct Push {
    states: Arc<States>,
    name: StateName,
    parent: Option<StateName>,
    /// Absent while a core works on it, and after that has failed.
    work: Option<Work>,
    waiting: Vec<Bytes>,
    _place: OwnedSemaphorePermit,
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

struct Work {
    ingest: Ingest,
    packer: Packer,
}

struct Packer {
    hold: Arc<Hold>,
    batch: Batch,
    frames: Vec<Frame>,
    /// The chunks that are not on the shelf yet.
    pending: HashSet<ChunkId>,
    added_bytes: u64,
}

impl Packer {
    fn take(&mut self, id: ChunkId, bytes: &[u8]) -> Result<()> {
        if !self.pending.contains(&id) && !self.hold.cover(&id)? {
            self.pending.insert(id);
            if let Some(full) = self.batch.add(id, bytes) {
                self.frames.push(full.seal(Batch::QUICK));
                return if pack::is_full(&self.frames) { self.flush() } else { Ok(()) };
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.frames.extend(self.batch.take().map(|rest| rest.seal(Batch::QUICK)));
        self.hold.add(&self.frames)?;
        self.added_bytes +=
            self.frames.drain(..).map(|frame| frame.bytes.len() as u64).sum::<u64>();
        self.pending.clear();
        Ok(())
    }
}

impl Push {
    /// Starts the next file. Its `size` helps to choose how it is cut, and is checked at its end.
    pub async fn begin_file(
        &mut self,
        name: String,
        size: Option<u64>,
        cutting: Cutting,
    ) -> Result<()> {
        self.step(move |work| work.ingest.begin_file(&name, size, cutting)).await
    }

    /// Adds to the file.
    pub async fn write(&mut self, part: Part) -> Result<()> {
        let (mut zeros, mut data) = match part {
            Part::Data(bytes) => (0, Some(bytes)),
            Part::Zeros(count) => (count, None),
        };
        while zeros > 0 || data.is_some() {
            let bytes = data
                .take()
                .unwrap_or(Bytes::from_static(&ZEROS[..zeros.min(STEP_BYTES as u64) as usize]));
            zeros = zeros.saturating_sub(bytes.len() as u64);
            self.waiting.push(bytes);
            if self.waiting.len() > 1024
                || self.waiting.iter().map(Bytes::len).sum::<usize>() >= STEP_BYTES
            {
                self.step(|_| Ok(())).await?;
            }
        }
        Ok(())
    }

    /// Ends the file, which must have this BLAKE3 `hash`.
    pub async fn end_file(&mut self, hash: &[u8]) -> Result<()> {
        let found = self
            .step(|Work { ingest, packer }| ingest.end_file(|id, bytes: &_| packer.take(id, bytes)))
            .await?;
        if found != hash {
            self.work = None;
            return Err(
                Fault::Damaged.because("the upload does not match the hash that came with it")
            );
        }
        Ok(())
    }

    /// Returns once the state is durable on two nodes, or on this one if it is alone.
    pub async fn commit(mut self) -> Result<Pushed> {
        let (name, parent) = (self.name.to_string(), self.parent.as_ref().map(ToString::to_string));
        let (states, now) = (self.states.clone(), self.states.host.clock.now());
        let finish = move |Work { ingest, packer }: &mut Work| {
            packer.flush()?;
            let (manifest, files) = std::mem::take(ingest).finish()?;
            let record = Record::pushed(name, parent.unwrap_or_default(), &manifest, files, now);
            Ok((record, manifest, packer.hold.clone(), packer.added_bytes))
        };
        let (record, manifest, hold, added_bytes) = self.step(finish).await?;
        let manifest = states.share(&record.manifest, manifest);
        // A task of its own: once copies are being made, a client that hangs up changes nothing.
        let commit = tokio::spawn(async move {
            let state = states.commit(record, manifest, hold).await?;
            drop(self);
            Ok(Pushed { state, added_bytes })
        });
        commit.await.map_err(|error| Fault::Unavailable.because(error))?
    }

    /// Cuts what is waiting, and then does `next`.
    async fn step<T: Send + 'static>(
        &mut self,
        next: impl FnOnce(&mut Work) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let mut work = self
            .work
            .take()
            .ok_or_else(|| Fault::Invalid.because("the push has failed already"))?;
        let waiting = std::mem::take(&mut self.waiting);
        let step = move |_: &States| {
            for bytes in waiting {
                work.ingest.feed(&bytes, |id, bytes: &_| work.packer.take(id, bytes))?;
            }
            Ok((next(&mut work)?, work))
        };
        let (result, work) = self.states.on_core(step).await?;
        self.work = Some(work);
        Ok(result)
    }
}

impl Drop for Push {
    fn drop(&mut self) {
        self.work = None;
        self.states.shelf.collect_soon.notify_one();
    }
}

impl States {
    /// Starts a push. The `parent` must be known to the site or to the VM origin.
    pub async fn push(
        self: &Arc<Self>,
        name: StateName,
        parent: Option<StateName>,
    ) -> Result<Push> {
        let (place, _) = self.admit()?;
        self.sync().await?;
        if let Some(parent) =
            parent.as_ref().filter(|parent| self.by_name(parent.as_str()).is_none())
        {
            self.find(parent).await.map_err(|error| error.at("the parent"))?;
        }
        if self.records(|record| !record.is_from_cloud).len() >= MAX_STATES {
            return Err(Fault::NoRoom
                .because(format_args!("the site has {MAX_STATES} states, which is the most")));
        }
        let (hold, (batch, frames, pending)) =
            (Arc::new(Hold::new(self.shelf.clone())), Default::default());
        let work = Work {
            ingest: Ingest::default(),
            packer: Packer { hold, batch, frames, pending, added_bytes: 0 },
        };
        Ok(Push {
            states: self.clone(),
            name,
            parent,
            work: Some(work),
            waiting: Vec::new(),
            _place: place,
        })
    }

    async fn commit(
        self: &Arc<Self>,
        mut record: Record,
        manifest: Arc<Manifest>,
        hold: Arc<Hold>,
    ) -> Result<StateInfo> {
        self.sync().await?;
        let same = self.by_name(&record.name).unwrap_or_default();
        if same.first().is_some_and(|first| !first.has_contents_of(&record)) {
            return Err(taken(&record));
        }
        // A push that is repeated, as after a lost answer, only makes sure of the copies. Unless a
        // member is out of reach: it may have removed the earlier state, and must not remove this.
        for earlier in same.into_iter().filter(|same| !same.is_from_cloud && self.has_heard_all()) {
            if self.holders(earlier.serial()).len() > usize::from(!self.is_alone()) {
                return Ok(self.describe(record.name, &earlier));
            } else if earlier.manifest == record.manifest {
                record = earlier;
            }
        }
        self.claim(&record).await?;
        let second_copy = async {
            let has_second = !self.peers_with(record.serial(), Share::Held).is_empty();
            if self.is_alone() || has_second { Ok(()) } else { self.copy_elsewhere(&record).await }
        };
        // This node's disk comes first, so that the state is not left visible if that fails.
        self.keep(hold.clone(), manifest.clone()).await?;
        second_copy.await?;
        let held = record.clone();
        self.on_disk(move |states| states.registry.hold(&held, &manifest)).await?;
        self.tell_all(Sync { records: vec![record.clone()], ..Sync::default() }).await;
        Ok(self.describe(record.name.clone(), &record))
    }

    /// Has the name's home refuse it to any other push. A home that is silent decides nothing.
    async fn claim(&self, record: &Record) -> Result<()> {
        let peers = self.host.peers.reachable();
        let Some(home) = home(Key::new(&record.name).hash(), &self.host.me, &peers) else {
            return self.claim_here(record);
        };
        match self.call(&home.name, Call::Claim(record.clone())).await {
            Err(error) if error.fault() == Fault::Exists => Err(error),
            _ => Ok(()),
        }
    }

    /// Has one more peer hold a state: best one that has most of it already.
    pub(super) async fn copy_elsewhere(&self, record: &Record) -> Result<()> {
        let (mut peers, holders) = (self.peers(), self.holders(record.serial()));
        let relatives =
            [Some(record.serial()), self.by_name(&record.parent).map(|same| same[0].serial())];
        let having = relatives.map(|serial| {
            serial.map(|serial| self.peers_with(serial, Share::Cached)).unwrap_or_default()
        });
        peers.retain(|peer| !holders.contains(peer));
        peers.sort_by_key(|peer| {
            (having.each_ref().map(|some| !some.contains(peer)), rank(record.serial(), peer))
        });
        let members: Vec<_> = self.host.purges.members().iter().map(ToString::to_string).collect();
        let why = format!("no other node can be reached; the site also has {}", members.join(", "));
        let mut failure = Fault::Unavailable.because(why);
        for peer in peers {
            match self.call(&peer, Call::Hold(record.clone())).await {
                Ok(_) => return Ok(()),
                Err(error) if matches!(error.fault(), Fault::Exists | Fault::NotFound) => {
                    return Err(error);
                }
                Err(error) => failure = error,
            }
        }
        Err(failure.at("cannot make a second copy"))
    }

    /// Makes this node a holder of a state, with what it lacks from `source` or any other peer.
    pub(super) async fn copy_here(
        self: &Arc<Self>,
        record: &Record,
        source: Option<&NodeName>,
    ) -> Result<()> {
        let (_place, transfers) = self.admit()?;
        let copied = async {
            let manifest = self.sites_manifest(record, source).await;
            let manifest =
                manifest.ok_or_else(|| Fault::Unavailable.because("no node has the manifest"))?;
            let found = Found {
                record: record.clone(),
                manifest: manifest.clone(),
                published: None,
                backhaul: 0,
            };
            let (gatherer, hold) = (
                Gatherer::new(self.clone(), found, source.cloned()),
                Arc::new(Hold::new(self.shelf.clone())),
            );
            let (all, each) = (manifest.clone(), hold.clone());
            let windows =
                (0..all.files.len()).flat_map(move |file| Windows::new(all.clone(), file));
            gatherer
                .each(windows, transfers.max(COPY_AS_IF), move |this, window| {
                    this.hold_window(window, each.clone())
                })
                .try_collect::<()>()
                .await?;
            self.keep(hold.clone(), manifest.clone()).await?;
            let record = record.clone();
            self.on_disk(move |states| (states.registry.hold(&record, &manifest), hold).0).await
        };
        let _collect = CollectAfter(self);
        copied.await
    }

    async fn keep(self: &Arc<Self>, hold: Arc<Hold>, manifest: Arc<Manifest>) -> Result<()> {
        let is_whole =
            self.on_disk(move |_| hold.keep(manifest.chunks.iter().map(|chunk| chunk.id))).await?;
        is_whole
            .then_some(())
            .ok_or_else(|| Fault::Damaged.because("the disk has lost a part of the state"))
    }
}

/// Asks for a collection when a copy ends, which may be by being dropped.
struct CollectAfter<'a>(&'a States);

impl Drop for CollectAfter<'_> {
    fn drop(&mut self) {
        self.0.shelf.collect_soon.notify_one();
    }
}

impl Gatherer {
    async fn hold_window(self: Arc<Self>, window: Window, hold: Arc<Hold>) -> Result<()> {
        let (this, holding, chunks) = (self.clone(), hold.clone(), window.chunks.clone());
        let lacking = move |_: &States| {
            let uncovered = this
                .ids(chunks)
                .filter_map(|id| holding.cover(&id).map(|has| (!has).then_some(id)).transpose());
            uncovered.collect()
        };
        let mut haul = Haul { wanted: self.states.on_core(lacking).await?, ..Haul::default() };
        self.complete(&mut haul, window.chunks).await?;
        drop(haul.chunks);
        let frames: Vec<_> = haul.frames.into_iter().map(|(frame, _)| frame).collect();
        self.states.on_disk(move |_| hold.add(&frames)).await
    }
}

/// An order of the nodes for each state, on which they all agree.
pub(super) fn rank(serial: Serial, node: &NodeName) -> (u64, NodeName) {
    (xxh3_64_with_seed(node.as_str().as_bytes(), serial.0), node.clone())
}
