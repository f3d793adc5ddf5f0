//! What bounds a node under load, in the core and in the daemon alike. No part of the stable API.

mod finishing;
mod memory;
mod quota;
mod shelf;

pub(crate) use self::shelf::shelved;
pub use self::{
    finishing::finishing_reads,
    memory::{Charge, Counted, TransferMemory, with_guard},
    quota::{FetchPlace, FetchQuota, Holder, Place, Quota},
    shelf::{Loss, Shelf},
};

/// A body of up to so many bytes is not charged for. The limits on requests bound those.
pub const SMALL_BODY: u64 = 32 * 1024;
