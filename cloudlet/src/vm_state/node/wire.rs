//! What nodes ask of each other about VM states. The schema is `cloudlet/peer/v1/vm_state.proto`.

use std::ops::Range;

use bytes::Bytes;
use prost::Message;

use super::{
    record::{Serial, StateRecord},
    registry::{Holding, RegistryEntry},
};
use crate::vm_state::{Fault, StateError, error::Result, format::Span};

#[derive(Message)]
pub(super) struct StatesCall {
    /// Absent if the call is of a kind that only a later version knows.
    #[prost(oneof = "Call", tags = "1, 2, 3, 4, 5, 6, 7, 8, 9")]
    pub(super) call: Option<Call>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub(super) enum Call {
    /// Apply these changes, and send your listing.
    #[prost(message, tag = "1")]
    Sync(SyncCall),
    /// Send this manifest.
    #[prost(message, tag = "2")]
    Manifest(ManifestCall),
    /// Send frames with those of these chunks that you have.
    #[prost(bytes, tag = "3")]
    Chunks(Vec<u8>),
    /// Fetch this from the VM origin, once for the site.
    #[prost(message, tag = "4")]
    Download(OriginRange),
    /// As the home of this state's name, refuse it to other pushes.
    #[prost(message, tag = "5")]
    Claim(StateRecord),
    /// Make a durable copy of this state. The caller has it.
    #[prost(message, tag = "6")]
    Hold(StateRecord),
    /// Send the working set of the manifest with this id.
    #[prost(bytes, tag = "7")]
    GetWorkingSet(Vec<u8>),
    /// Keep this working set, unless you have a better one.
    #[prost(message, tag = "8")]
    PutWorkingSet(KnownSet),
    /// Send the states that are open on you.
    #[prost(bool, tag = "9")]
    ListOpen(bool),
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct SyncCall {
    /// The version of the callee's listing that the caller has.
    #[prost(fixed64, optional, tag = "1")]
    pub(super) known_version: Option<u64>,
    /// States that have been pushed or removed.
    #[prost(message, repeated, tag = "2")]
    pub(super) records: Vec<StateRecord>,
    /// The serials of states from the VM origin whose cached copies are to be dropped.
    #[prost(fixed64, repeated, tag = "3")]
    pub(super) dropped: Vec<u64>,
    /// The caller is leaving, and will count on the copies in the answer.
    #[prost(bool, tag = "4")]
    pub(super) is_leaving: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct ManifestCall {
    #[prost(bytes = "vec", tag = "1")]
    pub(super) id: Vec<u8>,
    /// The id of one that the caller has. The answer is relative to it, if the callee has it too.
    #[prost(bytes = "vec", tag = "2")]
    pub(super) base: Vec<u8>,
}

/// A file of the VM origin, or a range of one.
#[derive(Clone, PartialEq, Message)]
pub(super) struct OriginRange {
    #[prost(string, tag = "1")]
    pub(super) path: String,
    #[prost(uint64, tag = "2")]
    pub(super) offset: u64,
    /// 0 for the whole file.
    #[prost(uint32, tag = "3")]
    pub(super) len: u32,
    #[prost(enumeration = "Urgency", tag = "4")]
    urgency: i32,
}

/// Who waits for chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub(super) enum Urgency {
    /// A pull, a copy, or a reader who is about to get there.
    Transfer = 0,
    /// A reader of a few pages, and perhaps a guest that stands still meanwhile.
    Read = 1,
    /// A guest that needs much at once: a state's own file, its working set, or a long read.
    Start = 2,
    /// Nobody.
    Background = 3,
}

impl Urgency {
    /// Less goes first.
    pub(super) fn rank(self) -> u8 {
        match self {
            Self::Read | Self::Start => 0,
            Self::Transfer => 1,
            Self::Background => 2,
        }
    }
}

impl OriginRange {
    pub(super) fn new(path: String, Span { offset, len }: Span, urgency: Urgency) -> Self {
        Self { path, offset, len: len as u32, urgency: urgency.into() }
    }

    pub(super) fn bytes(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.len.into())
    }
}

/// A state's working set. A file in `working-sets/` holds one of these too.
#[derive(Clone, PartialEq, Message)]
pub(super) struct KnownSet {
    /// The id of the state's manifest.
    #[prost(bytes = "vec", tag = "1")]
    pub(super) manifest: Vec<u8>,
    #[prost(enumeration = "SetSource", tag = "2")]
    source: i32,
    #[prost(bytes = "bytes", tag = "3")]
    pub(super) record: Bytes,
}

/// Where a working set has come from. One from a later source replaces one from an earlier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, prost::Enumeration)]
pub(super) enum SetSource {
    /// From starts that were cut short, or are still going on. The next one adds to it.
    Learning = 0,
    /// From a whole start.
    Learnt = 1,
    /// From a push or an export.
    Given = 2,
}

impl KnownSet {
    pub(super) fn new(manifest: &[u8], source: SetSource, record: Bytes) -> Self {
        Self { manifest: manifest.into(), source: source.into(), record }
    }
}

/// A state that is open on a node, and how much of it that node has.
#[derive(Clone, PartialEq, Message)]
#[non_exhaustive]
pub struct OpenInfo {
    /// The state's name.
    #[prost(string, tag = "1")]
    pub name: String,
    /// The node's.
    #[prost(string, tag = "2")]
    pub node: String,
    /// The bytes of its files, without their zeros.
    #[prost(uint64, tag = "3")]
    pub total_bytes: u64,
    /// Those that the node has, and keeps for as long as the state is open.
    #[prost(uint64, tag = "4")]
    pub present_bytes: u64,
    /// Why no more are coming at the moment, or empty.
    #[prost(string, tag = "5")]
    pub problem: String,
    /// The node has given up on the rest, and fetches only what is read.
    #[prost(bool, tag = "6")]
    pub has_given_up: bool,
    /// The node is learning the working set from the reads, so they should be no longer than needed.
    #[prost(bool, tag = "7")]
    pub is_learning: bool,
}

#[derive(Message)]
pub(super) struct StatesAnswer {
    /// Present if the call has failed.
    #[prost(enumeration = "Fault", optional, tag = "1")]
    fault: Option<i32>,
    #[prost(string, tag = "2")]
    cause: String,
    /// Absent if the caller has this version.
    #[prost(message, optional, tag = "3")]
    pub(super) listing: Option<Listing>,
    /// Frames, or else one manifest or one range from the VM origin.
    #[prost(bytes = "bytes", repeated, tag = "4")]
    pub(super) data: Vec<Bytes>,
    /// The bytes that crossed the backhaul for this call.
    #[prost(uint64, tag = "5")]
    pub(super) backhaul: u64,
    #[prost(message, optional, tag = "6")]
    pub(super) working_set: Option<KnownSet>,
    #[prost(message, repeated, tag = "7")]
    pub(super) open: Vec<OpenInfo>,
}

impl StatesAnswer {
    pub(super) fn failure(error: StateError) -> Self {
        Self { fault: Some(error.fault().into()), cause: error.to_string(), ..Self::default() }
    }

    pub(super) fn into_result(self) -> Result<Self> {
        match self.fault {
            Some(_) => Err(self.fault().because(self.cause)),
            None => Ok(self),
        }
    }
}

/// A node's whole registry.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Listing {
    #[prost(fixed64, tag = "1")]
    pub(super) version: u64,
    /// Sorted by serial.
    #[prost(message, repeated, tag = "2")]
    pub(super) entries: Vec<RegistryEntry>,
    /// The node takes no more copies, and lists those that it has as cache.
    #[prost(bool, tag = "3")]
    pub(super) is_leaving: bool,
}

impl Listing {
    pub(super) fn holding_of(&self, serial: Serial) -> Holding {
        let at = self.entries.binary_search_by_key(&serial, |entry| entry.record.serial());
        at.map_or(Holding::Nothing, |at| self.entries[at].holding())
    }
}

#[cfg(test)]
mod tests {
    use crate::wire::schema_tests::check;

    #[test]
    fn calls_and_answers_match_their_schema() {
        check::<super::StatesCall>("StatesCall");
        check::<super::StatesAnswer>("StatesAnswer");
    }
}
