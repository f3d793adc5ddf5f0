//! The state that an export's patches are coded against.

use bytes::Bytes;

use super::{folder::Folder, similar::Similar};
use crate::vm_state::{
    Fault, StateName,
    error::Result,
    format::{Batch, ChunkId, Manifest, Published},
};

pub(super) struct Parent {
    pub(super) published: Published,
    pub(super) manifest: Manifest,
    /// Numbers chunks by their place in the manifest.
    similar: Similar,
}

impl Parent {
    pub(super) fn load(folder: &Folder, name: &StateName) -> Result<Self> {
        let (published, manifest) = folder.state(name, u32::MAX)?;
        let mut similar = Similar::default();
        let placed = manifest
            .chunks
            .iter()
            .zip(0..)
            .map(|(chunk, at)| Some((folder.place_of(&chunk.id)?, at)));
        let lacking = || Fault::Damaged.because(format_args!("the folder lacks a pack of {name}"));
        let mut placed: Vec<((u32, u16), u32)> =
            placed.collect::<Option<_>>().ok_or_else(lacking)?;
        placed.sort_unstable();
        for of_frame in placed.chunk_by(|a, b| a.0.0 == b.0.0) {
            if similar.is_full() {
                break;
            }
            let chunks = folder.unpack(of_frame[0].0.0)?.0;
            for &((_, place), number) in of_frame {
                similar.add(chunks.get(usize::from(place)).ok_or_else(lacking)?, number);
            }
        }
        Ok(Self { published, manifest, similar })
    }

    /// Its chunks that are most like those of `batch`.
    pub(super) fn bases_for(
        &self,
        folder: &Folder,
        batch: &Batch,
    ) -> Result<Vec<(ChunkId, Bytes)>> {
        let like = batch.chunks().filter_map(|chunk| self.similar.find(chunk));
        folder.chunks(self.manifest.ids(like.map(|number| number as usize)))
    }
}
