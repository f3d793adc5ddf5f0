//! Downloads a state, and goes on where it was if the connection breaks.

use std::{
    io::Write,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use cloudlet_proto::v1::{PullRequest, PullResponse, PullTally, pull_response::Event};
use tokio::{sync::mpsc, task::spawn_blocking, time::sleep};
use tonic::Streaming;

use super::{
    Progress, State, StateError, StateErrorKind, StateFile, States,
    output::{Finished, Output, Target},
};

/// After a broken connection, the pauses before each further try.
const RETRIES: [Duration; 3] = [Duration::ZERO, Duration::from_secs(1), Duration::from_secs(3)];

/// A pull that is made once it is told where the bytes go.
#[must_use = "a pull does nothing until it is told where to write"]
pub struct Pull {
    states: States,
    name: String,
    file: Option<String>,
    progress: Progress,
}

/// What a pull has done. Zero pages, and QEMU's page headers, come from nowhere.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pulled {
    /// The bytes that were written, holes included.
    pub bytes: u64,
    /// Those that the node had.
    pub local_bytes: u64,
    /// Those that its peers had.
    pub peer_bytes: u64,
    /// Those that came from the VM origin.
    pub cloud_bytes: u64,
    /// What these took on the backhaul: compressed, and with the manifest.
    pub backhaul_bytes: u64,
}

/// One file on its way.
struct Download {
    state: State,
    file: StateFile,
    events: Streaming<PullResponse>,
}

impl Pull {
    pub(super) fn new(states: States, name: String) -> Self {
        Self { states, name, file: None, progress: Arc::new(|_, _| ()) }
    }

    /// Chooses one of the state's files.
    pub fn file(self, name: impl Into<String>) -> Self {
        Self { file: Some(name.into()), ..self }
    }

    /// Has `progress` told of the bytes that have come, and of all that there are.
    pub fn progress(self, progress: impl Fn(u64, Option<u64>) + Send + Sync + 'static) -> Self {
        Self { progress: Arc::new(progress), ..self }
    }

    /// Writes the state's one file to `path`, which appears only once it is whole and has matched
    /// its hash. Zeros are holes in it.
    pub async fn to_file(self, path: impl Into<PathBuf>) -> Result<Pulled, StateError> {
        self.to(Target::Path(path.into())).await
    }

    /// Streams the state's one file in order, to a `writer` that may block.
    pub async fn to_writer(
        self,
        writer: impl Write + Send + 'static,
    ) -> Result<Pulled, StateError> {
        self.to(Target::Writer(Box::new(writer))).await
    }

    /// Writes each file into `folder` under its own name. None appears until all are whole.
    pub async fn to_folder(self, folder: impl AsRef<Path>) -> Result<Pulled, StateError> {
        let first = self.start(self.file.as_deref(), 0).await?;
        let files =
            if self.file.is_some() { vec![first.file.clone()] } else { first.state.files.clone() };
        let total = files.iter().fold(0, |sum: u64, file| sum.saturating_add(file.size));
        let mut first = Some(first);
        let mut pulled = Pulled::default();
        let mut finished = Vec::new();
        for file in files {
            if Path::new(&file.name).file_name().is_none_or(|name| *name != *file.name) {
                return Err(StateErrorKind::Invalid
                    .because(format_args!("{:?} is no name for a file", file.name)));
            }
            let download = match first.take() {
                Some(first) => first,
                None => self.resume(&file, 0).await?,
            };
            finished.push(
                self.receive(
                    download,
                    Target::Path(folder.as_ref().join(&file.name)),
                    &mut pulled,
                    total,
                )
                .await?,
            );
        }
        finished.into_iter().try_for_each(Finished::persist).map(|()| pulled)
    }

    async fn to(self, target: Target) -> Result<Pulled, StateError> {
        let download = self.start(self.file.as_deref(), 0).await?;
        let mut pulled = Pulled::default();
        if self.file.is_none() && download.state.files.len() > 1 {
            let names: Vec<_> =
                download.state.files.iter().map(|file| format!("{:?}", file.name)).collect();
            let why = format!(
                "{} has the files {}; choose one, or pull into a folder",
                self.name,
                names.join(", ")
            );
            return Err(StateErrorKind::Invalid.because(why));
        }
        let total = download.file.size;
        self.receive(download, target, &mut pulled, total).await?.persist().map(|()| pulled)
    }

