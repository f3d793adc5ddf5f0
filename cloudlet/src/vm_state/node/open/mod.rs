//! Random access to a state whose chunks may still be elsewhere.
//!
//! All who open one state on a node share it. Its [`reader`] fetches what they ask for, its [`fill`]
//! brings the working set and then the rest, and its [`learner`] notes what a start needs.

mod fill;
mod learner;
mod reader;

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{Arc, Weak},
};

use bytes::Bytes;
use futures_util::{Stream, stream};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, watch};
use tokio_util::task::AbortOnDropHandle;

pub use self::fill::Fetch;
use self::{
    fill::{Fill, Turns},
    learner::Learner,
    reader::Reader,
};
use super::{
    directory::{Directory, StateInfo},
    find::{Finder, Found},
    gather::Sources,
    limits::Transfers,
    packs::PinnedPacks,
    record::Serial,
    registry::Registry,
    site::SiteClient,
    wire::{Call, KnownSet, OpenInfo, SetSource, Urgency},
    working_sets::WorkingSets,
};
use crate::{
    limits::{TransferMemory, with_guard},
    vm_state::{Fault, StateName, WorkingSet, error::Result, format::Index},
};

/// What one opener's reads of each kind may take at a time. A read counts as 64 KiB at least, since
/// it may bring a frame.
const READING: usize = 4 << 20;
const LEAST_READ: usize = 64 * 1024;

/// A state that is open. The node stops fetching it, and may evict it, once nobody has it open.
pub struct OpenState {
    info: StateInfo,
    shared: Arc<Shared>,
    reads: Arc<Semaphore>,
    reads_ahead: Arc<Semaphore>,
    _permit: OwnedSemaphorePermit,
}

/// What all openers of one state share.
pub(super) struct Shared {
    reader: Arc<Reader>,
    learner: Learner,
    fetch: watch::Sender<Fetch>,
    progress: watch::Receiver<OpenInfo>,
    _fill: AbortOnDropHandle<()>,
}

/// Opens states.
pub(super) struct Opener {
    pub(super) site: Arc<SiteClient>,
    pub(super) directory: Arc<Directory>,
    pub(super) finder: Arc<Finder>,
    pub(super) sources: Arc<Sources>,
    pub(super) registry: Arc<Registry>,
    pub(super) working_sets: Arc<WorkingSets>,
    pub(super) transfers: Transfers,
    pub(super) memory: Arc<TransferMemory>,
    pub(super) turns: Arc<Turns>,
    pub(super) open: Mutex<BTreeMap<Serial, Weak<Shared>>>,
}

impl OpenState {
    /// No read is longer.
    const MAX_READ: usize = 1 << 20;

    /// The state.
    pub fn info(&self) -> &StateInfo {
        &self.info
    }

    /// The longest runs of zeros in the file at this place in the state, in order.
    pub fn holes(&self, file: usize) -> &[Range<u64>] {
        if file < self.info.files.len() { self.shared.reader.index.holes(file) } else { &[] }
    }

    /// Reads `len` bytes, at most 1 MiB, of the file at this place in the state, or up to its end.
    pub async fn read(&self, file: usize, offset: u64, len: usize) -> Result<Bytes> {
        let urgency = if len < LEAST_READ { Urgency::Read } else { Urgency::Start };
        self.read_as(urgency, &self.reads, file, offset, len).await
    }

    /// The same for bytes that nobody waits for yet.
    pub async fn read_ahead(&self, file: usize, offset: u64, len: usize) -> Result<Bytes> {
        self.read_as(Urgency::Transfer, &self.reads_ahead, file, offset, len).await
    }

    /// How much of it the node has: now, and then after each change.
    pub fn progress(&self) -> impl Stream<Item = OpenInfo> + Send + use<> {
        let mut progress = self.shared.progress.clone();
        progress.mark_changed();
        stream::unfold(progress, async |mut progress| {
            progress.changed().await.ok()?;
            let now = progress.borrow_and_update().clone();
            Some((now, progress))
        })
    }

    async fn read_as(
        &self,
        urgency: Urgency,
        room: &Arc<Semaphore>,
        file: usize,
        offset: u64,
        len: usize,
    ) -> Result<Bytes> {
        let missing = || {
            Fault::NotFound.because(format_args!("{} has no file number {file}", self.info.name))
        };
        let size = self.info.files.get(file).ok_or_else(missing)?.size;
        if len > Self::MAX_READ {
            return Err(Fault::Invalid.because("a read is of at most 1 MiB"));
        }
        let range = offset.min(size)..offset.saturating_add(len as u64).min(size);
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        self.shared.learner.note(file, range.clone());
        let place = room.clone().acquire_many_owned(len.max(LEAST_READ) as u32).await;
        Ok(with_guard(self.shared.reader.read(file, range, urgency).await?, place.ok()))
    }
}

