//! Uploads a state.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
    pin::Pin,
    sync::Arc,
};

use bytes::Bytes;
use cloudlet_proto::{
    MAX_DATA,
    v1::{self, PushBegin, PushFile, PushRequest, push_request::Step},
};
use futures_util::stream::poll_fn;
use tokio::{sync::mpsc, task::spawn_blocking};

use super::{Progress, State, StateError, StateErrorKind, States};

static ZEROS: [u8; MAX_DATA] = [0; MAX_DATA];

/// How a file is cut into chunks. States share most if their files are cut alike.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cutting {
    /// As the file's start and length suggest.
    #[default]
    Auto,
    /// Into pages of 4 KiB, for flat memory and raw disks.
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
    size: Option<u64>,
    reader: Box<dyn Read + Send>,
}

impl Push {
    pub(super) fn new(states: States, name: String) -> Self {
        let begin = PushBegin { name, parent: String::new() };
        Self {
            states,
            begin,
            inputs: Vec::new(),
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
        self.inputs.push(Input::Reader(Opened {
            name: name.into(),
            size: None,
            reader: Box::new(reader),
        }));
        self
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
        let Self { states, begin, inputs, cutting, progress } = self;
        let files =
            spawn_blocking(|| inputs.into_iter().map(Input::open).collect::<Result<Vec<_>, _>>());
        let files = files.await.map_err(|error| StateErrorKind::File.because(error))??;
        let mut service = states.service().await?;
        let (sender, mut steps) = mpsc::channel(8);
        let call = states.call(poll_fn(move |context| steps.poll_recv(context)))?;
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
            pushed = service.push(call) => pushed?.into_inner(),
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
        let open = |path: &Path| {
            let file = File::open(path)?;
            let found = file.metadata()?;
            if found.is_dir() {
                return Err(io::ErrorKind::IsADirectory.into());
            }
            let name = path.file_name().unwrap_or_default().to_string_lossy().into();
            Ok(Opened {
                name,
                size: found.is_file().then_some(found.len()),
                reader: Box::new(file),
            })
        };
        match self {
            Self::Path(path) => {
                open(&path).map_err(StateErrorKind::File.at::<io::Error>(path.display()))
            }
            Self::Reader(opened) => Ok(opened),
        }
    }
}

/// Sends every step of a push. If `send` fails, the call has ended, and has an error of its own.
fn upload(
    begin: PushBegin,
    files: Vec<Opened>,
    cutting: Cutting,
    progress: &Progress,
    send: impl Fn(Step) -> bool,
) -> Result<(), StateError> {
    let total = files.iter().map(|file| file.size).sum();
    let mut done = 0;
    let cutting = match cutting {
        Cutting::Auto => v1::Cutting::Unspecified,
        Cutting::Pages => v1::Cutting::Pages,
        Cutting::Content => v1::Cutting::Content,
    };
    send(Step::Begin(begin));
    for Opened { name, size, mut reader } in files {
        send(Step::File(PushFile { name: name.clone(), size, cutting: cutting.into() }));
        let mut hasher = blake3::Hasher::new();
        loop {
            let mut bytes = Vec::with_capacity(MAX_DATA);
            let read = reader.by_ref().take(MAX_DATA as u64).read_to_end(&mut bytes);
            let count = read.map_err(StateErrorKind::File.at(&name))?;
            if count == 0 {
                break;
            }
            hasher.update(&bytes);
            if !send(if bytes == ZEROS[..count] {
                Step::Zeros(count as u64)
            } else {
                Step::Data(bytes.into())
            }) {
                return Ok(());
            }
            done += count as u64;
            progress(done, total);
        }
        send(Step::Blake3(Bytes::copy_from_slice(hasher.finalize().as_bytes())));
    }
    send(Step::Commit(true));
    Ok(())
}
