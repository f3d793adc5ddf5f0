//! The data folder: its lock, its format version and the names of its files.

use std::{
    fs::{DirBuilder, File, TryLockError},
    io::{self, Read, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use rustix::io::Errno;

use super::{Blobs, Catalog};
use crate::ByteSize;

const FORMAT: &str = "1";

/// The catalog's fixed share of the disk budget. What it needs per object is charged per object.
const CATALOG_RESERVE: u64 = 1 << 20;

/// Why a data folder cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// Another node is using the folder.
    #[error("the data folder {} is locked by another node; give each node its own --data-dir", .0.display())]
    Locked(PathBuf),
    /// The folder has a format that this version does not know. It is left untouched.
    #[error("the data folder {} has format {found:?}, and this version reads only format {FORMAT}", .path.display())]
    Format {
        /// The folder.
        path: PathBuf,
        /// What its `FORMAT` file says.
        found: String,
    },
    /// The folder, or a file in it, cannot be created or opened.
    #[error("cannot use {}: {cause}", .path.display())]
    Io {
        /// The folder or file.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
}

impl OpenError {
    /// Whether the disk is at fault, and not the settings.
    pub(in crate::store) fn is_of_a_failed_disk(&self) -> bool {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
        let Self::Io { cause, .. } = self else { return false };
        matches!(cause.kind(), FileTooLarge | QuotaExceeded | ReadOnlyFilesystem | StorageFull)
            || Errno::from_io_error(cause) == Some(Errno::IO)
    }
}

/// A data folder that this process has locked, until the value is dropped.
#[derive(Debug)]
pub struct DataDir {
    path: PathBuf,
    /// Absent if the disk has failed before the folder could be set up.
    lock: Option<File>,
}

impl DataDir {
    /// Creates the folder if need be, locks it and checks its format. A disk that is full, read-only
    /// or broken is no error: the node does without it.
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        let marker = path.join("FORMAT");
        let made = DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(at(path));
        let file = match made.and_then(|()| open_private(&marker).map_err(at(&marker))) {
            Err(error) if error.is_of_a_failed_disk() => File::open(&marker).ok(),
            file => Some(file?),
        };
        let Some(mut file) = file else { return Ok(Self { path: path.into(), lock: None }) };
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => OpenError::Locked(path.into()),
            TryLockError::Error(cause) => at(&marker)(cause),
        })?;
        let mut found = Vec::new();
        (&file).take(20).read_to_end(&mut found).map_err(at(&marker))?;
        match String::from_utf8_lossy(&found).trim() {
            FORMAT => {}
            // If this fails, the next start tries again.
            "" => _ = writeln!(file, "{FORMAT}").and_then(|()| file.sync_all()),
            found => return Err(OpenError::Format { path: path.into(), found: found.into() }),
        }
        Ok(Self { path: path.into(), lock: Some(file) })
    }

    pub(in crate::store) fn exists(&self) -> bool {
        self.lock.is_some()
    }

    pub(crate) fn purge_log(&self) -> PathBuf {
        self.path.join("purges.log")
    }

    pub(crate) fn clock_lead(&self) -> PathBuf {
        self.path.join("clock-lead")
    }

    pub(crate) fn vm_states(&self) -> PathBuf {
        self.path.join("vm")
    }

    /// Opens the files of the object store, which together keep within `budget`.
    pub(in crate::store) fn objects(
        &self,
        budget: ByteSize,
    ) -> Result<(Blobs, Catalog), OpenError> {
        let data = self.path.join("objects.data");
        let catalog = self.path.join("objects.redb");
        let capacity = budget.bytes() - CATALOG_RESERVE.min(budget.bytes() / 16);
        let blobs = open_private(&data).and_then(|file| Blobs::new(file, capacity));
        Ok((blobs.map_err(at(&data))?, Catalog::open(&catalog).map_err(at(&catalog))?))
    }
}

impl Drop for DataDir {
    /// Closing the file is not enough: a child process shares it from its fork to its exec, and
    /// would hold the lock that long.
    fn drop(&mut self) {
        _ = self.lock.as_ref().map(File::unlock);
    }
}

fn open_private(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

fn at(path: &Path) -> impl Fn(io::Error) -> OpenError {
    move |cause| OpenError::Io { path: path.into(), cause }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_closed_folder_opens_again_while_a_child_process_shares_its_lock_file() {
        let dir = tempfile::tempdir().unwrap();
        let folder = DataDir::open(dir.path()).unwrap();
        let _inherited = folder.lock.as_ref().unwrap().try_clone().unwrap();
        assert!(matches!(DataDir::open(dir.path()), Err(OpenError::Locked(_))));
        drop(folder);
        assert!(DataDir::open(dir.path()).is_ok());
    }
}
