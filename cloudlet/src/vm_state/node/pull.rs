//! Streams a file of a state, in order, while the windows further on are being gathered.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use futures_util::{Stream, StreamExt, stream, stream::BoxStream};
use tokio_util::task::AbortOnDropHandle;

use super::{
    StateInfo, States,
    gather::{Gatherer, Haul, Tally, Whence},
    registry::Share,
};
use crate::vm_state::{
    Fault, Part, StateName,
    error::Result,
    format::{Window, Windows},
};

/// The windows that a node's transfers have under way together, and the least and most of each.
const WINDOWS: usize = 32;
const WINDOWS_EACH: (usize, usize) = (2, 10);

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

impl States {
    /// Starts to stream the `file` of a state, or else its first, from `offset` on.
    pub async fn pull(
        self: &Arc<Self>,
        name: &StateName,
        file: Option<&str>,
        offset: u64,
    ) -> Result<Pull> {
        let (place, transfers) = self.admit()?;
        let found = self.find(name).await?;
        let (state, files) = (self.describe(name.to_string(), &found.record), &found.record.files);
        let file = files.iter().position(|info| file.is_none_or(|file| info.name == file));
        let file = file.filter(|&file| file < found.manifest.files.len()).ok_or_else(|| {
            let names: Vec<_> = files.iter().map(|file| format!("{:?}", file.name)).collect();
            Fault::NotFound
                .because(format_args!("{name} has no such file, only {}", names.join(", ")))
        })?;

        let gatherer = Gatherer::new(self.clone(), found, None);
        // From here on, what arrives is safe from collection, and there for a pull that resumes.
        let cached = gatherer.clone();
        let cache = move |states: &Self| states.registry.cache(&cached.record, &cached.manifest);
        // Without room for it, the state still streams through.
        _ = self.on_core(cache).await;

        let windows = Windows::new(gatherer.manifest.clone(), file)
            .filter(move |window| window.span.end > offset);
        let mut stretches =
            gatherer.each(windows, transfers, move |this, window| this.stretch(window, offset));
        let stretches = async_stream::try_stream! {
            let (_place, mut tally) = (place, Tally::default());
            while let Some(stretch) = stretches.next().await {
                let Stretch { parts, tally: more } = stretch?;
                tally += more;
                yield Stretch { parts, tally };
            }
        };
        Ok(Pull { state, file, stretches: stretches.boxed() })
    }
}

impl Gatherer {
    /// The results of `work` on each window, in order. Each is a task of its own, since other
    /// transfers may wait for what it fetches, and must not depend on this one's reader.
    pub(super) fn each<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        self: Arc<Self>,
        windows: impl Iterator<Item = Window> + Send + 'static,
        transfers: usize,
        work: impl Fn(Arc<Self>, Window) -> F + Send + 'static,
    ) -> impl Stream<Item = Result<T>> + Send + Unpin {
        let tasks = windows
            .map(move |window| AbortOnDropHandle::new(tokio::spawn(work(self.clone(), window))));
        let results = stream::iter(tasks)
            .buffered((WINDOWS / transfers.max(1)).clamp(WINDOWS_EACH.0, WINDOWS_EACH.1));
        results.map(|result| result.map_err(|error| Fault::Unavailable.because(error))?).boxed()
    }

    async fn stretch(self: Arc<Self>, window: Window, offset: u64) -> Result<Stretch> {
        let (this, window) = (self.clone(), Arc::new(window));
        let at_hand = window.clone();
        // In one go if the shelf has it all, while the chunks are still in the processor's cache.
        let read = move |_: &States| {
            let haul = this.read_shelf(this.ids(at_hand.chunks.clone()).collect());
            Ok(if haul.wanted.is_empty() {
                Ok(this.render(&at_hand, offset, haul)?)
            } else {
                Err(haul)
            })
        };
        let mut haul = match self.states.on_core(read).await? {
            Ok(stretch) => return Ok(stretch),
            Err(haul) => haul,
        };
        let serial = self.record.serial();
        if self.states.registry.get(serial).is_some_and(|entry| entry.share() == Share::Held) {
            _ = self
                .states
                .on_disk(move |states| states.registry.lower(serial, Share::Damaged))
                .await;
        }
        self.complete(&mut haul, window.chunks.clone()).await?;
        let this = self.clone();
        self.states.on_core(move |_| this.render(&window, offset, haul)).await
    }

    fn render(&self, window: &Window, offset: u64, haul: Haul) -> Result<Stretch> {
        self.shelve(haul.frames);
        let mut tally = Tally { backhaul: self.backhaul.swap(0, Relaxed), ..Tally::default() };
        for chunk in &self.manifest.chunks[window.chunks.clone()] {
            *match haul.chunks.get(&chunk.id).map(|(_, whence)| whence) {
                Some(Whence::Peer) => &mut tally.peers,
                Some(Whence::Cloud) => &mut tally.cloud,
                _ => &mut tally.local,
            } += u64::from(chunk.len);
        }
        let parts =
            window.render(&self.manifest, offset, |chunk| Some(&haul.chunks.get(&chunk.id)?.0));
        let damaged = || {
            Fault::Damaged.because(format_args!(
                "the manifest of {} does not match its chunks",
                self.record.name
            ))
        };
        Ok(Stretch { parts: parts.ok_or_else(damaged)?, tally })
    }
}
