//! Adds a state to a folder that any web server with ranges can serve. Every call blocks.
//!
//! The folder has each chunk once, in `packs/`. A state with a parent also has its new frames in
//! `patches/`, coded against the parent's chunks, for the sites that have those. Its own file in
//! `states/` is written last, so a state is there whole or not at all.

mod folder;
mod similar;

use std::{
    collections::BTreeSet,
    io::{self, Read},
    path::Path,
};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use serde::Serialize;

use self::{folder::Folder, similar::Similar};
use super::{
    Cutting, Fault, StateName,
    error::Result,
    format::{Batch, ChunkId, FrameAt, Ingest, Locations, MAX_CHAIN, Manifest, Published, Span},
};
use crate::Clock;

/// The patches of one state are held in memory, and end at this.
const MAX_PATCHES: usize = 128 << 20;

/// A state on its way into a folder.
pub struct Export {
    name: StateName,
    ingest: Ingest,
    packer: Packer,
}

/// What an export has done.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Exported {
    /// The length of the state's files together.
    pub bytes: u64,
    /// What the folder has grown by.
    pub added_bytes: u64,
}

struct Parent {
    published: Published,
    manifest: Manifest,
    /// Numbers chunks by their place in the manifest.
    similar: Similar,
}

struct Packer {
    folder: Folder,
    parent: Option<Parent>,
    batch: Batch,
    batched: HashSet<ChunkId>,
    patches: Vec<u8>,
    patch_of: HashMap<u32, Span>,
}

impl Export {
    /// Starts to add the state `name` to `folder`, which must have its `parent`.
    pub fn begin(folder: &Path, name: StateName, parent: Option<&StateName>) -> Result<Self> {
        let folder = Folder::open(folder)?;
        // Nothing is written beside a file of that name which this version cannot read.
        folder.published(&name)?;
        let parent = parent.map(|name| Parent::load(&folder, name)).transpose()?;

        let packer = Packer {
            folder,
            parent,
            batch: Batch::default(),
            batched: HashSet::default(),
            patches: Vec::new(),
            patch_of: HashMap::default(),
        };
        Ok(Self { name, ingest: Ingest::default(), packer })
    }

    /// Adds a file, whose `size` helps to choose how it is cut.
    pub fn add_file(
        &mut self,
        name: &str,
        size: Option<u64>,
        cutting: Cutting,
        mut file: impl Read,
    ) -> Result<()> {
        self.ingest.begin_file(name, size, cutting)?;
        let mut buffer = vec![0; 1 << 20];
        loop {
            match file.read(&mut buffer) {
                Ok(0) => break,
                Ok(count) => self
                    .ingest
                    .feed(&buffer[..count], |id, bytes: &_| self.packer.take(id, bytes))?,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(Fault::Unavailable.because(error).at(name)),
            }
        }
        self.ingest
            .end_file(|id, bytes: &_| self.packer.take(id, bytes))
            .map(drop)
            .map_err(|e| e.at(name))
    }

    /// Publishes the state. If the folder has the very same under that name, it does nothing.
    pub fn finish(self) -> Result<Exported> {
        let Self { name, ingest, mut packer } = self;
        let now = Clock::wall();
        let (manifest, files) = ingest.finish()?;
        let id = manifest.id().to_vec();
        let bytes = manifest.files.iter().map(|file| file.size).sum();
        packer.batch.take().map_or(Ok(()), |rest| packer.seal(&rest))?;
        packer.folder.close_pack()?;
        // A state must not be published on top of a frame that has gone bad.
        let places = manifest.chunks.iter().filter_map(|chunk| packer.folder.place_of(&chunk.id));
        for frame in places.map(|(frame, _)| frame).collect::<BTreeSet<_>>() {
            packer.folder.read(frame)?;
        }
        match packer.folder.published(&name)? {
            Some(same)
                if same.id == id && packer.folder.has_packs_of(&same, manifest.chunks.len()) => {}
            Some(other) if other.id != id => {
                return Err(Fault::Exists.because(format_args!(
                    "the folder has another state {name}, and states do not change"
                )));
            }
            _ => {
                let parent = packer.parent.as_ref();
                let base = parent.filter(|parent| parent.published.chain < MAX_CHAIN);
                let published = Published {
                    name: name.to_string(),
                    files,
                    id,
                    parent: parent.map(|parent| parent.published.name.clone()).unwrap_or_default(),
                    parent_id: parent.map(|parent| parent.published.id.clone()).unwrap_or_default(),
                    chain: base.map_or(0, |base| base.published.chain + 1),
                    manifest: manifest.encode(base.map(|base| &base.manifest)).into(),
                    locations: packer.locate(&manifest).encode(),
                    created_millis: now.as_millis(),
                };
                if !packer.patches.is_empty() {
                    packer.folder.write(&published.patches_path(), &packer.patches)?;
                }
                packer.folder.write(&Published::path(&name), &published.to_file())?;
            }
        }
        Ok(Exported { bytes, added_bytes: packer.folder.written })
    }
}

