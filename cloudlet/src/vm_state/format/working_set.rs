//! A working set: the pages that a guest needs in order to start, in the order of their first use.
//!
//! Its *record* is the line `cloudlet working set 1` and then a sealed [`Record`]. That names the
//! files by their hashes, so it fits the same contents under any name, and however they are cut.

use std::ops::Range;

use bytes::Bytes;
use foldhash::HashSet;
use prost::Message;

use super::{FileInfo, Index, MAX_FILES, Manifest, PAGE, files, manifest::MAX_FILE_SIZE};
use crate::vm_state::{Fault, StateName, error::Result};

const MAGIC: &[u8] = b"cloudlet working set 1\n";

/// That is 256 MiB.
const MAX_PAGES: u64 = 1 << 16;

/// The pages that a start of one state needs, in order.
#[derive(Clone, Debug)]
pub struct WorkingSet(Record);

#[derive(Clone, Message)]
struct Record {
    /// The name that the state had, for messages.
    #[prost(string, tag = "1")]
    state: String,
    #[prost(message, repeated, tag = "2")]
    files: Vec<FileInfo>,
    #[prost(message, repeated, tag = "3")]
    runs: Vec<PageRun>,
}

/// Pages of 4 KiB in a row.
#[derive(Clone, Copy, Message)]
struct PageRun {
    #[prost(uint32, tag = "1")]
    file: u32,
    #[prost(uint32, tag = "2")]
    first: u32,
    #[prost(uint32, tag = "3")]
    count: u32,
}

/// Makes a [`WorkingSet`] of the reads of a start.
#[derive(Debug)]
pub struct Recorder {
    set: WorkingSet,
    seen: HashSet<(u32, u32)>,
}

impl WorkingSet {
    /// No record is longer, in bytes.
    pub const MAX_RECORD: usize = 1 << 20;

    /// Reads what [`WorkingSet::to_record`] has made.
    pub fn from_record(bytes: &[u8]) -> Result<Self> {
        let sealed = bytes.strip_prefix(MAGIC).filter(|_| bytes.len() <= Self::MAX_RECORD);
        let sealed = sealed.ok_or_else(|| {
            Fault::Invalid.because(
                "this is no record of a working set; `cloudlet vm mount --record` makes one",
            )
        })?;
        let record = files::unseal(sealed).filter(Record::is_sound);
        record.map(Self).ok_or_else(|| {
            Fault::Damaged.because("the record of the working set is cut or damaged")
        })
    }

    /// The bytes of a file that holds it.
    pub fn to_record(&self) -> Bytes {
        [MAGIC, &files::seal(&self.0)].concat().into()
    }

    /// How many pages of 4 KiB it has.
    pub fn pages(&self) -> u64 {
        self.0.pages()
    }

    /// Whether it is many short runs, as a guest's start is and the copy of a file is not.
    pub(in crate::vm_state) fn is_scattered(&self) -> bool {
        let mut runs: Vec<_> =
            self.0.runs.iter().map(|run| (run.file, run.first, run.count)).collect();
        runs.sort_unstable();
        let apart = runs.chunk_by(|a, b| (a.0, a.1 + a.2) == (b.0, b.1)).count() as u64;
        apart >= 8 && self.pages() <= 64 * apart
    }

    /// This one, and then the other pages of a `later` start of the same state.
    pub(in crate::vm_state) fn followed_by(&self, later: &Self) -> Self {
        let empty = Self(Record { runs: Vec::new(), ..later.0.clone() });
        let mut recorder = Recorder { set: empty, seen: HashSet::default() };
        let is_alike =
            self.0.files.iter().map(|it| &it.hash).eq(later.0.files.iter().map(|it| &it.hash));
        for run in self.0.runs.iter().filter(|_| is_alike).chain(&later.0.runs) {
            recorder.add(run.file, run.pages());
        }
        recorder.set
    }

