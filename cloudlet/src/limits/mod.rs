//! What bounds a node under load, in the core and in the daemon alike. No part of the stable API.

mod memory;
mod quota;
mod read_ahead;
mod shelf;

pub(crate) use self::shelf::shelved;
pub use self::{
    memory::{Charge, Counted, TransferMemory, with_guard},
    quota::{FetchPlace, FetchQuota, Holder, Place, Quota},
    read_ahead::finishing_reads,
    shelf::{Loss, Shelf},
};

/// A body of up to so many bytes is not charged for. The limits on requests bound those.
pub const SMALL_BODY: u64 = 32 * 1024;
