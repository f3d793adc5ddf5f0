//! The forms that a state takes, on disk and on the wire. Nothing here trusts its input.

mod codec;
mod cursor;
mod cut;
mod frame;
mod index;
mod ingest;
mod manifest;
mod name;
pub(super) mod pack;
mod published;
mod qemu;
mod window;
mod working_set;

pub use self::{
    cut::Cutting,
    name::{FileInfo, StateName},
    window::Part,
    working_set::{Recorder, WorkingSet},
};
pub(super) use self::{
    frame::{Batch, Frame, Patch, SMALL_FRAME, Unpacked},
    index::Index,
    ingest::{Ingest, Sink},
    manifest::{Chunk, ChunkId, Layout, MAX_FILES, Manifest},
    published::{
        FrameAt, Locations, MAX_CHAIN, MAX_FRAMES, MAX_PUBLISHED, PackName, Published, Span,
    },
    qemu::is_stream,
    window::{Window, Windows},
};
pub(super) use crate::files;

pub(super) const PAGE: usize = 4096;

pub(super) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