    /// The numbers of its pages in the file that is most likely the one with this name and size.
    pub(in crate::vm_state) fn pages_in(&self, name: &str, size: Option<u64>) -> HashSet<u64> {
        let has_size = |file: &FileInfo| size.is_none_or(|size| size == file.size);
        let files = &self.0.files;
        let file = files.iter().position(|file| has_size(file) && file.name == name);
        let file = file.or_else(|| files.iter().position(has_size));
        let runs = self.0.runs.iter().filter(|run| Some(run.file as usize) == file);
        runs.flat_map(PageRun::pages).collect()
    }

    /// Fails unless the state has the files that this was recorded from. Returns their places.
    pub(in crate::vm_state) fn check(&self, manifest: &Manifest) -> Result<Vec<usize>> {
        let place = |file: &FileInfo| {
            let place = manifest.files.iter().position(|layout| layout.hash[..] == file.hash);
            place.ok_or_else(|| {
                let FileInfo { name, .. } = file;
                let state = &self.0.state;
                Fault::Invalid.because(format_args!(
                    "the working set was recorded from another state: no file here has the contents of {name:?} in {state}"
                ))
            })
        };
        self.0.files.iter().map(place).collect()
    }

    /// The places in `manifest` of its chunks, in order, and each chunk once.
    pub(in crate::vm_state) fn chunks(
        &self,
        manifest: &Manifest,
        index: &Index,
    ) -> Result<Vec<usize>> {
        let files = self.check(manifest)?;
        let chunks = self.0.runs.iter().flat_map(|run| {
            let Range { start, end } = run.pages();
            let bytes = start * PAGE as u64..end * PAGE as u64;
            index.window(manifest, files[run.file as usize], bytes).chunks
        });
        let mut seen = HashSet::default();
        Ok(chunks.filter(|&place| seen.insert(manifest.chunks[place].id)).collect())
    }
}

impl Record {
    fn pages(&self) -> u64 {
        self.runs.iter().map(|run| u64::from(run.count)).sum()
    }

    fn is_sound(&self) -> bool {
        let is_within = |run: &PageRun| {
            let size = self.files.get(run.file as usize).map(|file| file.size.min(MAX_FILE_SIZE));
            run.count > 0 && size.is_some_and(|size| run.pages().end <= size.div_ceil(PAGE as u64))
        };
        self.state.parse::<StateName>().is_ok()
            && (1..=MAX_FILES).contains(&self.files.len())
            && self.pages() <= MAX_PAGES
            && self.runs.iter().all(is_within)
    }
}

impl PageRun {
    fn pages(&self) -> Range<u64> {
        u64::from(self.first)..u64::from(self.first) + u64::from(self.count)
    }
}

impl Recorder {
    /// Starts a record of the `state` with these files: the name, size and BLAKE3 hash of each.
    pub fn new(state: &StateName, files: impl IntoIterator<Item = (String, u64, Vec<u8>)>) -> Self {
        let files = files.into_iter().map(|(name, size, hash)| FileInfo { name, size, hash });
        let record = Record { state: state.to_string(), files: files.collect(), runs: Vec::new() };
        Self { set: WorkingSet(record), seen: HashSet::default() }
    }

    /// Notes a read of a file, given by its place. What is beyond 256 MiB in all is left out.
    pub fn note(&mut self, file: usize, bytes: Range<u64>) {
        let size = self.set.0.files.get(file).map_or(0, |file| file.size.min(MAX_FILE_SIZE));
        let end = bytes.end.min(size);
        if bytes.start < end {
            self.add(file as u32, bytes.start / PAGE as u64..end.div_ceil(PAGE as u64));
        }
    }

    /// What has been noted so far.
    pub fn working_set(&self) -> &WorkingSet {
        &self.set
    }

    pub(in crate::vm_state) fn is_full(&self) -> bool {
        self.seen.len() as u64 == MAX_PAGES
    }

    fn add(&mut self, file: u32, pages: Range<u64>) {
        for page in pages.map(|page| page as u32) {
            if self.is_full() {
                break;
            }
            if !self.seen.insert((file, page)) {
                continue;
            }
            match self.set.0.runs.last_mut() {
                Some(last) if (last.file, last.first + last.count) == (file, page) => {
                    last.count += 1
                }
                _ => self.set.0.runs.push(PageRun { file, first: page, count: 1 }),
            }
        }
    }
}