impl Opener {
    pub(super) async fn open(&self, name: &StateName, fetch: Fetch) -> Result<OpenState> {
        let permit = self.transfers.admit()?;
        let found = self.finder.find(name).await?;
        let serial = found.record.serial();
        let info = self.directory.describe(name.to_string(), &found.record);
        if info.files.len() != found.manifest.files.len() {
            return Err(Fault::Damaged
                .because(format_args!("the record of {name} does not match its manifest")));
        }
        let known = self.open.lock().get(&serial).and_then(Weak::upgrade);
        let shared = match known {
            Some(shared) => shared,
            None => self.share(serial, name, found).await?,
        };
        shared.fetch.send_modify(|wanted| *wanted = fetch.max(*wanted));
        let [reads, reads_ahead] = [(); 2].map(|()| Arc::new(Semaphore::new(READING)));
        Ok(OpenState { info, shared, reads, reads_ahead, _permit: permit })
    }

    pub(super) fn open_here(&self) -> Vec<OpenInfo> {
        let open: Vec<_> = self.open.lock().values().filter_map(Weak::upgrade).collect();
        open.iter().map(|shared| shared.progress.borrow().clone()).collect()
    }

    pub(super) async fn open_in_site(&self) -> Vec<OpenInfo> {
        let answers = self.site.call_all(Call::ListOpen(true)).await;
        let mut all: Vec<_> = answers.into_iter().flat_map(|answer| answer.open).collect();
        all.extend(self.open_here());
        all.sort_by(|a, b| (&a.name, &a.node).cmp(&(&b.name, &b.node)));
        all
    }

    async fn share(&self, serial: Serial, name: &StateName, found: Found) -> Result<Arc<Shared>> {
        let known_set = self.working_set_of(&found).await;
        let reader = self.reader_of(found).await?;
        let mut open = self.open.lock();
        open.retain(|_, shared| shared.strong_count() > 0);
        // Another opener may have got here first.
        let shared = open.get(&serial).and_then(Weak::upgrade);
        let shared = shared.unwrap_or_else(|| Arc::new(self.start(name, reader, known_set)));
        open.insert(serial, Arc::downgrade(&shared));
        Ok(shared)
    }

    /// That of the state's export, or else the best that the site has.
    async fn working_set_of(&self, found: &Found) -> Option<(SetSource, WorkingSet)> {
        let id = &found.record.manifest;
        let exported = found.published.as_ref().map(|published| published.working_set.clone());
        let known = match exported.filter(|record| !record.is_empty()) {
            Some(record) => KnownSet::new(id, SetSource::Given, record),
            None => self.working_sets.find(id).await?,
        };
        let set = WorkingSet::from_record(&known.record).ok()?;
        set.check(&found.manifest).ok().map(|_| (known.source(), set))
    }

    async fn reader_of(&self, found: Found) -> Result<Arc<Reader>> {
        let gatherer = self.sources.gatherer(found, None);
        let registry = self.registry.clone();
        let memory = self.memory.clone();
        let cores = self.sources.cores.clone();
        let prepare = move || {
            // This keeps its chunks from being garbage. Without room for it, it can still be read.
            _ = registry.cache(&gatherer.record, &gatherer.manifest);
            Ok(Arc::new(Reader { index: Index::of(&gatherer.manifest), gatherer, memory, cores }))
        };
        self.sources.cores.run(prepare).await
    }

    fn start(
        &self,
        name: &StateName,
        reader: Arc<Reader>,
        known: Option<(SetSource, WorkingSet)>,
    ) -> Shared {
        let chunks = &reader.gatherer.manifest.chunks;
        let (report, progress) = watch::channel(OpenInfo {
            name: name.to_string(),
            node: self.site.me().to_string(),
            total_bytes: chunks.iter().map(|chunk| u64::from(chunk.len)).sum(),
            ..OpenInfo::default()
        });
        let record = &reader.gatherer.record;
        let learner =
            Learner::start(name, record, known.as_ref(), self.working_sets.clone(), report.clone());
        let (fetch, wanted) = watch::channel(Fetch::WhenRead);
        let pins = Arc::new(PinnedPacks::new(self.sources.packs.clone()));
        let fill = Fill {
            reader: reader.clone(),
            pins,
            turns: self.turns.clone(),
            wanted,
            report,
            has_moved: Notify::new(),
        };
        let fill = AbortOnDropHandle::new(tokio::spawn(fill.run(known.map(|(_, set)| set))));
        Shared { reader, learner, fetch, progress, _fill: fill }
    }
}
