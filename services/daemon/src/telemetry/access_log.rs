//! The access log: the common log format, and then the source and the seconds taken.
//!
//! A query may hold a token, so a keyed hash stands in for it. That still tells objects apart.

use std::{
    fs::{self, File},
    io::{self, Write},
    net::IpAddr,
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
        mpsc::{Receiver, SyncSender, sync_channel},
    },
    time::{Duration, UNIX_EPOCH},
};

use cloudlet_core::{Clock, Key};
use http::StatusCode;
use tokio::sync::oneshot;

use super::{Arrival, Outcome};
use crate::{config::Secret, hex::hex};

/// Lines that wait for a slow disk. More are dropped and counted, so that no request waits.
const BACKLOG: usize = 8192;

/// Of a longer path, the rest is hashed along with the query.
const MAX_PATH: usize = 1024;

/// nginx's status for a client that hung up before its reply began.
const HUNG_UP: u16 = 499;

pub(crate) struct AccessLog {
    messages: SyncSender<Message>,
    secret: Secret,
    dropped: Arc<AtomicU64>,
}

enum Message {
    Line(String),
    /// Dropped once all before it is written.
    Mark(oneshot::Sender<()>),
}

pub(super) struct AccessLine {
    client: Option<IpAddr>,
    request: String,
    pub(super) answer: Option<(StatusCode, Outcome)>,
    pub(super) bytes: u64,
}

impl AccessLog {
    /// `-` is standard output.
    pub(crate) fn open(path: PathBuf, secret: Secret) -> io::Result<Self> {
        let file = open(&path)?;
        let (messages, inbox) = sync_channel(BACKLOG);
        let dropped = Arc::<AtomicU64>::default();
        let lost = dropped.clone();
        std::thread::Builder::new()
            .name("access-log".into())
            .spawn(move || write(&path, file, &inbox, &lost))?;
        Ok(Self { messages, secret, dropped })
    }

    pub(super) fn line(
        &self,
        Arrival { client, method, target, key, protocol }: &Arrival,
    ) -> AccessLine {
        // An object has the same name whichever way it was asked for.
        let target = key.as_ref().map_or(*target, Key::url);
        let shown = super::traces::without_secrets(target).len();
        let (path, hidden) = target.split_at(target.floor_char_boundary(shown.min(MAX_PATH)));
        let hash =
            (!hidden.is_empty()).then(|| self.secret.derive(&format!("cloudlet log {hidden}")));
        let hash = hash.map(|hash| format!("?{}", hex(&hash.as_ref()[..8]))).unwrap_or_default();
        let method = method.as_str();
        let path = path.as_bytes().escape_ascii().to_string().replace(' ', "%20");
        let request = format!("{method:.16} {path}{hash} {protocol}");
        AccessLine { client: *client, request, answer: None, bytes: 0 }
    }

    pub(super) fn write(
        &self,
        AccessLine { client, request, answer, bytes }: &AccessLine,
        time: Duration,
    ) {
        let client = client.map_or("-".into(), |client| client.to_canonical().to_string());
        let (status, source) =
            answer.map_or((HUNG_UP, "-"), |(status, outcome)| (status.as_u16(), outcome.as_str()));
        let now = timestamp(Clock::start().now().as_millis());
        let seconds = time.as_secs_f64();
        let line =
            format!("{client} - - [{now}] \"{request}\" {status} {bytes} {source} {seconds:.6}\n");
        if self.messages.try_send(Message::Line(line)).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    pub(crate) async fn flush(&self) {
        let (mark, written) = oneshot::channel();
        _ = self.messages.try_send(Message::Mark(mark));
        _ = written.await;
    }
}

/// As in `21/Dec/2026:01:02:03 +0000`.
fn timestamp(millis: u64) -> String {
    let date = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_millis(millis));
    let parts: Vec<_> = date.split(' ').collect();
    format!("{}/{}/{}:{} +0000", parts[1], parts[2], parts[3], parts[4])
}

/// `None` for standard output.
fn open(path: &Path) -> io::Result<Option<File>> {
    (path != "-")
        .then(|| File::options().append(true).create(true).mode(0o640).open(path))
        .transpose()
}

fn write(path: &Path, mut file: Option<File>, inbox: &Receiver<Message>, dropped: &AtomicU64) {
    while let Ok(first) = inbox.recv() {
        let inode = |facts: io::Result<fs::Metadata>| facts.map(|facts| facts.ino()).ok();
        // A log that has been rotated away is started anew.
        if file.as_ref().is_some_and(|file| inode(file.metadata()) != inode(fs::metadata(path))) {
            file = open(path).unwrap_or(file);
        }
        let mut text = String::new();
        let mut lines = 0;
        let mut marks = Vec::new();
        for message in [first].into_iter().chain(inbox.try_iter().take(BACKLOG)) {
            match message {
                Message::Line(line) => {
                    text += &line;
                    lines += 1;
                }
                Message::Mark(mark) => marks.push(mark),
            }
        }
        let written = match &mut file {
            Some(file) => file.write_all(text.as_bytes()),
            None => io::stdout().write_all(text.as_bytes()),
        };
        if written.is_err() {
            dropped.fetch_add(lines, Relaxed);
        }
    }
}
