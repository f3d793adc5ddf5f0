//! Writes files whole or not at all, and seals messages against damage. Every call blocks.

use std::{
    fs::{self, DirBuilder, File},
    io::{self, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use crate::machine::sync_file;

/// The message, followed by its XXH3-64.
pub(crate) fn seal(message: &impl Message) -> Vec<u8> {
    let mut bytes = message.encode_to_vec();
    bytes.extend(xxh3_64(&bytes).to_le_bytes());
    bytes
}

pub(crate) fn unseal<M: Message + Default>(sealed: &[u8]) -> Option<M> {
    let (bytes, checksum) = sealed.split_last_chunk()?;
    (xxh3_64(bytes) == u64::from_le_bytes(*checksum)).then(|| M::decode(bytes).ok())?
}

/// Puts `bytes` at `path`, so that a power cut leaves the old file or the new one if `durably`.
pub(crate) fn replace(path: &Path, bytes: &[u8], durably: bool) -> io::Result<()> {
    let draft = path.with_file_name(format!(".{:016x}.draft", rand::random::<u64>()));
    let write = || {
        let mut file = match File::create_new(&draft) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                path.parent().map_or(Ok(()), make_folder)?;
                File::create_new(&draft)?
            }
            file => file?,
        };
        file.write_all(bytes)?;
        if durably {
            sync_file(&file)?;
        }
        fs::rename(&draft, path)
    };
    write().inspect_err(|_| _ = fs::remove_file(&draft))?;
    path.parent().filter(|_| durably).map_or(Ok(()), sync_folder)
}

/// Makes a folder for the node's user alone, and those above it, so that they outlast a power cut.
fn make_folder(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    folder.ancestors().skip(1).take(2).try_for_each(sync_folder)
}

pub(crate) fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

/// The files in `folder`, if there is one. Drafts that a crash has left are deleted.
pub(crate) fn list(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(paths),
        entries => entries?,
    };
    for entry in entries {
        let entry = entry?;
        match entry.file_name().to_str() {
            Some(name) if name.starts_with('.') && name.ends_with(".draft") => {
                _ = fs::remove_file(entry.path())
            }
            _ => paths.push(entry.path()),
        }
    }
    paths.sort();
    Ok(paths)
}
