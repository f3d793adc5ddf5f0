//! What the site knows of a state, short of its manifest.

use std::fmt;

use crate::{
    Timestamp,
    vm_state::{
        FileInfo,
        format::{ChunkId, Layout, Manifest, Published},
    },
};

/// Tells a state from any other that has had its name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub(super) struct Serial(pub(super) u64);

impl fmt::Display for Serial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// Describes a state, on disk and between nodes.
#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct StateRecord {
    #[prost(fixed64, tag = "1")]
    serial: u64,
    #[prost(string, tag = "2")]
    pub(super) name: String,
    /// Empty if it has none.
    #[prost(string, tag = "3")]
    pub(super) parent: String,
    /// The id of its manifest.
    #[prost(bytes = "vec", tag = "4")]
    pub(super) manifest: Vec<u8>,
    #[prost(message, repeated, tag = "5")]
    pub(super) files: Vec<FileInfo>,
    #[prost(uint64, tag = "6")]
    pub(super) created_millis: u64,
    /// It came from the VM origin. So it is cache, and not users' data.
    #[prost(bool, tag = "7")]
    pub(super) is_from_cloud: bool,
    /// Unless this is 0, the record stays only to tell nodes that the state has been removed.
    #[prost(uint64, tag = "8")]
    pub(super) removed_millis: u64,
}

impl StateRecord {
    pub(super) fn pushed(
        name: String,
        parent: String,
        manifest: &Manifest,
        files: Vec<String>,
        now: Timestamp,
    ) -> Self {
        let describe = |(name, layout): (String, &Layout)| FileInfo {
            name,
            size: layout.size,
            hash: layout.hash.into(),
        };
        Self {
            serial: rand::random(),
            name,
            parent,
            manifest: manifest.id().into(),
            files: files.into_iter().zip(&manifest.files).map(describe).collect(),
            created_millis: now.as_millis(),
            ..Self::default()
        }
    }

    /// Every node that fetches a state from the cloud makes the same record of it.
    pub(super) fn from_cloud(published: &Published, manifest: &Manifest) -> Self {
        let Published { name, parent, files, created_millis, id, .. } = published;
        let hash = ChunkId::of(&[name.as_bytes(), id].concat());
        let record = Self::pushed(
            name.clone(),
            parent.clone(),
            manifest,
            files.clone(),
            Timestamp(*created_millis),
        );
        Self { serial: u128::from_le_bytes(hash.0) as u64, is_from_cloud: true, ..record }
    }

    pub(super) fn serial(&self) -> Serial {
        Serial(self.serial)
    }

    pub(super) fn is_removed(&self) -> bool {
        self.removed_millis != 0
    }

    pub(super) fn removed(&self, now: Timestamp) -> Self {
        Self { serial: self.serial, removed_millis: now.as_millis().max(1), ..Self::default() }
    }

    pub(super) fn has_contents_of(&self, other: &Self) -> bool {
        self.files.iter().map(|file| &file.hash).eq(other.files.iter().map(|file| &file.hash))
    }

    /// Of the states that have one name, the first in this order is the one that it stands for.
    pub(super) fn precedence(&self) -> impl Ord + use<> {
        (self.is_from_cloud, self.created_millis, self.serial)
    }
}
