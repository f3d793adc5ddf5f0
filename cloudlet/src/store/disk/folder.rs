//! The data folder: its lock, its format version and the names of its files.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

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

/// A data folder that this process has locked, until the value is dropped.
#[derive(Debug)]
pub struct DataDir {
    path: PathBuf,
    _lock: File,
}

impl DataDir {
    /// Creates the folder if need be, locks it and checks its format.
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(at(path))?;
        let marker = path.join("FORMAT");
        let mut file = open_private(&marker).map_err(at(&marker))?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => OpenError::Locked(path.into()),
            TryLockError::Error(cause) => at(&marker)(cause),
        })?;
        let found = fs::read(&marker).map_err(at(&marker))?;
        match String::from_utf8_lossy(&found).trim() {
            FORMAT => {}
            "" => writeln!(file, "{FORMAT}").and_then(|()| file.sync_all()).map_err(at(&marker))?,
            found => {
                let found = found.chars().take(20).collect();
                return Err(OpenError::Format { path: path.into(), found });
            }
        }
        Ok(Self { path: path.into(), _lock: file })
    }

    pub(crate) fn purge_log(&self) -> PathBuf {
        self.path.join("purges.log")
    }

    pub(crate) fn vm_states(&self) -> PathBuf {
        self.path.join("vm")
    }

    /// Opens the files of the object store, which together keep within `budget`.
    pub(in crate::store) fn objects(
        &self,
        budget: ByteSize,
    ) -> Result<(Blobs, Catalog), OpenError> {
        let (data, catalog) = (self.path.join("objects.data"), self.path.join("objects.redb"));
        let capacity = budget.bytes() - CATALOG_RESERVE.min(budget.bytes() / 16);
        let blobs = open_private(&data).and_then(|file| Blobs::new(file, capacity));
        Ok((blobs.map_err(at(&data))?, Catalog::open(&catalog).map_err(at(&catalog))?))
    }
}

fn open_private(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

fn at(path: &Path) -> impl Fn(io::Error) -> OpenError {
    move |cause| OpenError::Io { path: path.into(), cause }
}
