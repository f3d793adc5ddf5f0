//! The packs and states of a web folder. Every call blocks.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};

use crate::vm_state::{
    Fault, StateError, StateName,
    error::Result,
    format::{
        ChunkId, Frame, FrameAt, Locations, Manifest, PackName, Published, Unpacked, files,
        pack::{self, FrameInfo},
    },
};

pub(super) struct Folder {
    pub(super) path: PathBuf,
    /// Every frame in the folder, and then those that wait for their pack.
    frames: Vec<(PackName, FrameInfo)>,
    waiting: Vec<Frame>,
    /// A chunk's frame, and its place in that.
    places: HashMap<ChunkId, (u32, u16)>,
    pub(super) written: u64,
    _lock: File,
}

impl Folder {
    /// Makes the folder if need be, and waits for any other export to it.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let lock = || {
            fs::create_dir_all(path)?;
            let lock = File::open(path)?;
            lock.lock()?;
            let list = |part| {
                let folder = path.join(part);
                fs::create_dir_all(&folder).and_then(|()| files::list(&folder))
            };
            list("states")?;
            list("patches")?;
            Ok((lock, list("packs")?))
        };
        let (lock, packs) = lock().map_err(StateError::io(path))?;

        let mut folder = Self {
            path: path.into(),
            frames: Vec::new(),
            waiting: Vec::new(),
            places: HashMap::default(),
            written: 0,
            _lock: lock,
        };
        for path in packs {
            let name =
                path.file_name().and_then(|name| u128::from_str_radix(name.to_str()?, 16).ok());
            let Some(name) = name.map(u128::to_be_bytes) else { continue };
            let table = File::open(&path).and_then(|file| pack::read_table(&file));
            for mut frame in table.map_err(bad_pack(&path))? {
                folder.place(ChunkId::split(&std::mem::take(&mut frame.ids)));
                folder.frames.push((name, frame));
            }
        }
        Ok(folder)
    }

    /// The number of the frame that has a chunk, and the chunk's place in it.
    pub(super) fn place_of(&self, id: &ChunkId) -> Option<(u32, u16)> {
        self.places.get(id).copied()
    }

    /// Returns the frame's number.
    pub(super) fn add(&mut self, frame: Frame) -> Result<u32> {
        let number = self.place(frame.ids.iter().copied());
        self.waiting.push(frame);
        if pack::is_full(&self.waiting) {
            self.close_pack()?;
        }
        Ok(number)
    }

    pub(super) fn close_pack(&mut self) -> Result<()> {
        if !self.waiting.is_empty() {
            let (bytes, table) = pack::encode(&std::mem::take(&mut self.waiting));
            let name = ChunkId::of(&bytes).0;
            self.write(&FrameAt::path(&name), &bytes)?;
            self.frames.extend(table.into_iter().map(|frame| (name, frame.without_ids())));
        }
        Ok(())
    }

    pub(super) fn frame_count(&self) -> u32 {
        (self.frames.len() + self.waiting.len()) as u32
    }

    pub(super) fn frame(&self, number: u32) -> &(PackName, FrameInfo) {
        &self.frames[number as usize]
    }

    /// A frame's bytes, which have matched their checksum.
    pub(super) fn read(&self, number: u32) -> Result<Bytes> {
        if let Some(place) = (number as usize).checked_sub(self.frames.len()) {
            return Ok(self.waiting[place].bytes.clone());
        }
        let (name, frame) = self.frame(number);
        let path = self.path.join(FrameAt::path(name));
        File::open(&path).and_then(|file| frame.read(&file)).map_err(bad_pack(&path))
    }

    pub(super) fn unpack(&self, number: u32) -> Result<Unpacked> {
        let damaged = || {
            Fault::Damaged.because("a frame is damaged").at(FrameAt::path(&self.frame(number).0))
        };
        Unpacked::of(&self.read(number)?).ok_or_else(damaged)
    }

    /// Those of these chunks that the folder has, each once, in the order of their places.
    pub(super) fn chunks(
        &self,
        ids: impl Iterator<Item = ChunkId>,
    ) -> Result<Vec<(ChunkId, Bytes)>> {
        let mut placed: Vec<_> = ids.filter_map(|id| Some((self.place_of(&id)?, id))).collect();
        placed.sort_unstable_by_key(|&(place, _)| place);
        placed.dedup();
        let mut found = Vec::new();
        for of_frame in placed.chunk_by(|a, b| a.0.0 == b.0.0) {
            let chunks = self.unpack(of_frame[0].0.0)?.0;
            let copy = |&((_, at), id): &((u32, u16), ChunkId)| {
                Some((id, Bytes::copy_from_slice(chunks.get(usize::from(at))?)))
            };
            found.extend(of_frame.iter().filter_map(copy));
        }
        Ok(found)
    }

    /// Whether the packs that a state names are all here.
    pub(super) fn has_packs_of(&self, state: &Locations) -> bool {
        let packs: HashSet<_> = state.frames.iter().map(|frame| frame.pack).collect();
        packs.iter().all(|pack| self.path.join(FrameAt::path(pack)).exists())
    }

    pub(super) fn write(&mut self, path: &str, bytes: &[u8]) -> Result<()> {
        let path = self.path.join(path);
        self.written += bytes.len() as u64;
        files::replace(&path, bytes, true).map_err(StateError::io(&path))
    }

    pub(super) fn published(&self, name: &StateName) -> Result<Option<Published>> {
        let file = self.file(&Published::path(name))?;
        file.map(|bytes| Published::from_file(&bytes, name)).transpose()
    }

    pub(super) fn file(&self, path: &str) -> Result<Option<Vec<u8>>> {
        let path = self.path.join(path);
        match fs::read(&path) {
            Ok(bytes) => Ok(Some(bytes)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(StateError::io(&path)(error)),
        }
    }

    /// A state with its manifest. Its chain of ancestors must be shorter than `longest`.
    pub(super) fn state(&self, name: &StateName, longest: u32) -> Result<(Published, Manifest)> {
        let missing =
            || Fault::NotFound.because(format_args!("{} has no state {name}", self.path.display()));
        let published = self.published(name)?.ok_or_else(missing)?;
        let damaged =
            || Fault::Damaged.because("the manifest is damaged").at(Published::path(name));
        let parent = match published.chain {
            0 => None,
            chain if chain >= longest => return Err(damaged()),
            chain => Some(self.state(&published.parent.parse()?, chain)?.1),
        };
        let manifest = Manifest::decode(&published.manifest[..], parent.as_ref(), &published.id);
        Ok((published, manifest.ok_or_else(damaged)?))
    }

    fn place(&mut self, ids: impl Iterator<Item = ChunkId>) -> u32 {
        let number = self.frame_count();
        self.places.extend(ids.zip(0..=u16::MAX).map(|(id, at)| (id, (number, at))));
        number
    }
}

fn bad_pack(path: &Path) -> impl Fn(io::Error) -> StateError {
    move |error| match error.kind() {
        io::ErrorKind::InvalidData => {
            let remedy = "delete it, and export again the states that need it";
            Fault::Damaged.because(format_args!("{error}; {remedy}")).at(path.display())
        }
        _ => StateError::io(path)(error),
    }
}
