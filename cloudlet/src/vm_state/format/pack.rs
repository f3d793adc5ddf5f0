//! A pack: a file of frames, then a sealed table of them, and last that table's length.

use std::{fs::File, io, os::unix::fs::FileExt};

use bytes::Bytes;
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use super::{ChunkId, Frame, files};

/// A pack is closed once its frames take this much, or are this many.
const PACK_BYTES: usize = 2 << 20;
const PACK_FRAMES: usize = 64;

const MAX_TABLE: u64 = 64 << 20;

#[derive(Message)]
struct Table {
    #[prost(message, repeated, tag = "1")]
    frames: Vec<FrameInfo>,
}

/// One frame of a pack.
#[derive(Clone, Message)]
pub(in crate::vm_state) struct FrameInfo {
    #[prost(uint32, tag = "1")]
    pub(in crate::vm_state) offset: u32,
    #[prost(uint32, tag = "2")]
    pub(in crate::vm_state) len: u32,
    /// XXH3-64 of the frame.
    #[prost(fixed64, tag = "3")]
    checksum: u64,
    /// The ids of its chunks, one after another.
    #[prost(bytes = "vec", tag = "4")]
    pub(in crate::vm_state) ids: Vec<u8>,
}

pub(in crate::vm_state) fn is_full(frames: &[Frame]) -> bool {
    frames.len() >= PACK_FRAMES || frames.iter().map(|f| f.bytes.len()).sum::<usize>() >= PACK_BYTES
}

/// The file's bytes, and its table.
pub(in crate::vm_state) fn encode(frames: &[Frame]) -> (Vec<u8>, Vec<FrameInfo>) {
    let mut file = Vec::new();
    let mut table = Table::default();
    for Frame { bytes, ids } in frames {
        let offset = file.len() as u32;
        let len = bytes.len() as u32;
        let checksum = xxh3_64(bytes);
        table.frames.push(FrameInfo {
            offset,
            len,
            checksum,
            ids: ChunkId::join(ids.iter().copied()),
        });
        file.extend_from_slice(bytes);
    }
    let sealed = files::seal(&table);
    file.extend_from_slice(&sealed);
    file.extend((sealed.len() as u32).to_le_bytes());
    (file, table.frames)
}

pub(in crate::vm_state) fn read_table(file: &File) -> io::Result<Vec<FrameInfo>> {
    let damaged = || io::Error::new(io::ErrorKind::InvalidData, "the pack is cut or damaged");
    let end = file.metadata()?.len().checked_sub(4).ok_or_else(damaged)?;
    let mut len = [0; 4];
    file.read_exact_at(&mut len, end)?;
    let len = u64::from(u32::from_le_bytes(len));
    let start = end.checked_sub(len).filter(|_| len <= MAX_TABLE).ok_or_else(damaged)?;
    let mut sealed = vec![0; len as usize];
    file.read_exact_at(&mut sealed, start)?;
    let is_within = |frame: &FrameInfo| u64::from(frame.offset) + u64::from(frame.len) <= start;
    let table = files::unseal::<Table>(&sealed).filter(|table| table.frames.iter().all(is_within));
    table.map(|table| table.frames).ok_or_else(damaged)
}

impl FrameInfo {
    pub(in crate::vm_state) fn without_ids(&self) -> Self {
        Self { ids: Vec::new(), ..*self }
    }

    /// The frame's bytes. Fails with `InvalidData` if they are not the ones that were written.
    pub(in crate::vm_state) fn read(&self, file: &File) -> io::Result<Bytes> {
        let mut bytes = vec![0; self.len as usize];
        file.read_exact_at(&mut bytes, self.offset.into())?;
        if xxh3_64(&bytes) != self.checksum {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "a frame fails its checksum"));
        }
        Ok(bytes.into())
    }
}
