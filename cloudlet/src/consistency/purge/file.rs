//! Keeps the journal and the roster in a file: a snapshot, and then what has been added.
//!
//! The file is a row of frames, each a length (4 bytes), a protobuf message and its XXH3-64.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    os::unix::fs::OpenOptionsExt,
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Mark,
    journal::{Journal, LogEntry},
    roster::Sighting,
    wire::{WireEntry, WireMember},
};
use crate::{NodeName, machine::sync_file};

/// The file is written anew once it has grown by this much, and more than doubled.
const SLACK: usize = 256 * 1024;

/// No file that a node wrote is this large.
const MAX_FILE: u64 = 64 << 20;

pub(super) type Members = Vec<(NodeName, bool)>;

#[derive(Message)]
struct Frame {
    /// These three are set in the first frame alone.
    #[prost(uint64, tag = "1")]
    era: u64,
    #[prost(fixed64, tag = "2")]
    floor: u64,
    #[prost(message, repeated, tag = "3")]
    members: Vec<WireMember>,
    #[prost(fixed64, tag = "4")]
    head: u64,
    #[prost(message, repeated, tag = "5")]
    entries: Vec<WireEntry>,
}

/// What there is to write, taken from the journal so that its lock need not be held meanwhile.
pub(super) struct Update {
    /// For a snapshot: the floor.
    floor: Option<Mark>,
    era: u64,
    logs: usize,
    head: Mark,
    members: Members,
    entries: Vec<(Mark, LogEntry)>,
}

pub(super) struct LogFile {
    path: PathBuf,
    /// `None` until a snapshot is written, and again after a failure.
    open: Option<Open>,
}

struct Open {
    file: Arc<File>,
    era: u64,
    logs: usize,
    head: Mark,
    members: Members,
    /// How many bytes may still be appended.
    room: usize,
}

impl LogFile {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, open: None }
    }

    /// What the file holds, and whether that is all that it should.
    pub(super) fn read(&self) -> (Journal, Members, bool) {
        let mut bytes = Vec::new();
        let read = File::open(&self.path).and_then(|f| f.take(MAX_FILE).read_to_end(&mut bytes));
        let mut rest = bytes.as_slice();
        let Some(mut first) = take_frame(&mut rest) else {
            if !read.is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
                tracing::warn!(path = %self.path.display(), "the purge log cannot be read");
            }
            return (Journal::new(1, Mark::default()), Members::new(), false);
        };
        let mut journal = Journal::new(first.era, Mark(first.floor));
        let members = first.members.drain(..).filter_map(WireMember::into_sighting);
        let members = members.map(|member| (member.name, member.left)).collect();
        for frame in [first].into_iter().chain(std::iter::from_fn(|| take_frame(&mut rest))) {
            for entry in frame.entries {
                journal.apply(Mark(entry.mark), entry.into());
            }
            journal.skip_to(Mark(frame.head));
        }
        journal.publish();
        if !rest.is_empty() {
            tracing::warn!(path = %self.path.display(), "the end of the purge log is damaged");
        }
        (journal, members, rest.is_empty())
    }

    /// What must be written to bring the file up to date, if anything.
    pub(super) fn update(&self, journal: &Journal, members: Members) -> Option<Update> {
        let era = journal.era();
        let logs = journal.starts().count();
        let head = journal.head();
        let can_append = |open: &&Open| {
            (open.era, open.logs, &open.members) == (era, logs, &members)
                && open.head >= journal.floor()
                && open.room > 0
        };
        let (floor, entries) = match self.open.as_ref().filter(can_append) {
            Some(open) if open.head == head => return None,
            Some(open) => (None, journal.after(open.head).cloned().collect()),
            None => {
                let starts = journal.starts().map(|entry| (Mark::default(), entry));
                let retained = journal.after(Mark::default()).cloned();
                (Some(journal.floor()), starts.chain(retained).collect())
            }
        };
        Some(Update { floor, era, logs, head, members, entries })
    }

    /// Blocks. If it fails, the next update is a snapshot.
    pub(super) fn write(&mut self, update: Update) -> io::Result<()> {
        let bytes = update.encode();
        let Update { floor, era, logs, head, members, .. } = update;
        self.open = Some(match self.open.take().filter(|_| floor.is_none()) {
            Some(mut open) => {
                open.file.write_all(&bytes)?;
                Open { head, room: open.room.saturating_sub(bytes.len()), ..open }
            }
            None => {
                let file = Arc::new(self.replace_with(&bytes)?);
                Open { file, era, logs, head, members, room: bytes.len().max(SLACK) }
            }
        });
        Ok(())
    }

    /// The open file, to be synced, with the last mark that is in it.
    pub(super) fn handle(&self) -> Option<(Arc<File>, Mark)> {
        self.open.as_ref().map(|open| (open.file.clone(), open.head))
    }

    /// Deletes the file, so that the next start doubts every copy. That works on a full disk too.
    pub(super) fn abandon(&mut self) -> io::Result<()> {
        self.open = None;
        match fs::remove_file(&self.path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => self.sync_folder(),
        }
    }

    fn replace_with(&self, bytes: &[u8]) -> io::Result<File> {
        let draft = self.path.with_extension("new");
        let mut file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(bytes)?;
        sync_file(&file)?;
        fs::rename(draft, &self.path)?;
        self.sync_folder().map(|()| file)
    }

    fn sync_folder(&self) -> io::Result<()> {
        self.path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
    }
}

impl Update {
    fn encode(&self) -> Vec<u8> {
        let at_its_mark = |(mark, entry): &(Mark, LogEntry)| {
            let mut entry = WireEntry::from(entry);
            entry.mark = mark.0;
            entry
        };
        let entries = self.entries.iter().map(at_its_mark).collect();
        let mut frame = Frame { head: self.head.0, entries, ..Frame::default() };
        if let Some(floor) = self.floor {
            let sighting = |(name, left)| Sighting { name, left, ago: Duration::ZERO }.into();
            frame.members = self.members.iter().cloned().map(sighting).collect();
            frame.era = self.era;
            frame.floor = floor.0;
        }
        let message = frame.encode_to_vec();
        let length = (message.len() as u32).to_le_bytes();
        [&length[..], &message, &xxh3_64(&message).to_le_bytes()].concat()
    }
}

/// Takes a frame off the front of `bytes`, unless what is there is not a whole one.
fn take_frame(bytes: &mut &[u8]) -> Option<Frame> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (message, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    let (checksum, rest) = rest.split_first_chunk()?;
    let is_whole = xxh3_64(message) == u64::from_le_bytes(*checksum);
    let frame = is_whole.then(|| Frame::decode(message).ok())??;
    *bytes = rest;
    Some(frame)
}
