//! The device cache's files. Whatever cannot be read or written is a miss.
//!
//! A copy is one file, named by its key: a BLAKE3 hash of the rest, then its [`PurgeKeys`] and its
//! [`Head`] as protobuf messages with their lengths, then its body. A doubted copy's name ends in
//! `.doubted`. Another format would get a folder of another name.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, Read},
    path::{Path, PathBuf},
    time::Duration,
};

use bytes::{Buf, Bytes};
use cloudlet_proto::{decode_headers, encode_headers, v1::Header};
use prost::Message;

use super::{
    copy::CachedReply,
    key::{Key, Variant},
    purge::PurgeKeys,
};
use crate::Error;

const FORMAT: &str = "cloudlet-1";
const DOUBTED: &str = "doubted";
const BLOCK: u64 = 4096;

pub(super) struct Folder {
    path: PathBuf,
    lock: File,
}

/// What is known of a copy without reading its head or body.
pub(super) struct Listed {
    pub(super) key: Key,
    pub(super) purge_keys: PurgeKeys,
    pub(super) size: u64,
    pub(super) is_doubted: bool,
}

#[derive(prost::Message)]
struct Head {
    #[prost(message, repeated, tag = "1")]
    headers: Vec<Header>,
    #[prost(bytes = "vec", tag = "2")]
    variant: Vec<u8>,
    #[prost(uint64, tag = "3")]
    asked_millis: u64,
}

