//! The states that a node knows of, and the manifests of those that it has. Changes block.
//!
//! Every node has the record of every pushed state, as `SERIAL.state`, so that a name stays taken
//! while its holders are away. A node that has the state itself also has `SERIAL.manifest`.

use std::{collections::BTreeMap, fs, io, path::PathBuf};

use parking_lot::Mutex;

use super::{
    packs::no_room,
    record::{Serial, StateRecord},
};
use crate::{
    store::{ExternalFile, FileSpace, Retention},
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
pub(super) enum Holding {
    /// Only the record.
    Nothing = 0,
    /// The manifest, and as many chunks as the policy keeps.
    Cached = 1,
    /// It should be one of the durable copies, but has lost a part.
    Damaged = 2,
    /// One of the durable copies.
    Held = 3,
}

/// A state, and what one node has of it: the content of `SERIAL.state`, and a line of a listing.
#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct RegistryEntry {
    #[prost(message, required, tag = "1")]
    pub(super) record: StateRecord,
    #[prost(enumeration = "Holding", tag = "2")]
    holding: i32,
    #[prost(uint64, tag = "3")]
    manifest_bytes: u64,
}

impl RegistryEntry {
    fn file(&self) -> ExternalFile {
        ExternalFile {
            id: self.record.serial().0,
            size: self.manifest_bytes.next_multiple_of(4096) + 4096,
        }
    }

    pub(super) fn is_durable(&self) -> bool {
        self.holding() >= Holding::Damaged
    }
}

pub(super) struct Registry {
    folder: PathBuf,
    space: FileSpace,
    entries: Mutex<Entries>,
    /// Held while files are written, so that readers need not wait for the disk.
    changing: Mutex<()>,
}

struct Entries {
    by_serial: BTreeMap<Serial, RegistryEntry>,
    /// Changes whenever they do. It starts at random, so that it also differs after a restart.
    version: u64,
    is_leaving: bool,
}

impl Registry {
    pub(super) fn new(folder: PathBuf, space: FileSpace) -> Self {
        Self {
            folder,
            space,
            entries: Mutex::new(Entries {
                by_serial: BTreeMap::new(),
                version: rand::random(),
                is_leaving: false,
            }),
            changing: Mutex::new(()),
        }
    }

    /// Reads what earlier runs have left. False if a record is damaged and has left a manifest.
    pub(super) fn load(&self) -> io::Result<bool> {
        let paths = files::list(&self.folder)?;
        let mut is_whole = true;
        for path in paths.iter().filter(|path| path.extension().is_some_and(|e| e == "state")) {
            let Some(entry) = files::unseal::<RegistryEntry>(&fs::read(path)?) else {
                tracing::warn!(path = %path.display(), "the record of a VM state is damaged");
                is_whole &= !path.with_extension("manifest").exists();
                continue;
            };
            let retention =
                if entry.is_durable() { Retention::Pinned } else { Retention::Recovered };
            let has_room =
                entry.holding() == Holding::Nothing || self.space.claim(entry.file(), retention);
            let serial = entry.record.serial();
            let is_durable = entry.is_durable();
            self.entries.lock().by_serial.insert(serial, entry);
            if !(has_room || is_durable) {
                self.drop_cached(serial);
            }
        }
        // A manifest is written before its record, so a crash in between leaves an orphan.
        let orphans = paths.iter().filter(|path| !path.with_extension("state").exists());
        for path in orphans.filter(|path| path.extension().is_some_and(|e| e == "manifest")) {
            tracing::warn!(path = %path.display(), "a manifest has no record, and is deleted");
            _ = fs::remove_file(path);
        }
        Ok(is_whole)
    }

    pub(super) fn version(&self) -> u64 {
        self.entries.lock().version
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.entries.lock().is_leaving
    }

    pub(super) fn set_leaving(&self, is_leaving: bool) {
        let mut entries = self.entries.lock();
        entries.is_leaving = is_leaving;
        entries.version = entries.version.wrapping_add(1);
    }

