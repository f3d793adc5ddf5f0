//! Streams a file of a state, in order, while the windows further on are being gathered.

use std::{ops::AddAssign, sync::Arc};

use futures_util::stream::BoxStream;

use super::{
    directory::{Directory, StateInfo},
    find::{Finder, Found},
    gather::{ChunkSet, ChunkSource, Gatherer, Sources, run_windows},
    limits::{Cores, Transfers, on_disk},
    registry::{Holding, Registry},
    stretches,
    wire::Urgency,
};
use crate::limits::TransferMemory;
use crate::vm_state::{
    Fault, Part, StateName,
    error::Result,
    format::{Window, Windows},
};

const WINDOWS_AT_ONCE: usize = 10;

/// A file of a state, on its way.
#[non_exhaustive]
pub struct Pull {
    /// The state.
    pub state: StateInfo,
    /// Which of its files this is.
    pub file: usize,
    /// The file's bytes. An error ends them.
    pub stretches: BoxStream<'static, Result<Stretch>>,
}

/// The next bytes of a file.
#[derive(Debug)]
#[non_exhaustive]
pub struct Stretch {
    /// The bytes.
    pub parts: Vec<Part>,
    /// Where the pull's bytes have come from, up to the last of these.
    pub tally: Tally,
}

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

/// Starts pulls.
pub(super) struct Puller {
    pub(super) directory: Arc<Directory>,
    pub(super) finder: Arc<Finder>,
    pub(super) sources: Arc<Sources>,
    pub(super) registry: Arc<Registry>,
    pub(super) transfers: Transfers,
    pub(super) memory: Arc<TransferMemory>,
    pub(super) cores: Cores,
}

impl Puller {
    pub(super) async fn begin(
        &self,
        name: &StateName,
        file: Option<&str>,
        offset: u64,
    ) -> Result<Pull> {
        let permit = self.transfers.admit()?;
        let found = self.finder.find(name).await?;
        let state = self.directory.describe(name.to_string(), &found.record);
        let file = choose_file(name, &found, file)?;
        let reader = Arc::new(WindowReader {
            gatherer: self.sources.gatherer(found, None),
            registry: self.registry.clone(),
            cores: self.cores.clone(),
        });
        reader.register().await;
        let memory = self.memory.clone();
        let gather = move |offset| {
            let _held = &permit;
            let reader = reader.clone();
            let windows = Windows::new(reader.gatherer.manifest.clone(), file)
                .filter(move |window| window.span.end > offset);
            let read = move |window| reader.clone().read(window, offset);
            run_windows(windows, WINDOWS_AT_ONCE, memory.clone(), read)
        };
        Ok(Pull { state, file, stretches: stretches::stream(self.memory.clone(), offset, gather) })
    }
}

/// The number of the file called `wanted`, or else of the first.
fn choose_file(state: &StateName, found: &Found, wanted: Option<&str>) -> Result<usize> {
    let files = &found.record.files;
    let file = files.iter().position(|file| wanted.is_none_or(|wanted| file.name == wanted));
    file.filter(|&file| file < found.manifest.files.len()).ok_or_else(|| {
        let names: Vec<_> = files.iter().map(|file| format!("{:?}", file.name)).collect();
        Fault::NotFound.because(format_args!("{state} has no such file, only {}", names.join(", ")))
    })
}

/// Turns the windows of one pull into the file's bytes.
struct WindowReader {
    gatherer: Gatherer,
    registry: Arc<Registry>,
    cores: Cores,
}

impl WindowReader {
    /// Lists the state as cached here. The chunks that arrive are then safe from garbage collection,
    /// and still there for a pull that resumes.
    async fn register(self: &Arc<Self>) {
        let this = self.clone();
        let cache = move || this.registry.cache(&this.gatherer.record, &this.gatherer.manifest);
        // Without room for it, the state still streams through.
        _ = self.cores.run(cache).await;
    }

    /// The window's bytes from `offset` in the file on, with a tally of this window alone.
    async fn read(self: Arc<Self>, window: Window, offset: u64) -> Result<Stretch> {
        let window = Arc::new(window);
        let mut set = match self.read_local(window.clone(), offset).await? {
            Ok(stretch) => return Ok(stretch),
            Err(incomplete) => incomplete,
        };
        // A durable copy that lacks a chunk needs repair.
        let serial = self.gatherer.record.serial();
        if self.registry.holding_of(serial) == Holding::Held {
            let registry = self.registry.clone();
            _ = on_disk(move || registry.lower(serial, Holding::Damaged)).await;
        }
        self.gatherer.complete(&mut set, window.chunks.clone(), Urgency::Transfer).await?;
        let this = self.clone();
        self.cores.run(move || this.render(&window, offset, set)).await
    }

    /// The window's bytes if this node has all of its chunks, and else those that it has. Reading
    /// and rendering are one job, so that the chunks are still in the processor's cache.
    async fn read_local(
        self: &Arc<Self>,
        window: Arc<Window>,
        offset: u64,
    ) -> Result<std::result::Result<Stretch, ChunkSet>> {
        let this = self.clone();
        let read = move || {
            let set = this.gatherer.read_local(window.chunks.clone());
            Ok(if set.is_complete() { Ok(this.render(&window, offset, set)?) } else { Err(set) })
        };
        self.cores.run(read).await
    }

    /// Caches what has been fetched, and puts the window together. Blocks.
    fn render(&self, window: &Window, offset: u64, set: ChunkSet) -> Result<Stretch> {
        let manifest = &self.gatherer.manifest;
        let mut tally = Tally { backhaul: self.gatherer.take_backhaul(), ..Tally::default() };
        for chunk in &manifest.chunks[window.chunks.clone()] {
            let count = match set.chunks.get(&chunk.id).map(|(_, source)| source) {
                Some(ChunkSource::Peer) => &mut tally.peers,
                Some(ChunkSource::Origin) => &mut tally.cloud,
                _ => &mut tally.local,
            };
            *count += u64::from(chunk.len);
        }
        Ok(Stretch { parts: self.gatherer.render(window, offset, set)?, tally })
    }
}
