//! Uploads a state.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    pin::Pin,
    sync::Arc,
};

use bytes::Bytes;
use cloudlet_proto::v1::{
    self, PushBegin, PushFile, PushRequest, PushResponse, PushWithWorkingSetRequest, WorkingSet,
    push_request::Step, state_access_service_client::StateAccessServiceClient,
};
use cloudlet_sparse::{Extent, Extents, Hasher};
use futures_util::{Stream, StreamExt, stream::poll_fn};
use tokio::{sync::mpsc, task::spawn_blocking};

use super::{Progress, State, StateError, StateErrorKind, States};

/// A node refuses a longer record of a working set.
const MAX_RECORD: u64 = 1 << 20;

/// How a file is cut into chunks. States share most if their files are cut alike.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cutting {
    /// As the file's start and length suggest.
    #[default]
    Auto,
    /// Into pages of 4 KiB, for flat memory and disks.
    Pages,
    /// At boundaries that its content defines.
    Content,
}

/// A push that is made when it is awaited.
#[must_use = "a push does nothing until it is awaited"]
pub struct Push {
    states: States,
    begin: PushBegin,
    inputs: Vec<Input>,
    working_set: Option<PathBuf>,
    cutting: Cutting,
    progress: Progress,
}

/// A state that is durable.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Pushed {
    /// The state, with the nodes that hold it.
    pub state: State,
    /// The bytes that the node did not have yet, once compressed.
    pub added_bytes: u64,
}

enum Input {
    Path(PathBuf),
    Reader(Opened),
}

struct Opened {
    name: String,
    extents: Extents,
}

impl Push {
    pub(super) fn new(states: States, name: String) -> Self {
        let begin = PushBegin { name, parent: String::new() };
        Self {
            states,
            begin,
            inputs: Vec::new(),
            working_set: None,
            cutting: Cutting::Auto,
            progress: Arc::new(|_, _| ()),
        }
    }

    /// Names the state that this one is a version of.
    pub fn parent(mut self, name: impl Into<String>) -> Self {
        self.begin.parent = name.into();
        self
    }

    /// Adds a file, under its own name.
    pub fn file(mut self, path: impl Into<PathBuf>) -> Self {
        self.inputs.push(Input::Path(path.into()));
        self
    }

    /// Adds a file called `name` whose bytes `reader` gives. It is read on a thread that may block.
    pub fn reader(mut self, name: impl Into<String>, reader: impl Read + Send + 'static) -> Self {
        self.inputs
            .push(Input::Reader(Opened { name: name.into(), extents: Extents::of_stream(reader) }));
        self
    }

    /// Stores a working set with the state, from a file that `cloudlet vm mount --record` has written.
    pub fn working_set(self, record: impl Into<PathBuf>) -> Self {
        Self { working_set: Some(record.into()), ..self }
    }

    /// Sets how every file is cut.
    pub fn cutting(self, cutting: Cutting) -> Self {
        Self { cutting, ..self }
    }

    /// Has `progress` told of the bytes that are sent, and of all that there are if that is known.
    pub fn progress(self, progress: impl Fn(u64, Option<u64>) + Send + Sync + 'static) -> Self {
        Self { progress: Arc::new(progress), ..self }
    }

    async fn run(self) -> Result<Pushed, StateError> {
        let Self { states, begin, inputs, working_set, cutting, progress } = self;
        let opened = spawn_blocking(move || {
            let files = inputs.into_iter().map(Input::open).collect::<Result<Vec<_>, _>>()?;
            Ok::<_, StateError>((files, working_set.as_deref().map(read_working_set).transpose()?))
        });
        let (files, working_set) =
            opened.await.map_err(|error| StateErrorKind::File.because(error))??;
        let (sender, mut steps) = mpsc::channel(8);
        let call = send(&states, poll_fn(move |context| steps.poll_recv(context)), working_set);
        let upload = spawn_blocking(move || {
            let send = |step| sender.blocking_send(PushRequest { step: Some(step) }).is_ok();
            // The sender outlives this, so that a file's own error is known before the node's.
            (upload(begin, files, cutting, &progress, send), sender)
        });
        let unreadable = async {
            match upload.await {
                Ok((Ok(()), _)) => std::future::pending().await,
                Ok((Err(error), _)) => error,
                Err(error) => StateErrorKind::File.because(error),
            }
        };
        let pushed = tokio::select! {
            biased;
            error = unreadable => return Err(error),
            pushed = call => pushed?,
        };
        Ok(Pushed {
            state: State::new(pushed.state.unwrap_or_default()),
            added_bytes: pushed.added_bytes,
        })
    }
}

impl IntoFuture for Push {
    type Output = Result<Pushed, StateError>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}

impl Input {
    fn open(self) -> Result<Opened, StateError> {
        match self {
            Self::Path(path) => Ok(Opened {
                name: path.file_name().unwrap_or_default().to_string_lossy().into(),
                extents: Extents::open(&path).map_err(StateErrorKind::File.at(path.display()))?,
            }),
            Self::Reader(opened) => Ok(opened),
        }
    }
}

fn read_working_set(path: &Path) -> Result<WorkingSet, StateError> {
    let mut record = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_RECORD + 1).read_to_end(&mut record));
    read.map_err(StateErrorKind::File.at(path.display()))?;
    Ok(WorkingSet { record: record.into(), source: path.display().to_string() })
}

/// Makes the call that takes the `steps`.
async fn send(
    states: &States,
    steps: impl Stream<Item = PushRequest> + Send + 'static,
    mut working_set: Option<WorkingSet>,
) -> Result<PushResponse, StateError> {
    if working_set.is_none() {
        return Ok(states.service().await?.push(states.call(steps)?).await?.into_inner());
    }
    let steps = steps.map(move |step| PushWithWorkingSetRequest {
        push: Some(step),
        working_set: working_set.take(),
    });
    let mut service = StateAccessServiceClient::new(states.channel().await?);
    let pushed = service.push_with_working_set(states.call(steps)?).await;
    Ok(pushed.map_err(StateError::of_newer_call)?.into_inner().pushed.unwrap_or_default())
}

/// Sends every step of a push. If `send` fails, the call has ended, and has an error of its own.
fn upload(
    begin: PushBegin,
    files: Vec<Opened>,
    cutting: Cutting,
    progress: &Progress,
    send: impl Fn(Step) -> bool,
) -> Result<(), StateError> {
    let total = files.iter().map(|file| file.extents.size()).sum();
    let mut done = 0;
    let cutting = match cutting {
        Cutting::Auto => v1::Cutting::Unspecified,
        Cutting::Pages => v1::Cutting::Pages,
        Cutting::Content => v1::Cutting::Content,
    };
    send(Step::Begin(begin));
    for Opened { name, extents } in files {
        let size = extents.size();
        send(Step::File(PushFile { name: name.clone(), size, cutting: cutting.into() }));
        let mut hasher = Hasher::default();
        for extent in extents {
            let extent = extent.map_err(StateErrorKind::File.at(&name))?;
            done += extent.size();
            let step = match extent {
                Extent::Data(bytes) => {
                    hasher.update(&bytes);
                    Step::Data(bytes.into())
                }
                Extent::Zeros(count) => {
                    hasher.update_zeros(count);
                    Step::Zeros(count)
                }
            };
            if !send(step) {
                return Ok(());
            }
            progress(done, total);
        }
        send(Step::Blake3(Bytes::copy_from_slice(&hasher.finalize())));
    }
    send(Step::Commit(true));
    Ok(())
}