impl Parent {
    fn load(folder: &Folder, name: &StateName) -> Result<Self> {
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
}

impl Packer {
    fn take(&mut self, id: ChunkId, bytes: &[u8]) -> Result<()> {
        let is_new = self.folder.place_of(&id).is_none() && self.batched.insert(id);
        is_new.then(|| self.batch.add(id, bytes)).flatten().map_or(Ok(()), |full| self.seal(&full))
    }

    fn seal(&mut self, batch: &Batch) -> Result<()> {
        let frame = batch.seal(Batch::TIGHT);
        let bases = self.bases_for(batch)?;
        let patch = (!bases.is_empty()).then(|| batch.seal_against(&bases));
        // A patch costs a node more work, and the folder more space, so it must save a tenth.
        let patch = patch.filter(|patch| patch.len() * 10 < frame.bytes.len() * 9);
        let number = self.folder.add(frame)?;
        if let Some(patch) = patch {
            self.patch_of
                .insert(number, Span { offset: self.patches.len() as u64, len: patch.len() });
            self.patches.extend_from_slice(&patch);
        }
        self.batched.clear();
        Ok(())
    }

    fn bases_for(&self, batch: &Batch) -> Result<Vec<(ChunkId, Bytes)>> {
        let Some(parent) = self.parent.as_ref().filter(|_| self.patches.len() < MAX_PATCHES) else {
            return Ok(Vec::new());
        };
        let like = batch.chunks().filter_map(|chunk| parent.similar.find(chunk));
        let ids = like.map(|number| parent.manifest.chunks[number as usize].id);
        let mut placed: Vec<_> =
            ids.filter_map(|id| Some((self.folder.place_of(&id)?, id))).collect();
        placed.sort_unstable_by_key(|&(place, _)| place);
        placed.dedup();
        let mut bases = Vec::new();
        for of_frame in placed.chunk_by(|a, b| a.0.0 == b.0.0) {
            let chunks = self.folder.unpack(of_frame[0].0.0)?.0;
            let copy = |&((_, at), id): &((u32, u16), ChunkId)| {
                Some((id, Bytes::copy_from_slice(chunks.get(usize::from(at))?)))
            };
            bases.extend(of_frame.iter().filter_map(copy));
        }
        Ok(bases)
    }

    fn locate(&self, manifest: &Manifest) -> Locations {
        let mut locations = Locations::default();
        let mut listed = HashMap::default();
        for (number, _) in
            manifest.chunks.iter().filter_map(|chunk| self.folder.place_of(&chunk.id))
        {
            let at = *listed.entry(number).or_insert_with(|| {
                let (pack, frame) = self.folder.frame(number);
                let span = Span { offset: frame.offset.into(), len: frame.len as usize };
                let patch = self.patch_of.get(&number).copied().unwrap_or_default();
                locations.frames.push(FrameAt { pack: *pack, span, patch });
                locations.frames.len() as u32 - 1
            });
            locations.of_chunks.push(at);
        }
        locations
    }
}
