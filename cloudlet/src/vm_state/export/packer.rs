//! Puts the chunks of an export into frames and patches, and says where each has gone.

use std::collections::BTreeSet;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};

use super::{folder::Folder, parent::Parent};
use crate::vm_state::{
    Fault,
    error::Result,
    format::{
        Batch, ChunkId, FrameAt, Locations, MAX_FRAMES, Manifest, PAGE, Published, Sink, Span,
    },
};

/// The patches of one state are held in memory, and end at this.
const MAX_PATCHES: usize = 128 << 20;

/// So are the chunks of its working set. Any more are stored twice.
const MAX_HELD: usize = 256 << 20;

pub(super) struct Packer {
    pub(super) folder: Folder,
    pub(super) parent: Option<Parent>,
    /// The file is not read here and there, so its frames may be large.
    is_read_in_order: bool,
    /// The pages of the file that are in the working set.
    first_pages: HashSet<u64>,
    /// The chunks in such pages, which wait to be stored together.
    held: HashMap<ChunkId, Bytes>,
    held_bytes: usize,
    batch: Batch,
    batched: HashSet<ChunkId>,
    /// The frames from this number on are this export's.
    first_new_frame: u32,
    patches: Vec<u8>,
    patch_of: HashMap<u32, Span>,
}

impl Sink for Packer {
    fn take(&mut self, id: ChunkId, bytes: &[u8], end: u64) -> Result<()> {
        let mut pages = (end - bytes.len() as u64) / PAGE as u64..end.div_ceil(PAGE as u64);
        if self.held.contains_key(&id)
            || self.batched.contains(&id)
            || self.folder.place_of(&id).is_some()
        {
            Ok(())
        } else if self.held_bytes < MAX_HELD && pages.any(|page| self.first_pages.contains(&page)) {
            self.held_bytes += bytes.len();
            self.held.insert(id, Bytes::copy_from_slice(bytes));
            Ok(())
        } else {
            self.add(id, bytes)
        }
    }
}

impl Packer {
    pub(super) fn new(folder: Folder, parent: Option<Parent>) -> Self {
        Self {
            first_new_frame: folder.frame_count(),
            folder,
            parent,
            is_read_in_order: false,
            first_pages: HashSet::default(),
            held: HashMap::default(),
            held_bytes: 0,
            batch: Batch::default(),
            batched: HashSet::default(),
            patches: Vec::new(),
            patch_of: HashMap::default(),
        }
    }

    pub(super) fn begin_file(
        &mut self,
        is_read_in_order: bool,
        first_pages: HashSet<u64>,
    ) -> Result<()> {
        self.flush()?;
        self.is_read_in_order = is_read_in_order;
        self.first_pages = first_pages;
        Ok(())
    }

    /// Writes what is left, and then the chunks of the `working_set` in packs of their own, in order.
    pub(super) fn finish(&mut self, working_set: impl Iterator<Item = ChunkId>) -> Result<()> {
        self.close_pack()?;
        self.is_read_in_order = false;
        let working_set: Vec<_> = working_set.collect();
        for some in working_set.chunks(4096) {
            let stored = some.iter().copied().filter(|id| !self.held.contains_key(id));
            let mut stored = HashMap::from_iter(self.folder.chunks(stored)?);
            for id in some {
                let bytes = self.held.remove(id).or_else(|| stored.remove(id));
                self.add(
                    *id,
                    &bytes.ok_or_else(|| Fault::Damaged.because("the folder lacks a pack"))?,
                )?;
            }
        }
        // These were taken for the working set's, because their file is like one of its files.
        let mut others: Vec<_> = self.held.drain().collect();
        others.sort_unstable_by_key(|(id, _)| id.0);
        others.into_iter().try_for_each(|(id, bytes)| self.add(id, &bytes))?;
        self.close_pack()
    }

    /// A state must not be published on top of a frame that has gone bad.
    pub(super) fn check_frames_of(&self, manifest: &Manifest) -> Result<()> {
        let places = manifest.chunks.iter().filter_map(|chunk| self.folder.place_of(&chunk.id));
        let frames: BTreeSet<_> = places.map(|(frame, _)| frame).collect();
        frames.into_iter().try_for_each(|frame| self.folder.read(frame).map(drop))
    }

