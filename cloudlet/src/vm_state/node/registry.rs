//! The states that a node knows of, and the manifests of those that it has. Changes block.
//!
//! Every node has the record of every pushed state, as `SERIAL.state`, so that a name stays taken
//! while its holders are away. A node that has the state itself also has `SERIAL.manifest`.

use std::{collections::BTreeMap, fs, io, path::PathBuf, sync::Arc};

use parking_lot::Mutex;

use super::{
    record::{Record, Serial},
    shelf::{Shelf, no_room},
};
use crate::{
    store::{Lodger, Terms},
    types::Asker,
    vm_state::{
        Fault, StateError,
        error::Result,
        format::{Manifest, files},
    },
};

/// The most pushed states of a site, and the most cached ones of a node.
pub(super) const MAX_STATES: usize = 10_000;

/// Beyond this many, the oldest removal is forgotten.
const MAX_REMOVALS: usize = 20_000;

/// What a node has of a state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, prost::Enumeration)]
pub(super) enum Share {
    Nothing = 0,
    /// The manifest, and as many chunks as the policy keeps.
    Cached = 1,
    /// It should be one of the durable copies, but has lost a part.
    Damaged = 2,
    Held = 3,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Entry {
    #[prost(message, required, tag = "1")]
    pub(super) record: Record,
    #[prost(enumeration = "Share", tag = "2")]
    share: i32,
    #[prost(uint64, tag = "3")]
    manifest_bytes: u64,
}

impl Entry {
    fn lodger(&self) -> Lodger {
        Lodger {
            id: self.record.serial().0,
            size: self.manifest_bytes.next_multiple_of(4096) + 4096,
        }
    }

    pub(super) fn is_durable(&self) -> bool {
        self.share() >= Share::Damaged
    }
}

pub(super) struct Registry {
    folder: PathBuf,
    shelf: Arc<Shelf>,
    /// With a number that changes whenever they do.
    entries: Mutex<(BTreeMap<Serial, Entry>, u64)>,
    /// Held while files are written, so that readers need not wait for the disk.
    changing: Mutex<()>,
}

impl Registry {
    pub(super) fn new(folder: PathBuf, shelf: Arc<Shelf>) -> Self {
        Self {
            folder,
            shelf,
            entries: Mutex::new((BTreeMap::new(), rand::random())),
            changing: Mutex::new(()),
        }
    }

    /// Reads what earlier runs have left. False if a record is damaged and has left a manifest.
    pub(super) fn load(&self) -> io::Result<bool> {
        let (paths, mut is_whole) = (files::list(&self.folder)?, true);
        for path in paths.iter().filter(|path| path.extension().is_some_and(|e| e == "state")) {
            let Some(entry) = files::unseal::<Entry>(&fs::read(path)?) else {
                tracing::warn!(path = %path.display(), "the record of a VM state is damaged");
                is_whole &= !path.with_extension("manifest").exists();
                continue;
            };
            let terms = if entry.is_durable() { Terms::Pinned } else { Terms::Proven };
            let has_room =
                entry.share() == Share::Nothing || self.shelf.room.claim(entry.lodger(), terms);
            let (serial, is_durable) = (entry.record.serial(), entry.is_durable());
            self.entries.lock().0.insert(serial, entry);
            if !(has_room || is_durable) {
                self.drop_cached(serial);
            }
        }
        // A crash came between a manifest and its record.
        let orphans = paths.iter().filter(|path| !path.with_extension("state").exists());
        for path in orphans.filter(|path| path.extension().is_some_and(|e| e == "manifest")) {
            tracing::warn!(path = %path.display(), "a manifest has no record, and is deleted");
            _ = fs::remove_file(path);
        }
        Ok(is_whole)
    }

    pub(super) fn version(&self) -> u64 {
        self.entries.lock().1
    }

    pub(super) fn all(&self) -> Vec<Entry> {
        self.select(|_| true)
    }

    pub(super) fn select(&self, wanted: impl Fn(&Entry) -> bool) -> Vec<Entry> {
        self.entries.lock().0.values().filter(|entry| wanted(entry)).cloned().collect()
    }

    pub(super) fn get(&self, serial: Serial) -> Option<Entry> {
        self.entries.lock().0.get(&serial).cloned()
    }

    /// Whether a pushed state with other contents has the name of `record`.
    pub(super) fn is_taken(&self, record: &Record) -> bool {
        let clashes = |Entry { record: other, .. }: &Entry| {
            other.name == record.name && !other.is_from_cloud && !other.has_contents_of(record)
        };
        !self.select(clashes).is_empty()
    }

    pub(super) fn manifest(&self, record: &Record) -> Option<Manifest> {
        let path = self.path(record.serial(), "manifest");
        let manifest = Manifest::decode(fs::File::open(&path).ok()?, None, &record.manifest);
        if manifest.is_none() {
            tracing::warn!(path = %path.display(), "the manifest of a VM state is damaged");
        }
        manifest
    }

