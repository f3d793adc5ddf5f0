//! A node's packs. Every call that touches a file blocks.
//!
//! A pack that a pushed state needs is `ID.kept`: synced, and pinned. Any other is `ID.pack`, and
//! cache. A frame is checked whenever it is read, and one that fails counts as absent.

mod collect;
mod pins;
mod table;

use std::{
    fs::{self, File},
    io,
    path::PathBuf,
    sync::Arc,
};

use bytes::Bytes;
use foldhash::HashSet;
use parking_lot::Mutex;
use tokio::sync::Notify;

use self::table::{Pack, Place, Table};
pub(super) use self::{
    collect::{CollectOnDrop, Collection},
    pins::PinnedPacks,
    table::PackNumber,
};
use crate::{
    machine::sync_file,
    store::{FileSpace, Retention},
    types::Asker,
    vm_state::{
        Fault, StateError,
        error::Result,
        format::{Batch, ChunkId, Frame, Unpacked, files, pack},
    },
};

/// The frames that were unpacked for some of their chunks, and are likely to be wanted again.
const UNPACKED_BYTES: u64 = 32 << 20;

/// The ids of packs start here, clear of small numbers.
const FIRST_ID: u64 = 1 << 48;

pub(super) struct PackStore {
    folder: PathBuf,
    space: FileSpace,
    collection_wanted: Notify,
    table: Mutex<Table>,
    unpacked: moka::sync::Cache<(PackNumber, u16), Unpacked>,
}

/// The wanted chunks that one frame has.
struct WantedInFrame {
    pack: Arc<Pack>,
    places: Vec<(Place, ChunkId)>,
}

impl PackStore {
    pub(super) fn new(folder: PathBuf, space: FileSpace) -> Self {
        let unpacked = moka::sync::Cache::builder()
            .max_capacity(UNPACKED_BYTES)
            .weigher(|_, chunks: &Unpacked| (chunks.size() + 32 * chunks.0.len()) as u32)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .build();
        Self { folder, space, collection_wanted: Notify::new(), table: Mutex::default(), unpacked }
    }

    /// Reads the tables of the packs that earlier runs have left.
    pub(super) fn load(&self) -> io::Result<()> {
        let named = |path: PathBuf| {
            let id = u64::from_str_radix(path.file_stem()?.to_str()?, 16).ok()?;
            let is_kept =
                [false, true].into_iter().find(|&is_kept| self.path(id, is_kept) == path)?;
            Some((is_kept, id, path))
        };
        let mut found: Vec<_> = files::list(&self.folder)?.into_iter().filter_map(named).collect();
        // The first pack with a chunk is the one that is used. So kept packs go first, being durable,
        // and then newer ones, which may have been written to repair an older.
        found.sort_unstable_by(|a, b| b.cmp(a));
        // An earlier call may have loaded some of them before it failed.
        let known: HashSet<_> = self.table.lock().packs.values().map(|s| s.pack.file.id).collect();
        for (is_kept, id, path) in found.into_iter().filter(|(_, id, _)| !known.contains(id)) {
            let read = |file: File| Ok((file.metadata()?.len(), pack::read_table(&file)?));
            let (bytes, table) = match File::open(&path).and_then(read) {
                Ok(found) => found,
                Err(error) if is_damage(&error) => {
                    tracing::warn!(path = %path.display(), %error, "a pack of VM states is lost");
                    // A kept pack is users' data. After an I/O error it stays, since the disk
                    // may be able to read it at the next start.
                    if !is_kept || error.raw_os_error().is_none() {
                        _ = fs::remove_file(path);
                    }
                    let mut table = self.table.lock();
                    table.last_id = table.last_id.max(id);
                    continue;
                }
                Err(error) => return Err(error),
            };
            let pack = Pack::new(id, bytes, &table);
            // Users' data stays, even if the budget has shrunk below it.
            if self
                .space
                .claim(pack.file, if is_kept { Retention::Pinned } else { Retention::Recovered })
                || is_kept
            {
                self.table.lock().insert(pack, is_kept);
            } else {
                _ = fs::remove_file(path);
            }
        }
        Ok(())
    }

    /// Asks for a garbage collection, which also finds the states that have lost a part.
    pub(super) fn collect_soon(&self) {
        self.collection_wanted.notify_one();
    }

    /// Returns once a collection has been asked for since the last call.
    pub(super) async fn collection_wanted(&self) {
        self.collection_wanted.notified().await;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.table.lock().packs.is_empty()
    }

