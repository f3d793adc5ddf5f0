//! Gets the chunks of one window of a state: from this node's packs ([`local`]), then from
//! [`peers`], and the rest from the VM [`origin`].

mod chunk_set;
mod frame_run;
mod local;
mod origin;
mod peers;

use std::{sync::Arc, time::Duration};

use futures_util::{
    StreamExt, TryFutureExt,
    stream::{BoxStream, FuturesOrdered},
};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

pub(super) use self::chunk_set::{ChunkSet, ChunkSource};
use self::{local::LocalSource, origin::OriginSource, peers::PeerSource};
use super::{
    directory::Directory,
    find::Found,
    limits::Cores,
    origin::VmOrigin,
    packs::{PackStore, PinnedPacks},
    record::StateRecord,
    site::SiteClient,
    wire::Urgency,
};
use crate::{
    NodeName,
    limits::{Charge, TransferMemory},
    vm_state::{
        Fault, Part,
        error::Result,
        format::{Frame, Manifest, Window},
    },
};

/// A holder that seems unreachable may only have missed a probe. These are the pauses before the
/// peers are asked again.
const RETRIES: [Duration; 3] =
    [Duration::from_millis(300), Duration::from_secs(1), Duration::from_secs(3)];

/// The places where a node can get chunks.
pub(super) struct Sources {
    pub(super) packs: Arc<PackStore>,
    pub(super) site: Arc<SiteClient>,
    pub(super) directory: Arc<Directory>,
    pub(super) origin: Arc<VmOrigin>,
    pub(super) cores: Cores,
}

impl Sources {
    /// Starts a transfer of a state. `holder` is a node that has it, whatever its listing says.
    pub(super) fn gatherer(&self, found: Found, holder: Option<NodeName>) -> Gatherer {
        let record = found.record.clone();
        let manifest = found.manifest.clone();
        let local = Arc::new(LocalSource::new(self.packs.clone()));
        let peers = Arc::new(PeerSource::new(
            record.serial(),
            holder,
            self.site.clone(),
            self.directory.clone(),
            self.cores.clone(),
        ));
        let origin = OriginSource::new(
            found,
            self.origin.clone(),
            self.directory.clone(),
            local.clone(),
            peers.clone(),
            self.cores.clone(),
        );
        Gatherer { record, manifest, local, peers, origin }
    }
}

/// Gathers the chunks for all the windows of one transfer.
pub(super) struct Gatherer {
    pub(super) record: StateRecord,
    pub(super) manifest: Arc<Manifest>,
    local: Arc<LocalSource>,
    peers: Arc<PeerSource>,
    origin: OriginSource,
}

impl Gatherer {
    /// What this node has of the chunks at these `places` in the manifest. Blocks.
    pub(super) fn read_local(&self, places: impl Iterator<Item = usize>) -> ChunkSet {
        self.local.read(self.manifest.ids(places).collect())
    }

    /// Fetches what peers have of the chunks that `set` still wants.
    pub(super) async fn ask_peers(&self, set: &mut ChunkSet, urgency: Urgency) {
        self.peers.fetch(set, urgency).await;
    }

    /// Fetches what `set` still wants of the chunks at these `places` in the manifest.
    pub(super) async fn complete(
        &self,
        set: &mut ChunkSet,
        places: impl Iterator<Item = usize> + Clone,
        urgency: Urgency,
    ) -> Result<()> {
        self.peers.fetch(set, urgency).await;
        if self.record.is_from_cloud && !set.is_complete() {
            return self.origin.fetch(set, places, urgency).await;
        }
        for pause in RETRIES {
            if set.is_complete() || !self.peers.exist() {
                break;
            }
            sleep(pause).await;
            self.peers.fetch(set, urgency).await;
        }
        let why = "are damaged, or only on nodes that cannot be reached; the nodes' logs name damaged files";
        let lacking =
            || Fault::Unavailable.because(format_args!("chunks of {} {why}", self.record.name));
        set.is_complete().then_some(()).ok_or_else(lacking)
    }

    /// From now on, what is fetched is stored with these pins, and whatever the policy says.
    pub(super) fn pin_with(&self, pins: Option<Arc<PinnedPacks>>) {
        self.local.pin_with(pins);
    }

    /// Stores frames that have been fetched as cache, if the policy takes them. Blocks.
    pub(super) fn cache(&self, fetched: Vec<(Frame, ChunkSource)>) {
        self.local.cache(fetched);
    }

    /// Stores the frames of a complete `set`, and gives the window's bytes from `offset` in the file
    /// on. Blocks.
    pub(super) fn render(&self, window: &Window, offset: u64, set: ChunkSet) -> Result<Vec<Part>> {
        self.cache(set.frames);
        let parts =
            window.render(&self.manifest, offset, |chunk| Some(&set.chunks.get(&chunk.id)?.0));
        parts.ok_or_else(|| {
            let name = &self.record.name;
            Fault::Damaged.because(format_args!("the manifest of {name} does not match its chunks"))
        })
    }

    /// The bytes that have crossed the backhaul since the last call.
    pub(super) fn take_backhaul(&self) -> u64 {
        self.origin.take_backhaul()
    }
}

/// The results of `work` on each window, in order, each with the charge for its memory. Up to
/// `at_once` run at a time, as far as there is memory to spare.
///
/// Each window is a task of its own. Other transfers may be waiting for what it fetches, so it has
/// to make progress even while this transfer's reader is stalled.
pub(super) fn run_windows<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    windows: impl Iterator<Item = Window> + Send + 'static,
    at_once: usize,
    memory: Arc<TransferMemory>,
    work: impl Fn(Window) -> F + Send + 'static,
) -> BoxStream<'static, Result<(T, Charge)>> {
    let results = async_stream::try_stream! {
        let mut windows = windows.peekable();
        let mut under_way = FuturesOrdered::new();
        loop {
            while under_way.len() < at_once && let Some(bytes) = windows.peek().map(Window::memory) {
                let charge = match memory.spare(bytes) {
                    Some(spare) => spare,
                    None if under_way.is_empty() => memory.reserve(bytes).await,
                    None => break,
                };
                let task = windows.next().map(|window| tokio::spawn(work(window).map_ok(|done| (done, charge))));
                under_way.extend(task.map(AbortOnDropHandle::new));
            }
            let Some(result) = under_way.next().await else { break };
            yield result.map_err(|error| Fault::Unavailable.because(error))??;
        }
    };
    results.boxed()
}
