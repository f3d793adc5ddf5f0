//! The places where a node gets what it lacks: its peers, child sites, and the origin.

mod children;
mod gateway;
mod origins;
mod peers;
pub(crate) mod provenance;
mod receipt;
mod savings;
mod site;
mod startup;
mod unshared;

use std::sync::Arc;

pub(crate) use self::{
    children::ChildPointers, gateway::Gateway, origins::OriginTable, savings::Savings, site::Site,
    startup::Startup, unshared::UnsharedTable,
};
pub use self::{
    children::HOLDER,
    gateway::Origin,
    peers::{Answer, Ask, PeerError, Peers},
    unshared::Unshared,
};

/// All those places, in the order in which a miss tries them, and what is known of the last.
#[derive(Clone)]
pub(crate) struct Upstream {
    pub(crate) site: Arc<Site>,
    pub(crate) children: Arc<ChildPointers>,
    pub(crate) gateway: Gateway,
    pub(crate) origins: Arc<OriginTable>,
    pub(crate) savings: Arc<Savings>,
    pub(crate) unshared: Arc<UnsharedTable>,
}

/// Who has sent a reply to this node. A reply's [`Source`](crate::Source) does not tell: one that
/// the home has fetched for this node says `Origin` too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sender {
    /// The origin itself, so the reply is news to the site.
    Origin,
    /// Another cache: a peer, or a child site.
    Cache,
}