    /// Writes the patches, and says where the chunks of a state are. If it was exported `earlier`,
    /// those that are not in a new frame stay where they were, with their patches.
    pub(super) fn locate(
        &mut self,
        state: &Published,
        manifest: &Manifest,
        earlier: &Locations,
    ) -> Result<Locations> {
        let patches_start = self.write_patches(state, earlier)?;
        let mut locations = Locations::default();
        let mut listed = HashMap::default();
        for (place, chunk) in manifest.chunks.iter().enumerate() {
            let found = self.folder.place_of(&chunk.id).map(|(number, _)| number);
            let before = earlier.of_chunks.get(place);
            let frame = match (found, before) {
                (Some(number), _) if before.is_none() || number >= self.first_new_frame => {
                    self.frame_at(number, patches_start)
                }
                (_, Some(&at)) => earlier.frames[at as usize],
                (_, None) => return Err(Fault::Damaged.because("the folder lacks a pack")),
            };
            let at = *listed.entry((frame.pack, frame.span)).or_insert_with(|| {
                locations.frames.push(frame);
                locations.frames.len() as u32 - 1
            });
            locations.of_chunks.push(at);
        }
        Ok(locations)
    }

    /// Puts the new patches behind those that `earlier` names, and says where they start.
    fn write_patches(&mut self, state: &Published, earlier: &Locations) -> Result<u64> {
        if self.patches.is_empty() {
            return Ok(0);
        }
        let path = state.patches_path();
        let has_patches = earlier.frames.iter().any(|frame| frame.patch.len > 0);
        let old = if has_patches { self.folder.file(&path)? } else { None }.unwrap_or_default();
        self.folder.write(&path, &[&old[..], &self.patches].concat())?;
        self.folder.written -= old.len() as u64;
        Ok(old.len() as u64)
    }

    fn frame_at(&self, number: u32, patches_start: u64) -> FrameAt {
        let (pack, frame) = self.folder.frame(number);
        let shift = |&Span { offset, len }: &Span| Span { offset: patches_start + offset, len };
        FrameAt {
            pack: *pack,
            span: Span { offset: frame.offset.into(), len: frame.len as usize },
            patch: self.patch_of.get(&number).map(shift).unwrap_or_default(),
        }
    }

    fn add(&mut self, id: ChunkId, bytes: &[u8]) -> Result<()> {
        self.batched.insert(id);
        self.batch.add(id, bytes).map_or(Ok(()), |full| self.seal(full))
    }

    fn flush(&mut self) -> Result<()> {
        self.batch.take().map_or(Ok(()), |rest| self.seal(rest))
    }

    fn close_pack(&mut self) -> Result<()> {
        self.flush()?;
        self.folder.close_pack()
    }

    fn seal(&mut self, batch: Batch) -> Result<()> {
        self.batched.clear();
        // A state may name only so many frames, and large ones then always suffice.
        let made = (self.folder.frame_count() - self.first_new_frame) as usize;
        if self.is_read_in_order || made > MAX_FRAMES / 2 {
            return self.seal_frame(&batch);
        }
        batch.split_small().iter().try_for_each(|small| self.seal_frame(small))
    }

    fn seal_frame(&mut self, batch: &Batch) -> Result<()> {
        let frame = batch.seal(Batch::TIGHT);
        let parent = self.parent.as_ref().filter(|_| self.patches.len() < MAX_PATCHES);
        let bases = parent.map(|parent| parent.bases_for(&self.folder, batch)).transpose()?;
        let patch = bases.filter(|bases| !bases.is_empty()).map(|bases| batch.seal_against(&bases));
        // A patch costs a node more work, and the folder more space, so it must save a tenth.
        let patch = patch.filter(|patch| patch.len() * 10 < frame.bytes.len() * 9);
        let number = self.folder.add(frame)?;
        if let Some(patch) = patch {
            self.patch_of
                .insert(number, Span { offset: self.patches.len() as u64, len: patch.len() });
            self.patches.extend_from_slice(&patch);
        }
        Ok(())
    }
}