    /// Takes in what a peer knows of pushed states. True if that frees space here.
    pub(super) fn learn<'a>(&self, records: impl Iterator<Item = &'a Record>) -> Result<bool> {
        let (_changing, mut frees) = (self.changing.lock(), false);
        let mut removals: Vec<_> = self.select(|entry| entry.record.is_removed());
        removals.sort_by_key(|entry| std::cmp::Reverse(entry.record.removed_millis));
        let forgotten = removals.split_off(removals.len().min(MAX_REMOVALS));
        let horizon = removals.get(MAX_REMOVALS - 1).map_or(0, |last| last.record.removed_millis);
        forgotten.iter().for_each(|entry| self.delete(entry.record.serial()));

        for record in records.filter(|record| !record.is_from_cloud) {
            let known = self.get(record.serial());
            let is_news = match &known {
                Some(known) => record.is_removed() && !known.record.is_removed(),
                None if record.is_removed() => record.removed_millis > horizon,
                None => self.entries.lock().0.len() < 3 * MAX_STATES + MAX_REMOVALS,
            };
            if is_news {
                // The manifest goes first, so that a removal works on a full disk too.
                frees |= known.is_some_and(|known| self.delete_manifest(&known));
                self.put(
                    Entry { record: record.clone(), ..Entry::default() },
                    record.is_removed(),
                )?;
            }
        }
        Ok(frees)
    }

    /// Notes that the node has a state as cache, if the policy takes it.
    pub(super) fn cache(&self, record: &Record, manifest: &Manifest) -> Result<()> {
        let _changing = self.changing.lock();
        match self.get(record.serial()) {
            Some(known) if known.record.is_removed() => Ok(()),
            Some(known) if known.share() != Share::Nothing => {
                self.shelf.room.visit(known.lodger(), Asker::Client);
                Ok(())
            }
            _ if self.select(|entry| entry.share() == Share::Cached).len() >= MAX_STATES => {
                Err(no_room())
            }
            _ => self.store(record, manifest, Share::Cached),
        }
    }

    /// Makes the node a holder of a state, whose chunks must be durable already.
    pub(super) fn hold(&self, record: &Record, manifest: &Manifest) -> Result<()> {
        let _changing = self.changing.lock();
        match self.get(record.serial()) {
            Some(known) if known.record.is_removed() => {
                Err(Fault::NotFound.because("the state has been removed"))
            }
            None if self.is_taken(record) => Err(taken(record)),
            _ => self.store(record, manifest, Share::Held),
        }
    }

    /// Lowers the share of a durable copy: to damaged, or to cache.
    pub(super) fn lower(&self, serial: Serial, to: Share) -> Result<()> {
        let _changing = self.changing.lock();
        let Some(entry) = self.get(serial).filter(|entry| entry.share() > to) else {
            return Ok(());
        };
        if to == Share::Cached {
            self.shelf.room.claim(entry.lodger(), Terms::Proven);
        }
        self.put(Entry { share: to.into(), ..entry }, false)
    }

    /// Forgets that the node has a state as cache. True if it had.
    pub(super) fn drop_cached(&self, serial: Serial) -> bool {
        let _changing = self.changing.lock();
        let Some(entry) = self.get(serial).filter(|entry| entry.share() == Share::Cached) else {
            return false;
        };
        self.delete_manifest(&entry);
        match entry.record.is_from_cloud {
            true => self.delete(serial),
            false => _ = self.put(Entry { record: entry.record, ..Entry::default() }, false),
        }
        true
    }

    fn store(&self, record: &Record, manifest: &Manifest, share: Share) -> Result<()> {
        let (bytes, is_held) = (manifest.encode(None), share == Share::Held);
        let entry = Entry {
            record: record.clone(),
            share: share.into(),
            manifest_bytes: bytes.len() as u64,
        };
        let (path, terms) = (
            self.path(record.serial(), "manifest"),
            if is_held { Terms::Pinned } else { Terms::Earned },
        );
        let store = || {
            self.shelf.room.claim(entry.lodger(), terms).then_some(()).ok_or_else(no_room)?;
            files::replace(&path, &bytes, is_held).map_err(StateError::io(&path))?;
            self.put(entry.clone(), is_held)
        };
        store().inspect_err(|_| {
            if self.get(record.serial()).is_none_or(|known| known.share() == Share::Nothing) {
                self.delete_manifest(&entry);
            }
        })
    }

    fn put(&self, entry: Entry, durably: bool) -> Result<()> {
        let path = self.path(entry.record.serial(), "state");
        // A torn record beside a manifest would pass for a pushed state's, and stop collections.
        files::replace(&path, &files::seal(&entry), durably || entry.share() != Share::Nothing)
            .map_err(StateError::io(&path))?;
        self.change(|all| all.insert(entry.record.serial(), entry));
        Ok(())
    }

    fn delete_manifest(&self, entry: &Entry) -> bool {
        _ = fs::remove_file(self.path(entry.record.serial(), "manifest"));
        self.shelf.room.release(entry.record.serial().0);
        entry.share() != Share::Nothing
    }

    fn delete(&self, serial: Serial) {
        _ = fs::remove_file(self.path(serial, "state"));
        self.change(|all| all.remove(&serial));
    }

    fn change(&self, change: impl FnOnce(&mut BTreeMap<Serial, Entry>) -> Option<Entry>) {
        let (all, version) = &mut *self.entries.lock();
        change(all);
        *version = version.wrapping_add(1);
    }

    fn path(&self, serial: Serial, ending: &str) -> PathBuf {
        self.folder.join(format!("{serial}.{ending}"))
    }
}

pub(super) fn taken(record: &Record) -> StateError {
    let why = "has other contents, and states do not change; choose another name, or remove it";
    Fault::Exists.because(format_args!("the site's state {} {why}", record.name))
}
