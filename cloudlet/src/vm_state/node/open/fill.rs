//! Brings an open state to this node: its working set, then what peers have, and last the rest.

use std::{
    convert::Infallible,
    future::{pending, ready},
    ops::Range,
    sync::Arc,
    time::Duration,
};

use foldhash::HashSet;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::{
    sync::{Notify, Semaphore, watch},
    time::{sleep, timeout},
};

use super::reader::Reader;
use crate::vm_state::{
    Fault, StateError, WorkingSet,
    error::Result,
    format::{Chunk, ChunkId},
    node::{
        gather::ChunkSet,
        limits::{on_disk, unneeded_memory},
        packs::{PinnedPacks, no_room},
        wire::{OpenInfo, Urgency},
    },
};

/// The bytes of chunks that are fetched together, of the working set and of the rest.
const FIRST_STEP: u64 = 4 << 20;
const STEP: u64 = 1 << 20;

/// No call to a peer asks for more chunks.
const STEP_CHUNKS: usize = 2048;

const STEPS_AT_ONCE: usize = 4;

/// The link is left to a starting guest for this long, for the pages that its working set lacks.
const HEAD_START: Duration = Duration::from_secs(1);

/// The pauses after a round that has left something out. A try at damaged data costs the link bytes.
const RETRY_OUTAGE: Duration = Duration::from_secs(2);
const RETRY_DAMAGE: Duration = Duration::from_secs(600);

const STALLED_AFTER: Duration = Duration::from_secs(20);

/// What a node fetches of an open state. Of all who have it open, the most eager decides.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Fetch {
    /// Only what is read.
    WhenRead,
    /// The working set at once, and the rest with what others leave of the link.
    #[default]
    InBackground,
    /// All of it, as fast as a pull.
    Now,
}

/// Bounds the background steps of all of a node's fills, so that they leave memory for a start.
pub(in crate::vm_state::node) struct Turns(Semaphore);

impl Default for Turns {
    fn default() -> Self {
        Self(Semaphore::new(STEPS_AT_ONCE))
    }
}

/// Where a step looks for chunks.
#[derive(Clone, Copy)]
enum Reach {
    Site,
    Anywhere,
}

/// Some chunks of the manifest, and how many of their bytes the node lacks.
struct Step {
    chunks: Range<usize>,
    lacking: u64,
    /// Why its last try has failed.
    failure: Option<StateError>,
}

pub(super) struct Fill {
    pub(super) reader: Arc<Reader>,
    pub(super) pins: Arc<PinnedPacks>,
    pub(super) turns: Arc<Turns>,
    pub(super) wanted: watch::Receiver<Fetch>,
    pub(super) report: watch::Sender<OpenInfo>,
    pub(super) has_moved: Notify,
}

impl Fill {
    /// Keeps what it has brought pinned, until it is dropped.
    pub(super) async fn run(mut self, working_set: Option<WorkingSet>) {
        _ = self.wanted.wait_for(|&wanted| wanted > Fetch::WhenRead).await;
        self.reader.gatherer.pin_with(Some(self.pins.clone()));
        let fetch = async {
            if let Some(set) = working_set {
                self.fetch_working_set(set).await;
            }
            self.fetch_rest().await
        };
        let fetched = tokio::select! {
            fetched = fetch => fetched,
            never = self.report_stalls() => match never {},
        };
        match fetched {
            Ok(()) => pending().await,
            // A part of the state is not worth keeping all else off the disk.
            Err(error) => {
                self.reader.gatherer.pin_with(None);
                self.report.send_modify(|info| {
                    *info = OpenInfo {
                        present_bytes: 0,
                        problem: error.to_string(),
                        has_given_up: true,
                        ..info.clone()
                    }
                });
            }
        }
    }

    /// A download waits long for a link that has gone silent, and so long has no error to show.
    async fn report_stalls(&self) -> Infallible {
        loop {
            if timeout(STALLED_AFTER, self.has_moved.notified()).await.is_err() {
                let why =
                    "nothing has arrived for some time; the link or a peer is down, or very busy";
                self.report.send_if_modified(|info| {
                    info.problem.is_empty().then(|| info.problem = why.into()).is_some()
                });
            }
        }
    }

    /// What fails here is tried again with the rest.
    async fn fetch_working_set(&self, set: WorkingSet) {
        let reader = self.reader.clone();
        let chunks = move || set.chunks(&reader.gatherer.manifest, &reader.index);
        let places = self.reader.cores.run(chunks).await.unwrap_or_default();
        let chunks = places.iter().map(|&place| &self.reader.gatherer.manifest.chunks[place]);
        let fetch = async |step: Step| {
            let places = Vec::from(&places[step.chunks]);
            self.fetch(places.into_iter(), Reach::Anywhere, Urgency::Start).await?;
            self.has_moved.notify_one();
            Result::Ok(())
        };
        // More would share the link with those that are needed first.
        _ = stream::iter(steps(chunks, FIRST_STEP)).map(Ok).try_for_each_concurrent(2, fetch).await;
    }

