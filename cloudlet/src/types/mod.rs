//! The types that the other modules share. Of this crate they use only the wall clock.

mod awaited;
mod error;
mod grant;
mod history;
mod identity;
mod interim;
mod key;
mod node;
mod placement;
mod range;
mod reply;
mod request;
mod rules;
pub mod settings;
mod share;
mod size;
mod stale_reason;
mod strategy;
mod tariff;
mod time;

pub use self::{
    awaited::Awaited,
    error::{Error, ParseError},
    history::{Estimator, FOLLOW_EVERY, History, MAX_WAITING, PER_CONTACT, Refresh, Validation},
    interim::{Interim, InterimSender, relay_interims},
    key::Key,
    node::{Member, NodeName},
    placement::{Asker, Rank, Slot},
    range::ByteRange,
    reply::{Body, ByteStream, Reply, Source},
    request::{Purpose, Request},
    rules::{Mode, Rules},
    share::Share,
    size::ByteSize,
    strategy::{Objective, PolicyKind, Strategy},
    tariff::{Delivery, Price, Tariff},
    time::{Clock, Timestamp},
};
pub(crate) use self::{
    grant::Grant,
    identity::{ANONYMOUS, Identity},
    key::KeyHash,
    placement::Claim,
    range::{RangeSet, SLICE, slice_around, slices_of},
    reply::Forward,
    stale_reason::StaleReason,
};
