//! The messages that the read path puts into the `bytes` fields of the peer protocol.

use bytes::Bytes;
use prost::Message;

use crate::types::History;

/// What a node must know of a peer's reply, beyond HTTP.
#[derive(Message)]
pub(crate) struct Provenance {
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
    #[prost(bytes = "bytes", tag = "1")]
    pub(crate) head: Bytes,
    #[prost(uint64, tag = "2")]
    pub(crate) age_millis: u64,
    /// The purges that the slice heeds.
    #[prost(bytes = "bytes", tag = "3")]
    pub(crate) heeded: Bytes,
    #[prost(uint64, tag = "4")]
    pub(crate) number: u64,
    #[prost(bytes = "bytes", tag = "5")]
    pub(crate) slice: Bytes,
}
