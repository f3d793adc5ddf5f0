//! The messages that the read path puts into the `bytes` fields of the peer protocol.
//! The schema is `cloudlet/peer/v1/object.proto`.

#[cfg(test)]
mod released_tests;
#[cfg(test)]
pub(crate) mod schema_tests;

use bytes::Bytes;
use prost::Message;

use crate::types::History;

/// What a node must know of a peer's reply, beyond HTTP.
#[derive(Message)]
pub(crate) struct Provenance {
    /// The positions of the purges that the sender had applied when the request began.
    #[prost(bytes = "bytes", tag = "1")]
    pub(crate) heeded: Bytes,
    #[prost(message, optional, tag = "2")]
    pub(crate) history: Option<History>,
    /// For a stale copy: the seconds since it expired.
    #[prost(uint32, optional, tag = "3")]
    pub(crate) overdue: Option<u32>,
    /// The sender has downloaded the body for this very request.
    #[prost(bool, tag = "4")]
    pub(crate) is_relayed: bool,
}

/// One slice of an object that is spread over the site, on its way to the node that keeps it.
#[derive(Message)]
pub(crate) struct Parcel {
    /// The object's head, as the store encodes it.
    #[prost(bytes = "bytes", tag = "1")]
    pub(crate) head: Bytes,
    #[prost(uint64, tag = "2")]
    pub(crate) age_millis: u64,
    /// The positions of the purges that the slice is known to be clear of.
    #[prost(bytes = "bytes", tag = "3")]
    pub(crate) heeded: Bytes,
    #[prost(uint64, tag = "4")]
    pub(crate) number: u64,
    #[prost(bytes = "bytes", tag = "5")]
    pub(crate) slice: Bytes,
}

/// Asks a peer for its best dictionary for a key, or for the bytes of one.
#[derive(Message)]
pub(crate) struct DictionaryCall {
    #[prost(string, tag = "1")]
    pub(crate) name: String,
    /// The id of the variant that is wanted, if the caller knows it.
    #[prost(fixed64, tag = "2")]
    pub(crate) variant: u64,
    /// If it is set, the body that has this SHA-256 is wanted.
    #[prost(bytes = "bytes", tag = "3")]
    pub(crate) hash: Bytes,
}

#[derive(Message)]
pub(crate) struct DictionaryAnswer {
    #[prost(message, optional, tag = "1")]
    pub(crate) facts: Option<DictionaryFacts>,
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub(crate) body: Option<Bytes>,
}

/// What it takes to choose a dictionary, and to offer it.
#[derive(Message)]
pub(crate) struct DictionaryFacts {
    #[prost(string, tag = "1")]
    pub(crate) name: String,
    #[prost(bytes = "bytes", tag = "2")]
    pub(crate) hash: Bytes,
    #[prost(uint32, tag = "3")]
    pub(crate) likeness: u32,
    /// Since it came or was last confirmed. Its age is no guide, as `Date` has only whole seconds.
    #[prost(uint64, tag = "4")]
    pub(crate) held_millis: u64,
    #[prost(string, tag = "5")]
    pub(crate) id: String,
}
