//! What workloads are made of, whether they are read from a trace or made up.

use serde::Serialize;

use crate::content::Object;

/// The most requests in a workload, all of which are held in memory.
pub(crate) const MAX_REQUESTS: usize = 100_000_000;

/// One request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Demand {
    /// Client `c` asks node `c mod M`. Where a trace has no client, this is the row's number.
    pub(crate) client: u64,
    pub(crate) object: Object,
}

/// The lines of an access log that are not requests of the workload, and whether a trace has no sizes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct LeftOut {
    #[serde(rename = "unreadable_lines")]
    pub(crate) unreadable: u64,
    #[serde(skip)]
    pub(crate) first_unreadable: Option<u64>,
    pub(crate) other_requests: u64,
    #[serde(skip)]
    pub(crate) sizes: bool,
}
