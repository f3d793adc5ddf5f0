//! A state as a web folder has it: the file `states/NAME`, and where that says its chunks are.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;

use super::{
    ChunkId,
    codec::{Reader, Writer, decompressing},
    files, hex,
    manifest::MAX_CHUNKS,
    name::check_file_name,
};
use crate::vm_state::{Fault, StateName, error::Result};

const MAGIC: &[u8] = b"cloudlet state 1\n";

pub(in crate::vm_state) const MAX_PUBLISHED: usize = 256 << 20;

/// The most ancestors that are needed to read a manifest.
pub(in crate::vm_state) const MAX_CHAIN: u32 = 32;

/// No frame or patch is longer.
const MAX_SPAN: usize = 1 << 20;
pub(in crate::vm_state) const MAX_FRAMES: usize = 1 << 20;

#[derive(Clone, Message)]
pub(in crate::vm_state) struct Published {
    #[prost(string, tag = "1")]
    pub(in crate::vm_state) name: String,
    #[prost(string, repeated, tag = "2")]
    pub(in crate::vm_state) files: Vec<String>,
    #[prost(bytes = "vec", tag = "3")]
    pub(in crate::vm_state) id: Vec<u8>,
    /// Empty without a parent.
    #[prost(string, tag = "4")]
    pub(in crate::vm_state) parent: String,
    #[prost(bytes = "vec", tag = "5")]
    pub(in crate::vm_state) parent_id: Vec<u8>,
    /// How many ancestors the manifest needs. Unless that is 0, it is relative to the parent's.
    #[prost(uint32, tag = "6")]
    pub(in crate::vm_state) chain: u32,
    #[prost(bytes = "bytes", tag = "7")]
    pub(in crate::vm_state) manifest: Bytes,
    #[prost(bytes = "bytes", tag = "8")]
    pub(in crate::vm_state) locations: Bytes,
    #[prost(uint64, tag = "9")]
    pub(in crate::vm_state) created_millis: u64,
    /// The record of a start, or empty. `locations` has its chunks in frames of their own, in order.
    #[prost(bytes = "bytes", tag = "10")]
    pub(in crate::vm_state) working_set: Bytes,
}

impl Published {
    pub(in crate::vm_state) fn path(name: &StateName) -> String {
        format!("states/{name}")
    }

    pub(in crate::vm_state) fn patches_path(&self) -> String {
        format!(
            "patches/{}",
            hex(ChunkId::of(&[self.name.as_bytes(), &self.id].concat()).0.as_ref())
        )
    }

    pub(in crate::vm_state) fn to_file(&self) -> Vec<u8> {
        [MAGIC, &files::seal(self)].concat()
    }

    pub(in crate::vm_state) fn from_file(bytes: &[u8], name: &StateName) -> Result<Self> {
        let damaged = |why| Fault::Damaged.because(why).at(Self::path(name));
        let sealed = bytes.strip_prefix(MAGIC);
        let sealed =
            sealed.ok_or_else(|| damaged("this is no state file, or one of a later version"))?;
        let published: Self =
            files::unseal(sealed).ok_or_else(|| damaged("the manifest is cut or damaged"))?;
        let has_sound_names = published.files.len() <= super::MAX_FILES
            && (published.parent.is_empty() || published.parent.parse::<StateName>().is_ok())
            && (published.files.iter().enumerate())
                .all(|(at, file)| check_file_name(file, &published.files[..at]).is_ok());
        match () {
            () if published.name != name.as_str() => {
                Err(damaged("the file is that of another state"))
            }
            () if !has_sound_names => Err(damaged("the manifest has a name that is not allowed")),
            () if published.chain > MAX_CHAIN => {
                Err(damaged("the manifest needs over 32 ancestors"))
            }
            () => Ok(published),
        }
    }
}

/// The hash of a pack, which is its name in `packs/`.
pub(in crate::vm_state) type PackName = [u8; 16];

/// Bytes of a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(in crate::vm_state) struct Span {
    pub(in crate::vm_state) offset: u64,
    pub(in crate::vm_state) len: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::vm_state) struct FrameAt {
    pub(in crate::vm_state) pack: PackName,
    pub(in crate::vm_state) span: Span,
    /// The same chunks, coded against the parent's, in the state's file of patches. May be empty.
    pub(in crate::vm_state) patch: Span,
}

impl FrameAt {
    pub(in crate::vm_state) fn path(pack: &PackName) -> String {
        format!("packs/{}", hex(pack))
    }
}

#[derive(Debug, Default, PartialEq)]
pub(in crate::vm_state) struct Locations {
    pub(in crate::vm_state) frames: Vec<FrameAt>,
    /// For each chunk of the manifest, its place in `frames`.
    pub(in crate::vm_state) of_chunks: Vec<u32>,
}

impl Locations {
    /// The frames of these chunks, which are given with their places in the manifest. Each frame
    /// comes once, with those that it has.
    pub(in crate::vm_state) fn frames_of(
        &self,
        chunks: impl Iterator<Item = (ChunkId, usize)>,
    ) -> Vec<(FrameAt, Vec<ChunkId>)> {
        let mut by_frame = BTreeMap::<u32, Vec<ChunkId>>::new();
        chunks.for_each(|(id, place)| by_frame.entry(self.of_chunks[place]).or_default().push(id));
        by_frame.into_iter().map(|(number, ids)| (self.frames[number as usize], ids)).collect()
    }

    pub(in crate::vm_state) fn encode(&self) -> Bytes {
        let mut out = Writer::default();
        out.number(self.frames.len());
        for FrameAt { pack, span, patch } in &self.frames {
            out.bytes(pack);
            for Span { offset, len } in [span, patch] {
                out.number(*offset);
                out.number(*len);
            }
        }
        for stretch in self.of_chunks.chunk_by(u32::eq) {
            out.number(stretch[0]);
            out.number(stretch.len());
        }
        out.compressed(9).into()
    }

    /// `None` unless `bytes` place exactly `chunks` chunks.
    pub(in crate::vm_state) fn decode(bytes: &[u8], chunks: usize) -> Option<Self> {
        let mut input = decompressing(bytes, (MAX_FRAMES * 48 + MAX_CHUNKS * 4) as u64)?;
        let span = |input: &mut Reader<_>| {
            Some(Span { offset: input.up_to(1 << 40)? as u64, len: input.up_to(MAX_SPAN)? })
        };
        let frames = input.list(MAX_FRAMES, |input| {
            Some(FrameAt {
                pack: input.array()?,
                span: span(input).filter(|s| s.len > 0)?,
                patch: span(input)?,
            })
        })?;
        let mut of_chunks = Vec::with_capacity(chunks);
        while !input.is_at_end()? {
            let frame = input.up_to(frames.len().checked_sub(1)?)? as u32;
            of_chunks.resize(of_chunks.len() + input.up_to(chunks - of_chunks.len())?, frame);
        }
        (of_chunks.len() == chunks).then_some(Self { frames, of_chunks })
    }
}