    /// Fails only if the node cannot keep the state.
    async fn fetch_rest(&self) -> Result<()> {
        let all = steps(self.reader.gatherer.manifest.chunks.iter(), STEP);
        let mut lacking = self.round(all, Reach::Site).await?;
        if !lacking.is_empty() {
            _ = timeout(HEAD_START, self.wanted.clone().wait_for(|&it| it == Fetch::Now)).await;
        }
        loop {
            lacking = self.round(lacking, Reach::Anywhere).await?;
            let failures = || lacking.iter().filter_map(|step| step.failure.as_ref());
            let problem = failures().next().map(ToString::to_string).unwrap_or_default();
            self.report.send_modify(|info| info.problem = problem);
            if lacking.is_empty() {
                return Ok(());
            }
            let is_outage = failures().any(|error| error.fault() == Fault::Unavailable);
            sleep(if is_outage { RETRY_OUTAGE } else { RETRY_DAMAGE }).await;
        }
    }

    /// Tries each step once, and returns those that still lack something.
    async fn round(&self, steps: Vec<Step>, reach: Reach) -> Result<Vec<Step>> {
        let tries = stream::iter(steps).map(|step| self.try_step(step, reach));
        let tried = tries.buffer_unordered(STEPS_AT_ONCE);
        let mut left: Vec<_> =
            tried.try_filter(|step| ready(step.lacking > 0)).try_collect().await?;
        left.sort_by_key(|step| step.chunks.start);
        Ok(left)
    }

    async fn try_step(&self, step: Step, reach: Reach) -> Result<Step> {
        let wanted = *self.wanted.borrow();
        let (urgency, _turn) = match (reach, wanted) {
            (Reach::Anywhere, Fetch::InBackground) => {
                (Urgency::Background, Some(self.turns.0.acquire().await))
            }
            _ => (Urgency::Transfer, None),
        };
        match self.fetch(step.chunks.clone(), reach, urgency).await {
            Ok(absent) => {
                let chunks = &self.reader.gatherer.manifest.chunks[step.chunks.clone()];
                let lacking = chunks.iter().filter(|chunk| absent.contains(&chunk.id));
                let lacking = lacking.map(|chunk| u64::from(chunk.len)).sum();
                self.report.send_modify(|info| {
                    info.present_bytes = info.present_bytes + step.lacking - lacking;
                    info.problem.clear();
                });
                self.has_moved.notify_one();
                Ok(Step { lacking, failure: None, ..step })
            }
            Err(error) if error.fault() == Fault::NoRoom => Err(error),
            Err(error) => {
                self.report.send_modify(|info| info.problem = error.to_string());
                Ok(Step { failure: Some(error), ..step })
            }
        }
    }

    /// Pins the chunks at these places, once it has fetched those that the node lacks. Returns the
    /// ones that are not within reach.
    async fn fetch(
        &self,
        places: impl Iterator<Item = usize> + Clone + Send + 'static,
        reach: Reach,
        urgency: Urgency,
    ) -> Result<HashSet<ChunkId>> {
        let Reader { gatherer, memory, .. } = &*self.reader;
        let mut set =
            ChunkSet::wanting(self.store_and_pin(ChunkSet::default(), places.clone()).await?);
        if set.is_complete() {
            return Ok(HashSet::default());
        }
        let chunks = places.clone().map(|place| &gatherer.manifest.chunks[place]);
        let bytes = 2 * chunks.map(|chunk| u64::from(chunk.len)).sum::<u64>();
        let _charge = match reach {
            Reach::Site => memory.reserve(bytes).await,
            Reach::Anywhere => unneeded_memory(memory, bytes).await,
        };
        let mut fetched = Ok(());
        match reach {
            Reach::Site => gatherer.ask_peers(&mut set, urgency).await,
            Reach::Anywhere => fetched = gatherer.complete(&mut set, places.clone(), urgency).await,
        }
        // What has come before a failure must not cross the link again.
        let came = std::mem::take(&mut set.chunks);
        let absent = self.store_and_pin(set, places).await?;
        if came.keys().any(|id| absent.contains(id)) {
            return Err(no_room());
        }
        fetched.map(|()| absent)
    }

    /// Returns those of the chunks at `places` that the node lacks, even with the frames of `set`.
    async fn store_and_pin(
        &self,
        set: ChunkSet,
        places: impl Iterator<Item = usize> + Send + 'static,
    ) -> Result<HashSet<ChunkId>> {
        let reader = self.reader.clone();
        let pins = self.pins.clone();
        on_disk(move || {
            reader.gatherer.cache(set.frames);
            pins.pin_all(reader.gatherer.manifest.ids(places))
        })
        .await
    }
}

/// Divides `chunks` into steps of about so many `bytes`.
fn steps<'a>(chunks: impl Iterator<Item = &'a Chunk>, bytes: u64) -> Vec<Step> {
    let mut steps = Vec::<Step>::new();
    for (place, chunk) in chunks.enumerate() {
        match steps
            .last_mut()
            .filter(|last| last.lacking < bytes && last.chunks.len() < STEP_CHUNKS)
        {
            Some(last) => {
                last.chunks.end += 1;
                last.lacking += u64::from(chunk.len);
            }
            None => steps.push(Step {
                chunks: place..place + 1,
                lacking: chunk.len.into(),
                failure: None,
            }),
        }
    }
    steps
}