    /// The version, whether the node is leaving, and the entries as peers should see them. Nobody
    /// may count on the copies of a node that leaves, so those pass for cache.
    pub(super) fn for_peers(&self) -> (u64, bool, Vec<RegistryEntry>) {
        let Entries { by_serial, version, is_leaving } = &*self.entries.lock();
        let at_most = if *is_leaving { Holding::Cached } else { Holding::Held };
        let listed = |entry: &RegistryEntry| RegistryEntry {
            holding: entry.holding().min(at_most).into(),
            ..entry.clone()
        };
        (*version, *is_leaving, by_serial.values().map(listed).collect())
    }

    pub(super) fn select(&self, wanted: impl Fn(&RegistryEntry) -> bool) -> Vec<RegistryEntry> {
        self.entries.lock().by_serial.values().filter(|entry| wanted(entry)).cloned().collect()
    }

    pub(super) fn get(&self, serial: Serial) -> Option<RegistryEntry> {
        self.entries.lock().by_serial.get(&serial).cloned()
    }

    pub(super) fn holding_of(&self, serial: Serial) -> Holding {
        self.entries.lock().by_serial.get(&serial).map_or(Holding::Nothing, RegistryEntry::holding)
    }

    /// Whether a pushed state with other contents has the name of `record`.
    pub(super) fn is_taken(&self, record: &StateRecord) -> bool {
        let clashes = |RegistryEntry { record: other, .. }: &RegistryEntry| {
            other.name == record.name && !other.is_from_cloud && !other.has_contents_of(record)
        };
        !self.select(clashes).is_empty()
    }

    pub(super) fn manifest(&self, record: &StateRecord) -> Option<Manifest> {
        let path = self.path(record.serial(), "manifest");
        let manifest = Manifest::decode(fs::File::open(&path).ok()?, None, &record.manifest);
        if manifest.is_none() {
            tracing::warn!(path = %path.display(), "the manifest of a VM state is damaged");
        }
        manifest
    }

