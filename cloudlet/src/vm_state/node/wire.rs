//! What nodes ask of each other about VM states. The schema is `cloudlet/peer/v1/vm_state.proto`.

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
    #[prost(oneof = "Call", tags = "1, 2, 3, 4, 5, 6")]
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
#[derive(Clone, PartialEq, Eq, Hash, Message)]
pub(super) struct OriginRange {
    #[prost(string, tag = "1")]
    pub(super) path: String,
    #[prost(uint64, tag = "2")]
    pub(super) offset: u64,
    /// 0 for the whole file.
    #[prost(uint32, tag = "3")]
    pub(super) len: u32,
}

impl OriginRange {
    pub(super) fn new(path: String, Span { offset, len }: Span) -> Self {
        Self { path, offset, len: len as u32 }
    }

    pub(super) fn whole(path: String) -> Self {
        Self::new(path, Span::default())
    }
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
