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
mod error;
mod files;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod key;
mod lanes;
#[doc(hidden)]
pub mod machine;
mod message;
mod node;
mod range;
mod replacement;
mod size;
mod store;
mod tariff;
mod time;
mod upstream;
pub mod vm_state;

pub use cache::{
    Cache, CacheBuilder, Confirmation, CopyFacts, Finding, HOLDER, HotObject, Keep, NotKept,
    RefreshBudget, Stats,
};
pub use consistency::{
    Estimator, Mode, Rules,
    purge::{Purge, Report, Scope},
    strip_hop_by_hop,
};
pub use discovery::{DigestError, DigestFollower, DigestUpdate, DiscoveryMode};
pub use dissemination::{Objective, PolicyKind, Share, Strategy};
pub use error::{Error, ParseError};
pub use key::Key;
pub use message::{
    Body, ByteStream, Interim, InterimSender, Reply, Request, Source, relay_interims,
};
pub use node::{Member, NodeName};
pub use range::ByteRange;
pub use size::ByteSize;
pub use store::{DataDir, OpenError};
pub use tariff::{Delivery, Price, Tariff};
pub use time::{Clock, Timestamp};
pub use upstream::{Answer, Ask, Origin, PeerError, Peers};

/// A node's decisions about what to keep, for a simulator to run without the rest of the node.
pub mod placement {
    pub use crate::{
        dissemination::Placement,
        replacement::{Asker, Candidate, Rank, Slot},
    };
}

/// A node's decisions about when to validate, for a simulator to run without the rest of the node.
pub mod freshness {
    pub use crate::consistency::{
        Errand, FOLLOW_EVERY, History, MAX_WAITING, PER_CONTACT, Validation,
    };
}