impl Folder {
    pub(super) fn open(within: &Path) -> Result<Self, Error> {
        let failed = |cause: &dyn ToString| {
            Error::Storage(format!("{}: {}", within.display(), cause.to_string()))
        };
        if within.as_os_str().is_empty() {
            return Err(Error::Storage("\"\": its name is empty".into()));
        }
        let path = within.join(FORMAT);
        let mut builder = DirBuilder::new();
        // Replies may be private.
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        let lock =
            builder.recursive(true).create(&path).and_then(|()| File::create(path.join("lock")));
        let lock = lock.map_err(|cause| failed(&cause))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => Err(failed(&"another client has it open")),
            // Not every system has locks.
            Ok(()) | Err(TryLockError::Error(_)) => Ok(Self { path, lock }),
        }
    }

    pub(super) fn space_for(size: u64) -> u64 {
        size.next_multiple_of(BLOCK)
    }

    /// The copies, oldest first. Those whose purge keys are damaged are deleted.
    pub(super) fn list(&self) -> Vec<Listed> {
        let read = |path: PathBuf| {
            let key = key_of(&path)?;
            let is_doubted = path.extension().is_some_and(|extension| extension == DOUBTED);
            let Ok((purge_keys, metadata)) = read_purge_keys(&path) else {
                return fs::remove_file(path).ok().and(None);
            };
            Some((
                metadata.modified().ok(),
                Listed { key, purge_keys, size: metadata.len(), is_doubted },
            ))
        };
        let files = fs::read_dir(&self.path).into_iter().flatten().flatten();
        let mut found: Vec<_> = files.filter_map(|file| read(file.path())).collect();
        found.sort_by_key(|(written, _)| *written);
        found.into_iter().map(|(_, found)| found).collect()
    }

    pub(super) fn encode(purge_keys: &PurgeKeys, copy: &CachedReply) -> Vec<u8> {
        let head = Head {
            headers: encode_headers(&copy.headers),
            variant: copy.variant.0.as_bytes().into(),
            asked_millis: copy.asked.as_millis() as u64,
        };
        let purge_keys = purge_keys.encode_length_delimited_to_vec();
        let head = head.encode_length_delimited_to_vec();
        let hash =
            blake3::Hasher::new().update(&purge_keys).update(&head).update(&copy.body).finalize();
        [hash.as_bytes(), &purge_keys[..], &head, &copy.body].concat()
    }

    pub(super) fn read(&self, key: Key, is_doubted: bool) -> Option<CachedReply> {
        let mut rest = Bytes::from(fs::read(self.file(key, is_doubted)).ok()?);
        let (hash, hashed) = rest.split_at_checked(blake3::OUT_LEN)?;
        if blake3::hash(hashed) != *hash {
            return None;
        }
        rest.advance(blake3::OUT_LEN);
        PurgeKeys::decode_length_delimited(&mut rest).ok()?;
        let head = Head::decode_length_delimited(&mut rest).ok()?;
        Some(CachedReply {
            headers: decode_headers(head.headers).ok()?,
            body: rest,
            variant: Variant(blake3::Hash::from_slice(&head.variant).ok()?),
            asked: Duration::from_millis(head.asked_millis),
        })
    }

    /// False if that failed. A write that a crash cuts short fails its hash.
    pub(super) fn write(&self, key: Key, file: &[u8]) -> bool {
        fs::write(self.file(key, false), file).inspect_err(|_| self.remove(key, false)).is_ok()
    }

    pub(super) fn remove(&self, key: Key, is_doubted: bool) {
        _ = fs::remove_file(self.file(key, is_doubted));
    }

    /// Removes every copy's file, also one that an earlier removal has left. A failure does not stop it.
    pub(super) fn clear(&self) -> Result<(), Error> {
        let remove = |path: PathBuf| key_of(&path).map_or(Ok(()), |_| fs::remove_file(path));
        let outcomes: Vec<_> = match fs::read_dir(&self.path) {
            Ok(files) => files.map(|file| remove(file?.path())).collect(),
            Err(cause) => vec![Err(cause)],
        };
        // A phone that is short of space deletes an app's cache files by itself.
        let mut causes = outcomes.into_iter().filter_map(Result::err);
        causes.find(|cause| cause.kind() != io::ErrorKind::NotFound).map_or(Ok(()), |cause| {
            Err(Error::Storage(format!("{}: cannot remove a copy: {cause}", self.path.display())))
        })
    }

    pub(super) fn doubt(&self, key: Key) {
        if fs::rename(self.file(key, false), self.file(key, true)).is_err() {
            self.remove(key, false);
        }
    }

    /// Empty if it is missing or damaged, which makes the next report a reset.
    pub(super) fn cursor(&self) -> Bytes {
        let file = fs::read(self.path.join("cursor")).unwrap_or_default();
        let whole = file
            .split_at_checked(blake3::OUT_LEN)
            .filter(|&(hash, cursor)| blake3::hash(cursor) == *hash);
        whole.map(|(_, cursor)| Bytes::copy_from_slice(cursor)).unwrap_or_default()
    }

    pub(super) fn set_cursor(&self, cursor: &[u8]) {
        _ = fs::write(self.path.join("cursor"), [blake3::hash(cursor).as_bytes(), cursor].concat());
    }

    fn file(&self, key: Key, is_doubted: bool) -> PathBuf {
        self.path.join(key.0.to_hex().as_str()).with_extension(if is_doubted {
            DOUBTED
        } else {
            ""
        })
    }
}

impl Drop for Folder {
    /// Closing the file is not enough: a child process shares it from its fork to its exec, and
    /// would hold the lock that long.
    fn drop(&mut self) {
        _ = self.lock.unlock();
    }
}

/// `None` for a file that is no copy.
fn key_of(path: &Path) -> Option<Key> {
    blake3::Hash::from_hex(path.file_stem()?.as_encoded_bytes()).ok().map(Key)
}

fn read_purge_keys(path: &Path) -> io::Result<(PurgeKeys, fs::Metadata)> {
    let file = File::open(path)?;
    let mut start = Vec::new();
    (&file).take(BLOCK).read_to_end(&mut start)?;
    let purge_keys =
        PurgeKeys::decode_length_delimited(start.get(blake3::OUT_LEN..).unwrap_or_default())?;
    Ok((purge_keys, file.metadata()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_closed_folder_opens_again_while_a_child_process_shares_its_lock_file() {
        let dir = tempfile::tempdir().unwrap();
        let folder = Folder::open(dir.path()).unwrap();
        let _inherited = folder.lock.try_clone().unwrap();
        assert!(Folder::open(dir.path()).is_err());
        drop(folder);
        assert!(Folder::open(dir.path()).is_ok());
    }
}
