//! The protobuf form of log entries and rosters, between nodes and on disk.
//! The schema is `cloudlet/peer/v1/purge.proto`.

use std::time::Duration;

use bytes::Bytes;
use prost::Message;

use super::{Purge, Scope, journal::LogEntry, roster::Sighting};

/// What two nodes tell each other, in a call and in its answer alike.
#[derive(Message)]
pub(super) struct Exchange {
    /// The sender's positions, which also name the era of the entries.
    #[prost(bytes = "bytes", tag = "1")]
    pub(super) positions: Bytes,
    #[prost(message, repeated, tag = "2")]
    pub(super) entries: Vec<WireEntry>,
    /// In a call: answer only once the entries are durable.
    #[prost(bool, tag = "3")]
    pub(super) durably: bool,
    /// In an answer: the sender's roster.
    #[prost(message, repeated, tag = "4")]
    pub(super) members: Vec<WireMember>,
    #[prost(bool, tag = "5")]
    pub(super) leaving: bool,
    /// In an answer: the URLs of the batch endpoints that origins have named to the sender.
    #[prost(string, repeated, tag = "6")]
    pub(super) endpoints: Vec<String>,
}

/// `PurgeEntry` in the schema.
#[derive(Clone, PartialEq, Message)]
pub(super) struct WireEntry {
    #[prost(fixed64, tag = "1")]
    log: u64,
    #[prost(uint64, tag = "2")]
    number: u64,
    /// 1 for a URL, 2 for a prefix and 3 for a tag. An entry of any other kind counts as lost.
    #[prost(uint32, tag = "3")]
    scope: u32,
    #[prost(string, tag = "4")]
    text: String,
    #[prost(bool, tag = "5")]
    soft: bool,
    /// On disk only: the entry's place in the journal.
    #[prost(fixed64, tag = "6")]
    pub(super) mark: u64,
    #[prost(string, tag = "7")]
    origin: String,
}

/// `RosterMember` in the schema.
#[derive(Clone, PartialEq, Message)]
pub(super) struct WireMember {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(bool, tag = "2")]
    left: bool,
    #[prost(uint64, tag = "3")]
    millis_ago: u64,
}

const SCOPES: [Scope; 3] = [Scope::Url, Scope::Prefix, Scope::Tag];

impl From<&LogEntry> for WireEntry {
    fn from(&LogEntry { log, number, ref purge }: &LogEntry) -> Self {
        let lost = Self { log, number, ..Self::default() };
        let Some(purge) = purge else { return lost };
        let scope = purge.scope() as u32 + 1;
        let origin = purge.origin().into();
        Self { scope, text: purge.text().into(), soft: purge.is_soft(), origin, ..lost }
    }
}

impl From<WireEntry> for LogEntry {
    fn from(WireEntry { log, number, scope, text, soft, origin, .. }: WireEntry) -> Self {
        let scope = scope.checked_sub(1).and_then(|at| SCOPES.get(at as usize));
        let purge = scope.and_then(|&scope| Purge::new(scope, &text).ok());
        Self { log, number, purge: purge.map(|purge| purge.soft(soft).at_origin(&origin)) }
    }
}

impl From<Sighting> for WireMember {
    fn from(Sighting { name, ago, left }: Sighting) -> Self {
        Self { name: name.to_string(), left, millis_ago: ago.as_millis() as u64 }
    }
}

impl WireMember {
    pub(super) fn into_sighting(self) -> Option<Sighting> {
        let ago = Duration::from_millis(self.millis_ago);
        Some(Sighting { name: self.name.parse().ok()?, ago, left: self.left })
    }
}

#[cfg(test)]
mod tests {
    use crate::wire::schema_tests::check;

    #[test]
    fn an_exchange_matches_its_schema() {
        check::<super::Exchange>("Exchange");
    }
}
