//! Adds a state to a folder that any web server with ranges can serve. Every call blocks.
//!
//! The folder has each chunk once, in `packs/`, but a working set has all of its chunks together. A
//! state with a parent also has its new frames in `patches/`, coded against the parent's chunks, for
//! the sites that have those. Its own file in `states/` is written last, so a state is there whole
//! or not at all.

mod folder;
mod packer;
mod parent;
mod similar;

use std::{
    io::{self, Read},
    iter::from_fn,
    path::Path,
};

use serde::Serialize;

use self::{folder::Folder, packer::Packer, parent::Parent};
use super::{
    Cutting, Fault, Part, StateName, WorkingSet,
    error::Result,
    format::{Index, Ingest, Locations, MAX_CHAIN, Manifest, Published, is_stream},
};
use crate::Clock;

/// A state on its way into a folder.
pub struct Export {
    name: StateName,
    ingest: Ingest,
    packer: Packer,
    /// With what to call it in an error.
    working_set: Option<(WorkingSet, String)>,
    /// For each file still to come, whether the folder's state of this name has it cut by content.
    was_cut_by_content: std::vec::IntoIter<bool>,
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

/// A state's file in `states/`, while its locations may still change.
struct Draft {
    published: Published,
    manifest: Manifest,
    locations: Locations,
    /// The folder has it just so.
    is_written: bool,
}

impl Export {
    /// Starts to add the state `name` to `folder`, which must have its `parent`.
    pub fn begin(folder: &Path, name: StateName, parent: Option<&StateName>) -> Result<Self> {
        let folder = Folder::open(folder)?;
        // Nothing is written beside a file of that name which this version cannot read.
        folder.published(&name)?;
        let earlier = folder.state(&name, u32::MAX).map(|(_, manifest)| manifest.cut_by_content());
        let was_cut_by_content = earlier.unwrap_or_default().into_iter();
        let parent = parent.map(|name| Parent::load(&folder, name)).transpose()?;
        let packer = Packer::new(folder, parent);
        Ok(Self { name, ingest: Ingest::default(), packer, working_set: None, was_cut_by_content })
    }

    /// Stores a working set with the state, which errors call by its `source`. If this comes before
    /// the files, its pages need not be stored twice.
    pub fn set_working_set(&mut self, set: WorkingSet, source: impl Into<String>) {
        self.working_set = Some((set, source.into()));
    }

    /// Adds a file, whose `size` helps to choose how it is cut.
    pub fn add_file(
        &mut self,
        name: &str,
        size: Option<u64>,
        cutting: Cutting,
        mut file: impl Read,
    ) -> Result<()> {
        let parts = from_fn(|| {
            let mut bytes = Vec::with_capacity(1 << 20);
            let count = file.by_ref().take(1 << 20).read_to_end(&mut bytes);
            count.map(|count| (count > 0).then(|| Part::Data(bytes.into()))).transpose()
        });
        self.add_parts(name, size, cutting, parts)
    }

    /// The same for a file with holes, which then take no time.
    pub fn add_parts(
        &mut self,
        name: &str,
        size: Option<u64>,
        cutting: Cutting,
        parts: impl IntoIterator<Item = io::Result<Part>>,
    ) -> Result<()> {
        let Self { ingest, packer, working_set, .. } = self;
        let mut parts = parts.into_iter().peekable();
        let is_read_in_order =
            matches!(parts.peek(), Some(Ok(Part::Data(start))) if is_stream(start));
        // An earlier release chose otherwise for some files. Cut anew, they would be stored twice.
        let cutting = match (cutting, self.was_cut_by_content.next()) {
            (Cutting::Auto, Some(true)) if !is_read_in_order => Cutting::Content,
            _ => cutting,
        };
        ingest.begin_file(name, size, cutting)?;
        let first_pages = working_set.as_ref().map(|(set, _)| set.pages_in(name, size));
        packer.begin_file(is_read_in_order, first_pages.unwrap_or_default())?;
        for part in parts {
            let part = part.map_err(|error| Fault::Unavailable.because(error).at(name))?;
            ingest.feed_part(&part, packer)?;
        }
        ingest.end_file(packer).map(drop).map_err(|error| error.at(name))
    }

    /// Publishes the state. If the folder has the same under that name, only a new working set is added.
    pub fn finish(self) -> Result<Exported> {
        let Self { name, ingest, mut packer, working_set, .. } = self;
        let (manifest, files) = ingest.finish()?;
        let bytes = manifest.files.iter().map(|file| file.size).sum();
        if let Some((set, source)) = &working_set {
            set.check(&manifest).map_err(|error| error.at(source))?;
        }
        let mut draft = match Draft::earlier(&packer.folder, &name, &manifest)? {
            Some(earlier) => earlier,
            None => Draft::new(&name, manifest, files, packer.parent.as_ref()),
        };
        let set = working_set.map(|(set, _)| set);
        let new_set = set.filter(|set| set.to_record() != draft.published.working_set);
        let mut first = Vec::new();
        if let Some(set) = new_set {
            first = set.chunks(&draft.manifest, &Index::of(&draft.manifest))?;
            draft.published.working_set = set.to_record();
            draft.is_written = false;
        }
        packer.finish(draft.manifest.ids(first.into_iter()))?;
        packer.check_frames_of(&draft.manifest)?;
        if !draft.is_written {
            let Draft { mut published, manifest, locations, .. } = draft;
            published.locations = packer.locate(&published, &manifest, &locations)?.encode();
            packer.folder.write(&Published::path(&name), &published.to_file())?;
        }
        Ok(Exported { bytes, added_bytes: packer.folder.written })
    }
}

impl Draft {
    fn new(
        name: &StateName,
        manifest: Manifest,
        files: Vec<String>,
        parent: Option<&Parent>,
    ) -> Self {
        let base = parent.filter(|parent| parent.published.chain < MAX_CHAIN);
        let published = Published {
            name: name.to_string(),
            files,
            id: manifest.id().into(),
            parent: parent.map(|parent| parent.published.name.clone()).unwrap_or_default(),
            parent_id: parent.map(|parent| parent.published.id.clone()).unwrap_or_default(),
            chain: base.map_or(0, |base| base.published.chain + 1),
            manifest: manifest.encode(base.map(|base| &base.manifest)).into(),
            created_millis: Clock::wall().as_millis(),
            ..Published::default()
        };
        Self { published, manifest, locations: Locations::default(), is_written: false }
    }

    /// The folder's state of this name, which must have the `contents`. `None` if there is none, or
    /// if it has lost a pack and so is to be written anew.
    fn earlier(folder: &Folder, name: &StateName, contents: &Manifest) -> Result<Option<Self>> {
        let Some(published) = folder.published(name)? else { return Ok(None) };
        let is_cut_alike = published.id == contents.id();
        let manifest =
            if is_cut_alike { contents.clone() } else { folder.state(name, u32::MAX)?.1 };
        let locations = Locations::decode(&published.locations, manifest.chunks.len());
        match locations.filter(|locations| folder.has_packs_of(locations)) {
            Some(locations) if manifest.has_contents_of(contents) => {
                Ok(Some(Self { published, manifest, locations, is_written: true }))
            }
            None if is_cut_alike => Ok(None),
            _ => Err(Fault::Exists.because(format_args!(
                "the folder has another state {name}, and states do not change"
            ))),
        }
    }
}
