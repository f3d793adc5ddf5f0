//! A sequence of requests: a recorded trace, or made-up Zipf demand.

use std::path::Path;

use cloudlet_core::ByteSize;

use crate::{
    Error,
    content::Object,
    demand::{Demand, LeftOut},
    trace::{self, Trace},
};

/// Requests, in the order in which they are made.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Workload {
    pub(crate) requests: Vec<Demand>,
    pub(crate) left_out: LeftOut,
}

impl Workload {
    /// Reads a CSV trace or an access log, plain or compressed.
    pub fn from_trace(path: &Path) -> Result<Self, Error> {
        let Trace { requests, left_out } = trace::read(path)?;
        Ok(Self { requests, left_out })
    }

    /// Says what was left out of the file, if anything was.
    pub fn omissions(&self) -> Option<String> {
        let LeftOut { unreadable, first_unreadable, other_requests, sizes } = self.left_out;
        if sizes {
            return Some("no column is named size, so every object has size 1".into());
        }
        let unreadable = first_unreadable
            .map(|first| format!("{unreadable} unreadable lines (the first is line {first})"));
        let others = (other_requests > 0)
            .then(|| format!("{other_requests} requests that are not GETs with status 200"));
        unreadable
            .into_iter()
            .chain(others)
            .reduce(|a, b| format!("{a} and {b}"))
            .map(|what| format!("left out {what}"))
    }

    /// Gives every object this size.
    #[must_use]
    pub fn with_size(self, size: ByteSize) -> Self {
        self.with_sizes(|_| size.bytes().min(Object::MAX_SIZE))
    }

    pub(crate) fn with_sizes(mut self, size_of: impl Fn(u64) -> u64) -> Self {
        for Demand { object, .. } in &mut self.requests {
            object.size = size_of(object.key);
        }
        self
    }
}