    /// Takes in what a peer knows of pushed states. True if that frees space here.
    ///
    /// What the disk refuses is still known until the next start, and is then learnt anew. So a
    /// node with a full disk serves the site's states. Only a removal is an error then.
    pub(super) fn learn<'a>(&self, records: impl Iterator<Item = &'a StateRecord>) -> Result<bool> {
        let _changing = self.changing.lock();
        let mut frees = false;
        let mut failure = None;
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
                None => self.entries.lock().by_serial.len() < 3 * MAX_STATES + MAX_REMOVALS,
            };
            if is_news {
                // The manifest goes first, so that a removal works on a full disk too.
                frees |= known.is_some_and(|known| self.delete_manifest(&known));
                let entry = RegistryEntry { record: record.clone(), ..RegistryEntry::default() };
                if let Err(error) = self.put(entry.clone(), record.is_removed()) {
                    self.change(|all| all.insert(record.serial(), entry));
                    failure = failure.or(record.is_removed().then_some(error));
                }
            }
        }
        failure.map_or(Ok(frees), Err)
    }

    /// Notes that the node has a state as cache, if the policy takes it.
    pub(super) fn cache(&self, record: &StateRecord, manifest: &Manifest) -> Result<()> {
        let _changing = self.changing.lock();
        match self.get(record.serial()) {
            Some(known) if known.record.is_removed() => Ok(()),
            Some(known) if known.holding() != Holding::Nothing => {
                self.space.visit(known.file(), Asker::Client);
                Ok(())
            }
            _ if self.select(|entry| entry.holding() == Holding::Cached).len() >= MAX_STATES => {
                Err(no_room())
            }
            _ => self.store(record, manifest, Holding::Cached),
        }
    }

    /// Makes the node a holder of a state, whose chunks must be durable already.
    pub(super) fn hold(&self, record: &StateRecord, manifest: &Manifest) -> Result<()> {
        let _changing = self.changing.lock();
        match self.get(record.serial()) {
            Some(known) if known.record.is_removed() => {
                Err(Fault::NotFound.because("the state has been removed"))
            }
            None if self.is_taken(record) => Err(name_is_taken(record)),
            _ => self.store(record, manifest, Holding::Held),
        }
    }

    /// Marks a durable copy as damaged, or lets it become cache.
    pub(super) fn lower(&self, serial: Serial, to: Holding) -> Result<()> {
        let _changing = self.changing.lock();
        let Some(entry) = self.get(serial).filter(|entry| entry.holding() > to) else {
            return Ok(());
        };
        if to == Holding::Cached {
            self.space.claim(entry.file(), Retention::Recovered);
        }
        self.put(RegistryEntry { holding: to.into(), ..entry }, false)
    }

    /// Forgets that the node has a state as cache. True if it had.
    pub(super) fn drop_cached(&self, serial: Serial) -> bool {
        let _changing = self.changing.lock();
        let Some(entry) = self.get(serial).filter(|entry| entry.holding() == Holding::Cached)
        else {
            return false;
        };
        self.delete_manifest(&entry);
        match entry.record.is_from_cloud {
            true => self.delete(serial),
            false => {
                _ = self
                    .put(RegistryEntry { record: entry.record, ..RegistryEntry::default() }, false)
            }
        }
        true
    }

    fn store(&self, record: &StateRecord, manifest: &Manifest, holding: Holding) -> Result<()> {
        let bytes = manifest.encode(None);
        let is_held = holding == Holding::Held;
        let entry = RegistryEntry {
            record: record.clone(),
            holding: holding.into(),
            manifest_bytes: bytes.len() as u64,
        };
        let path = self.path(record.serial(), "manifest");
        let retention = if is_held { Retention::Pinned } else { Retention::Earned };
        let store = || {
            self.space.claim(entry.file(), retention).then_some(()).ok_or_else(no_room)?;
            files::replace(&path, &bytes, is_held).map_err(StateError::io(&path))?;
            self.put(entry.clone(), is_held)
        };
        store().inspect_err(|_| {
            if self.holding_of(record.serial()) == Holding::Nothing {
                self.delete_manifest(&entry);
            }
        })
    }

    fn put(&self, entry: RegistryEntry, durably: bool) -> Result<()> {
        let path = self.path(entry.record.serial(), "state");
        // A record with a manifest is always synced. If it were torn, the next start would have to
        // assume that it was a pushed state's, and would no longer collect any kept pack.
        files::replace(&path, &files::seal(&entry), durably || entry.holding() != Holding::Nothing)
            .map_err(StateError::io(&path))?;
        self.change(|all| all.insert(entry.record.serial(), entry));
        Ok(())
    }

    fn delete_manifest(&self, entry: &RegistryEntry) -> bool {
        _ = fs::remove_file(self.path(entry.record.serial(), "manifest"));
        self.space.release(entry.record.serial().0);
        entry.holding() != Holding::Nothing
    }

    fn delete(&self, serial: Serial) {
        _ = fs::remove_file(self.path(serial, "state"));
        self.change(|all| all.remove(&serial));
    }

    fn change(
        &self,
        change: impl FnOnce(&mut BTreeMap<Serial, RegistryEntry>) -> Option<RegistryEntry>,
    ) {
        let Entries { by_serial, version, .. } = &mut *self.entries.lock();
        change(by_serial);
        *version = version.wrapping_add(1);
    }

    fn path(&self, serial: Serial, ending: &str) -> PathBuf {
        self.folder.join(format!("{serial}.{ending}"))
    }
}

pub(super) fn name_is_taken(record: &StateRecord) -> StateError {
    let why = "has other contents, and states do not change; choose another name, or remove it";
    Fault::Exists.because(format_args!("the site's state {} {why}", record.name))
}
