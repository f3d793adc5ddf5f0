//! The cache layer of Cloudlet.
//!
//! [`Cache`] is one node's part of a site's cache. This crate opens no socket: the daemon hands it
//! an [`Origin`] and its [`Peers`].
//!
//! Each line of modules uses only the lines above it. To follow a request, start in `read`.
//!
//! 1. `types`, and then `limits`
//! 2. `consistency`, `replacement`, `discovery`
//! 3. `dissemination`
//! 4. `store`
//! 5. `upstream`
//! 6. `fill`, `differences`
//! 7. `read`, `purge_sync`, `vm_state`
//! 8. `refresh`
//! 9. `cache`

pub mod batch;
mod cache;
mod consistency;
mod dense;
mod differences;
mod discovery;
mod dissemination;
mod files;
mod fill;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod lanes;
#[doc(hidden)]
pub mod limits;
#[doc(hidden)]
pub mod machine;
mod purge_sync;
mod read;
mod refresh;
mod replacement;
mod store;
mod types;
mod upstream;
pub mod vm_state;
mod wire;

pub use cache::{Cache, CacheBuilder, CopyFacts, Finding, HotObject, Keep, NotKept, Stats};
pub use cloudlet_http::personal::{HarmlessHeaders, HeaderGlob};
pub use consistency::purge::{Purge, Report, Scope};
pub use discovery::{DigestError, DigestFollower, DigestUpdate, DiscoveryMode};
pub use purge_sync::Confirmation;
pub use refresh::RefreshBudget;
pub use store::{DataDir, OpenError};
pub use types::{
    Awaited, Body, ByteRange, ByteSize, ByteStream, Clock, Delivery, Error, Estimator, Interim,
    InterimSender, Key, Member, Mode, NodeName, Objective, ParseError, PolicyKind, Price, Purpose,
    Reply, Request, Rules, Share, Source, Strategy, Tariff, Timestamp, relay_interims,
};
pub use upstream::{Answer, Ask, HOLDER, Origin, PeerError, Peers, Unshared};
#[doc(hidden)]
pub use {
    cache::{Pin, PinId},
    types::settings,
};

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
