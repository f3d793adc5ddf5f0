//! Writes a pulled file, and checks it against its hash. Every call blocks.

use std::{
    fs::{self, File},
    io::{self, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
};

use cloudlet_sparse::Hasher;
use tempfile::NamedTempFile;

use super::{StateError, StateErrorKind, StateFile};

static ZEROS: [u8; 256 * 1024] = [0; 256 * 1024];

/// Where a file goes.
pub(super) enum Target {
    Path(PathBuf),
    Writer(Box<dyn Write + Send>),
}

enum Sink {
    /// It gets its name only once it is whole, and zeros are holes in it.
    File(NamedTempFile, PathBuf),
    Stream(Box<dyn Write + Send>),
}

pub(super) struct Output {
    sink: Sink,
    place: String,
    hasher: Hasher,
}

/// A file that is whole and checked, but still has its temporary name.
pub(super) struct Finished(Option<(NamedTempFile, PathBuf)>);

impl Output {
    pub(super) fn open(target: Target) -> Result<Self, StateError> {
        let (sink, place) = match target {
            Target::Writer(writer) => (Ok(Sink::Stream(writer)), "the output".into()),
            Target::Path(path) => (Sink::at(&path), path.display().to_string()),
        };
        let sink = sink.map_err(StateErrorKind::File.at(&place))?;
        Ok(Self { sink, place, hasher: Hasher::default() })
    }

    pub(super) fn data(&mut self, bytes: &[u8]) -> Result<(), StateError> {
        self.hasher.update(bytes);
        let written = match &mut self.sink {
            Sink::File(file, _) => file.as_file().write_all(bytes),
            Sink::Stream(stream) => stream.write_all(bytes),
        };
        written.map_err(StateErrorKind::File.at(&self.place))
    }

    pub(super) fn zeros(&mut self, count: u64) -> Result<(), StateError> {
        self.hasher.update_zeros(count);
        let written = match &mut self.sink {
            Sink::File(file, _) => file.seek(SeekFrom::Start(self.hasher.count())).map(drop),
            Sink::Stream(stream) => (0..count).step_by(ZEROS.len()).try_for_each(|at| {
                stream.write_all(&ZEROS[..(count - at).min(ZEROS.len() as u64) as usize])
            }),
        };
        written.map_err(StateErrorKind::File.at(&self.place))
    }

    pub(super) fn finish(self, file: &StateFile) -> Result<Finished, StateError> {
        if self.hasher.count() != file.size || self.hasher.finalize() != *file.blake3 {
            return Err(StateErrorKind::Damaged
                .because(format_args!("{:?} does not match its hash", file.name)));
        }
        let whole = match self.sink {
            Sink::File(draft, path) => {
                draft.as_file().set_len(file.size).map(|()| Finished(Some((draft, path))))
            }
            Sink::Stream(mut stream) => stream.flush().map(|()| Finished(None)),
        };
        whole.map_err(StateErrorKind::File.at(&self.place))
    }
}

impl Sink {
    /// A device or a pipe is written to directly.
    fn at(path: &Path) -> io::Result<Self> {
        let found = fs::metadata(path).ok();
        if found.as_ref().is_some_and(|found| !found.is_file()) {
            return Ok(Self::Stream(Box::new(File::options().write(true).open(path)?)));
        }
        let path = if found.is_some() { fs::canonicalize(path)? } else { path.into() };
        let folder = path.parent().filter(|folder| *folder != "").unwrap_or(Path::new("."));
        // A new file is its owner's alone, since it may hold a user's memory.
        let draft = tempfile::Builder::new()
            .prefix(".cloudlet-")
            .tempfile_in(folder)
            .map_err(|error| fs::metadata(folder).err().unwrap_or_else(|| error.kind().into()))?;
        found.map_or(Ok(()), |found| draft.as_file().set_permissions(found.permissions()))?;
        Ok(Self::File(draft, path))
    }
}

impl Finished {
    pub(super) fn persist(self) -> Result<(), StateError> {
        let Some((draft, path)) = self.0 else { return Ok(()) };
        draft.persist(&path).map(drop).map_err(StateErrorKind::File.at(path.display()))
    }
}