    /// Those of `ids` that are here, each with its content and its pack.
    pub(super) fn read(
        &self,
        ids: impl Iterator<Item = ChunkId>,
    ) -> Vec<(ChunkId, Bytes, PackNumber)> {
        let mut found = Vec::new();
        let mut to_read = self.locate(ids);
        to_read.reverse();
        while let Some(wanted) = to_read.pop() {
            let before = found.len();
            let pack = wanted.at().pack;
            found.extend(self.chunks(&wanted).map(|(id, bytes)| (id, bytes, pack)));
            // A collection may just have moved them.
            if found.len() == before && !self.table.lock().packs.contains_key(&pack) {
                to_read.extend(self.locate(wanted.places.iter().map(|&(_, id)| id)));
            }
        }
        found
    }

    /// Frames with those of `ids` that are here. One that is mostly wanted goes as it is stored.
    pub(super) fn frames_with(
        &self,
        ids: impl Iterator<Item = ChunkId>,
        asker: Asker,
    ) -> Vec<Bytes> {
        let mut frames = Vec::new();
        let mut loose = Vec::new();
        let mut visited = HashSet::default();
        for wanted in self.locate(ids) {
            if 4 * wanted.places.len() >= 3 * wanted.in_frame() {
                frames.extend(self.frame(&wanted.pack, wanted.at()));
            } else {
                loose.extend(self.chunks(&wanted));
            }
            if visited.insert(wanted.at().pack) {
                self.space.visit(wanted.pack.file, asker);
            }
        }
        frames.extend(Batch::frames(loose).into_iter().map(|frame| frame.bytes));
        frames
    }

    /// The packs that pushed states need.
    pub(super) fn kept(&self) -> Vec<PackNumber> {
        self.table
            .lock()
            .packs
            .iter()
            .filter(|(_, s)| s.is_kept)
            .map(|(&number, _)| number)
            .collect()
    }

    /// Reads every frame of a pack, so that those which are damaged count as absent.
    pub(super) fn check(&self, number: PackNumber) {
        let found = self
            .table
            .lock()
            .packs
            .get(&number)
            .map(|s| (s.pack.clone(), s.damaged_frames.clone()));
        let Some((pack, damaged)) = found else { return };
        for frame in (0..=u16::MAX).take(pack.frames.len()).filter(|frame| !damaged.contains(frame))
        {
            self.frame(&pack, Place { pack: number, frame, chunk: 0 });
        }
    }

    /// Counts a client's request for a pack.
    pub(super) fn visit(&self, number: PackNumber) {
        if let Some(stored) = self.table.lock().packs.get(&number) {
            self.space.visit(stored.pack.file, Asker::Client);
        }
    }