    async fn start(&self, file: Option<&str>, offset: u64) -> Result<Download, StateError> {
        let request =
            PullRequest { name: self.name.clone(), file: file.unwrap_or_default().into(), offset };
        let mut events =
            self.states.service().await?.pull(self.states.call(request)?).await?.into_inner();
        if let Some(Event::Start(start)) = events.message().await?.and_then(|message| message.event)
            && let state = State::new(start.state.unwrap_or_default())
            && let Some(file) = state.files.get(start.file as usize).cloned()
        {
            return Ok(Download { state, file, events });
        }
        Err(StateErrorKind::Damaged.because("the cloudlet's answer is malformed"))
    }

    async fn resume(&self, file: &StateFile, offset: u64) -> Result<Download, StateError> {
        let download = self.start(Some(&file.name), offset).await?;
        let replaced = || {
            StateErrorKind::Exists
                .because(format_args!("{} was replaced while it was being pulled", self.name))
        };
        (download.file == *file).then_some(download).ok_or_else(replaced)
    }

    async fn receive(
        &self,
        download: Download,
        target: Target,
        pulled: &mut Pulled,
        total: u64,
    ) -> Result<Finished, StateError> {
        let (sender, mut events) = mpsc::channel(16);
        let file = download.file.clone();
        let write = spawn_blocking(move || {
            let mut output = Output::open(target)?;
            while let Some(event) = events.blocking_recv() {
                match event {
                    Event::Data(bytes) => output.data(&bytes)?,
                    Event::Zeros(count) => output.zeros(count)?,
                    Event::Start(_) | Event::Tally(_) => {}
                }
            }
            output.finish(&file)
        });
        let relayed = self.relay(download, sender, pulled, total).await;
        let written = write.await.map_err(|error| StateErrorKind::File.because(error))?;
        relayed.and(written)
    }

    /// Passes a file's bytes to the thread that writes them, until they end or it does.
    async fn relay(
        &self,
        download: Download,
        writer: mpsc::Sender<Event>,
        pulled: &mut Pulled,
        total: u64,
    ) -> Result<(), StateError> {
        let Download { file, mut events, .. } = download;
        let mut offset = 0_u64;
        let mut before = *pulled;
        let mut retries = RETRIES.iter();
        loop {
            let event = match events.message().await.map_err(StateError::from) {
                Ok(Some(message)) => message.event,
                Ok(None) => return Ok(()),
                Err(mut error) if error.is_broken_connection => {
                    events = loop {
                        let Some(&pause) = retries.next() else { return Err(error) };
                        sleep(pause).await;
                        match self.resume(&file, offset).await {
                            Ok(again) => break again.events,
                            Err(next) if next.kind() == StateErrorKind::Unavailable => error = next,
                            Err(other) => return Err(other),
                        }
                    };
                    before = *pulled;
                    continue;
                }
                Err(error) => return Err(error),
            };
            let (count, event) = match event {
                Some(Event::Data(bytes)) => (bytes.len() as u64, Event::Data(bytes)),
                Some(Event::Zeros(count)) => (count, Event::Zeros(count)),
                Some(Event::Tally(tally)) => {
                    *pulled = Pulled { bytes: pulled.bytes, ..before.and(tally) };
                    continue;
                }
                Some(Event::Start(_)) | None => continue,
            };
            if count > file.size - offset {
                return Err(StateErrorKind::Damaged
                    .because(format_args!("{:?} is longer than it should be", file.name)));
            }
            offset += count;
            pulled.bytes += count;
            retries = RETRIES.iter();
            (self.progress)(pulled.bytes, Some(total));
            if writer.send(event).await.is_err() {
                return Ok(());
            }
        }
    }
}

impl Pulled {
    fn and(self, tally: PullTally) -> Self {
        Self {
            local_bytes: self.local_bytes.saturating_add(tally.local_bytes),
            peer_bytes: self.peer_bytes.saturating_add(tally.peer_bytes),
            cloud_bytes: self.cloud_bytes.saturating_add(tally.cloud_bytes),
            backhaul_bytes: self.backhaul_bytes.saturating_add(tally.backhaul_bytes),
            ..self
        }
    }
}
