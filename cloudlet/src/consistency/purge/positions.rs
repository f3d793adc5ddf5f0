//! How far someone has read in each of a site's purge logs.

use std::collections::BTreeMap;

use bytes::{BufMut, Bytes};

/// A node starts a new log each time that it runs, so no number in one is ever given out twice,
/// not even after a crash or by a restored folder.
pub(super) type LogId = u64;

/// When a site has more logs than this, it drops them all and starts the next era.
pub(super) const MAX_LOGS: usize = 256;

/// An era, and the number of the last entry of each of its logs.
///
/// It is kept as it is sent: the era, then each log's id and number, all 8 bytes big-endian.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Positions(Bytes);

impl Positions {
    /// `logs` must be sorted by id.
    pub(super) fn new(era: u64, logs: impl IntoIterator<Item = (LogId, u64)>) -> Self {
        let mut bytes = era.to_be_bytes().to_vec();
        for (log, last) in logs {
            bytes.put_u64(log);
            bytes.put_u64(last);
        }
        Self(bytes.into())
    }

    /// Bytes of any other form stand for someone who has read nothing.
    pub(crate) fn from_bytes(bytes: Bytes) -> Self {
        let is_valid = bytes.len() % 16 == 8 && bytes.len() / 16 <= MAX_LOGS;
        Self(if is_valid { bytes } else { Bytes::new() })
    }

    pub(crate) fn to_bytes(&self) -> Bytes {
        self.0.clone()
    }

    /// Eras start at 1, so 0 means that nothing is known.
    pub(super) fn era(&self) -> u64 {
        self.0.first_chunk().copied().map_or(0, u64::from_be_bytes)
    }

    pub(super) fn last_in(&self, log: LogId) -> u64 {
        self.find(log).unwrap_or(0)
    }

    pub(super) fn has(&self, log: LogId) -> bool {
        self.find(log).is_some()
    }

    pub(super) fn logs(&self) -> impl Iterator<Item = (LogId, u64)> {
        self.pairs().iter().map(split)
    }

    /// Whether these include every entry that `others` do.
    pub(crate) fn cover(&self, others: &Self) -> bool {
        self.era() == others.era() && others.logs().all(|(log, last)| self.last_in(log) >= last)
    }

    /// These positions, once `entries` have been read too.
    pub(super) fn and(&self, entries: impl Iterator<Item = (LogId, u64)>) -> Self {
        let mut logs: BTreeMap<_, _> = self.logs().collect();
        logs.extend(entries);
        Self::new(self.era(), logs)
    }

    fn find(&self, log: LogId) -> Option<u64> {
        let at = self.pairs().binary_search_by_key(&log, |pair| split(pair).0).ok()?;
        Some(split(&self.pairs()[at]).1)
    }

    fn pairs(&self) -> &[[u8; 16]] {
        self.0.get(8..).unwrap_or_default().as_chunks().0
    }
}

fn split(pair: &[u8; 16]) -> (LogId, u64) {
    let both = u128::from_be_bytes(*pair);
    ((both >> 64) as u64, both as u64)
}