    /// Those of `frames` that have a chunk which is not here.
    pub(super) fn only_new<'a>(&self, frames: impl Iterator<Item = &'a Frame>) -> Vec<Frame> {
        let is_new = |frame: &&Frame| {
            let table = self.table.lock();
            frame.ids.iter().any(|id| table.find(id).is_none())
        };
        frames.filter(is_new).cloned().collect()
    }

    /// Stores `frames` as cache, if the policy takes them and they bring anything new.
    pub(super) fn offer(&self, frames: &[Frame]) -> Option<PackNumber> {
        let frames = self.only_new(frames.iter());
        let written =
            (!frames.is_empty()).then(|| self.write(&frames, Retention::Earned).ok())??;
        Some(self.table.lock().insert(written, false))
    }

    /// Deletes those of the files `evicted` that are packs.
    pub(super) fn evict(&self, evicted: &[u64]) {
        let mut table = self.table.lock();
        let evicted = HashSet::from_iter(evicted);
        let gone =
            table.packs.iter().filter(|(_, s)| evicted.contains(&s.pack.file.id) && !s.is_pinned());
        for number in gone.map(|(&number, _)| number).collect::<Vec<_>>() {
            self.delete(&mut table, number);
        }
    }

    /// Returns a pack that is on disk and has its space, and is not in the table yet.
    fn write(&self, frames: &[Frame], retention: Retention) -> Result<Pack> {
        let (bytes, info) = pack::encode(frames);
        let id = {
            let mut table = self.table.lock();
            table.last_id = table.last_id.max(FIRST_ID).wrapping_add(1);
            table.last_id
        };
        let pack = Pack::new(id, bytes.len() as u64, &info);
        let path = self.path(id, false);
        let written = match self.space.claim(pack.file, retention) {
            true => files::replace(&path, &bytes, false).map_err(StateError::io(&path)),
            false => Err(no_room()),
        };
        written.inspect_err(|_| self.space.release(id))?;
        Ok(pack)
    }

    /// Syncs packs, which must be pinned, and names them as kept.
    fn keep(&self, numbers: &[PackNumber]) -> Result<()> {
        for number in numbers {
            let pack =
                self.table.lock().packs.get(number).filter(|s| !s.is_kept).map(|s| s.pack.clone());
            if let Some(pack) = pack {
                self.sync_as_kept(&pack)?;
                self.table.lock().packs.entry(*number).and_modify(|stored| stored.is_kept = true);
            }
        }
        // A state of zeros has no pack, and there may be no folder yet.
        let synced = if numbers.is_empty() { Ok(()) } else { files::sync_folder(&self.folder) };
        synced.map_err(StateError::io(&self.folder))
    }

    fn sync_as_kept(&self, pack: &Pack) -> Result<()> {
        let [from, to] = [false, true].map(|is_kept| self.path(pack.file.id, is_kept));
        let renamed = File::open(&from)
            .and_then(|file| sync_file(&file))
            .and_then(|()| fs::rename(&from, &to));
        // Another push may have got there first.
        renamed
            .or_else(|error| if to.exists() { Ok(()) } else { Err(StateError::io(&from)(error)) })
    }

    fn delete(&self, table: &mut Table, number: PackNumber) {
        if let Some(gone) = table.remove(number) {
            self.unlink(&gone.pack);
        }
    }

    fn unlink(&self, pack: &Pack) {
        [false, true]
            .into_iter()
            .for_each(|is_kept| _ = fs::remove_file(self.path(pack.file.id, is_kept)));
        self.space.release(pack.file.id);
    }

    fn locate(&self, ids: impl Iterator<Item = ChunkId>) -> Vec<WantedInFrame> {
        let table = self.table.lock();
        let mut places: Vec<_> = ids.filter_map(|id| Some((table.find(&id)?.0, id))).collect();
        places.sort_unstable_by_key(|&(place, _)| place);
        places.dedup();
        let by_frame = places.chunk_by(|(a, _), (b, _)| (a.pack, a.frame) == (b.pack, b.frame));
        let wanted = |places: &[(Place, ChunkId)]| WantedInFrame {
            pack: table.packs[&places[0].0.pack].pack.clone(),
            places: places.into(),
        };
        by_frame.map(wanted).collect()
    }

    fn chunks<'a>(
        &self,
        wanted: &'a WantedInFrame,
    ) -> impl Iterator<Item = (ChunkId, Bytes)> + use<'a> {
        let key = (wanted.at().pack, wanted.at().frame);
        let unpacked = self.unpacked.get(&key).or_else(|| {
            let unpacked = Unpacked::of(&self.frame(&wanted.pack, wanted.at())?)?;
            if wanted.places.len() < wanted.in_frame() {
                self.unpacked.insert(key, unpacked.clone());
                self.unpacked.run_pending_tasks();
            }
            Some(unpacked)
        });
        // A few chunks must not keep their whole frame in memory.
        let is_few = 4 * wanted.places.len() < wanted.in_frame();
        wanted.places.iter().filter_map(move |&(place, id)| {
            let bytes = unpacked.as_ref()?.0.get(usize::from(place.chunk))?;
            Some((id, if is_few { Bytes::copy_from_slice(bytes) } else { bytes.clone() }))
        })
    }

    fn frame(&self, pack: &Pack, at: Place) -> Option<Bytes> {
        let open = |is_kept| File::open(self.path(pack.file.id, is_kept));
        // It may be renamed at any moment.
        let file = open(false).or_else(|_| open(true)).or_else(|_| open(false));
        let error = match file.and_then(|file| pack.frames[usize::from(at.frame)].0.read(&file)) {
            Ok(bytes) => return Some(bytes),
            Err(error) => error,
        };
        if let Some(stored) = self.table.lock().packs.get_mut(&at.pack) {
            let path = self.path(pack.file.id, stored.is_kept);
            tracing::warn!(path = %path.display(), %error, "cannot read a frame of a VM state");
            if is_damage(&error) && !stored.damaged_frames.contains(&at.frame) {
                stored.damaged_frames.push(at.frame);
                self.collect_soon();
            }
        }
        None
    }

    fn path(&self, id: u64, is_kept: bool) -> PathBuf {
        self.folder.join(format!("{id:016x}.{}", if is_kept { "kept" } else { "pack" }))
    }
}

impl WantedInFrame {
    fn at(&self) -> Place {
        self.places[0].0
    }

    fn in_frame(&self) -> usize {
        self.pack.frames[usize::from(self.at().frame)].1
    }
}

/// Whether the file itself is at fault. Other errors, such as running out of files or memory, pass.
fn is_damage(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
    matches!(error.kind(), InvalidData | NotFound | UnexpectedEof)
        || error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error())
}

pub(super) fn no_room() -> StateError {
    Fault::NoRoom.because("there is no room: pushed states and pins may take 90% of --disk, and `vm rm` frees it within seconds")
}
