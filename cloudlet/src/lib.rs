//! The cache layer of Cloudlet.
//!
//! [`Cache`] is the read path that every door of a node leads to. This crate opens no socket: the
//! daemon hands it an [`Origin`] and its [`Peers`].

pub mod batch;
mod cache;
mod consistency;
mod dense;
mod discovery;
mod dissemination;
mod files;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod lanes;
#[doc(hidden)]
pub mod machine;
mod replacement;
mod store;
mod types;
mod upstream;
pub mod vm_state;
mod wire;

pub use cache::{
    Cache, CacheBuilder, Confirmation, CopyFacts, Finding, HOLDER, HotObject, Keep, NotKept,
    RefreshBudget, Stats,
};
pub use consistency::purge::{Purge, Report, Scope};
pub use discovery::{DigestError, DigestFollower, DigestUpdate, DiscoveryMode};
pub use store::{DataDir, OpenError};
pub use types::{
    Body, ByteRange, ByteSize, ByteStream, Clock, Delivery, Error, Estimator, Interim,
    InterimSender, Key, Member, Mode, NodeName, Objective, ParseError, PolicyKind, Price, Purpose,
    Reply, Request, Rules, Share, Source, Strategy, Tariff, Timestamp, relay_interims,
};
pub use upstream::{Answer, Ask, Origin, PeerError, Peers};

/// Removes hop-by-hop headers, and those that `Connection` names (RFC 9110, 7.6.1).
pub fn strip_hop_by_hop(headers: &mut http::HeaderMap) {
    cloudlet_http::strip_hop_by_hop(headers);
}

/// A node's decisions about what to keep, for a simulator to run without the rest of the node.
pub mod placement {
    pub use crate::{
        dissemination::Placement,
        replacement::Candidate,
        types::{Asker, Rank, Slot},
    };
}

/// A node's decisions about when to validate, for a simulator to run without the rest of the node.
pub mod freshness {
    pub use crate::types::{
        FOLLOW_EVERY, History, MAX_WAITING, PER_CONTACT, Refresh, Refresh as Errand, Validation,
    };
}
