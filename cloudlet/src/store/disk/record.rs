//! The stored form of catalog records and heads: protobuf, so that later versions can add fields.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use cloudlet_http::Variant;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use prost::Message;

use crate::{
    Timestamp,
    consistency::{Arrival, Head},
    types::History,
};

/// Where the parts of one object are.
#[derive(Clone, PartialEq, Message)]
pub(in crate::store) struct CatalogRecord {
    #[prost(message, optional, tag = "1")]
    pub(in crate::store) head: Option<Blob>,
    /// By slice number.
    #[prost(btree_map = "uint64, message", tag = "2")]
    pub(in crate::store) slices: BTreeMap<u64, Blob>,
    /// When the object expires, if it has no validator.
    #[prost(uint64, optional, tag = "3")]
    pub(in crate::store) perishes_millis: Option<u64>,
    /// Set in the record of variant 0, which has no parts: it stands for a pin on the key.
    #[prost(bool, tag = "4")]
    pub(in crate::store) pinned: bool,
    /// The place in the purge journal up to which the object is known to be clear.
    #[prost(fixed64, tag = "5")]
    pub(in crate::store) mark: u64,
    /// Parts of slices, by their offset in the body. They are apart from `slices`, since version
    /// 0.1.0 takes whatever is there for a whole slice.
    #[prost(btree_map = "uint64, message", tag = "6")]
    pub(in crate::store) pieces: BTreeMap<u64, Blob>,
}

/// Bytes in the data file.
#[derive(Clone, PartialEq, Message)]
pub(in crate::store) struct Blob {
    /// Where they are, in order.
    #[prost(message, repeated, tag = "1")]
    pub(super) extents: Vec<Extent>,
    /// XXH3-64 of the bytes.
    #[prost(fixed64, tag = "2")]
    pub(super) checksum: u64,
}

impl Blob {
    pub(in crate::store) fn len(&self) -> u64 {
        self.extents.iter().map(|extent| u64::from(extent.len)).sum()
    }
}

#[derive(Clone, Copy, PartialEq, Message)]
pub(super) struct Extent {
    #[prost(uint64, tag = "1")]
    pub(super) offset: u64,
    #[prost(uint32, tag = "2")]
    pub(super) len: u32,
}

/// Peers get this too, so `cloudlet/peer/v1/object.proto` has its schema.
#[derive(Message)]
struct StoredHead {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(uint32, tag = "2")]
    status: u32,
    #[prost(message, repeated, tag = "3")]
    headers: Vec<HeaderField>,
    /// The request headers that selected this variant. One that was absent has no value.
    #[prost(message, repeated, tag = "4")]
    variant: Vec<HeaderField>,
    #[prost(uint64, tag = "5")]
    arrived_millis: u64,
    #[prost(uint64, tag = "6")]
    age_millis: u64,
    #[prost(message, optional, tag = "7")]
    history: Option<History>,
}

#[derive(Message)]
struct HeaderField {
    #[prost(bytes = "bytes", tag = "1")]
    name: Bytes,
    #[prost(bytes = "bytes", optional, tag = "2")]
    value: Option<Bytes>,
}

/// `None` for a head that no other request can use.
pub(crate) fn encode_head(head: &Head) -> Option<Vec<u8>> {
    let field = |name: &HeaderName, value: Option<&[u8]>| HeaderField {
        name: Bytes::copy_from_slice(name.as_ref()),
        value: value.map(Bytes::copy_from_slice),
    };
    let variant = head.variant.as_ref()?.fields();
    let stored = StoredHead {
        name: head.name.to_string(),
        status: head.status.as_u16().into(),
        headers: head.headers.iter().map(|(n, v)| field(n, Some(v.as_bytes()))).collect(),
        variant: variant.map(|(name, value)| field(name, value)).collect(),
        arrived_millis: head.arrival.at.0,
        age_millis: head.arrival.age.as_millis() as u64,
        history: Some(head.history),
    };
    Some(stored.encode_to_vec())
}

/// The header values are parts of `bytes`, so a hit finds them all in one place.
pub(crate) fn decode_head(bytes: Bytes) -> Option<Head> {
    let stored = StoredHead::decode(bytes).ok()?;
    let status = StatusCode::from_u16(stored.status.try_into().ok()?).ok()?;
    let mut headers = HeaderMap::try_with_capacity(stored.headers.len()).ok()?;
    for HeaderField { name, value } in stored.headers {
        let value = HeaderValue::from_maybe_shared(value?).ok()?;
        headers.try_append(HeaderName::from_bytes(&name).ok()?, value).ok()?;
    }
    let selector = |HeaderField { name, value }| {
        Some((HeaderName::from_bytes(&name).ok()?, value.map(Vec::from)))
    };
    let variant = stored.variant.into_iter().map(selector).collect::<Option<Variant>>()?;
    let at = Timestamp(stored.arrived_millis);
    let arrival = Arrival { at, age: Duration::from_millis(stored.age_millis) };
    // The clone drops the map's spare capacity, which would take hundreds of bytes.
    let mut head = Head::new(&stored.name, status, headers.clone(), Some(variant), arrival);
    head.history = stored.history.unwrap_or(head.history);
    Some(head)
}

#[cfg(test)]
mod tests {
    use crate::wire::schema_tests::check;

    #[test]
    fn a_stored_head_matches_its_schema() {
        check::<super::StoredHead>("StoredHead");
    }
}
