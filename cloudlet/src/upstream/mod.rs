//! The places where a node gets what it lacks: its peers, and the origin.

mod gateway;
mod peers;

pub(crate) use self::gateway::Gateway;
pub use self::{
    gateway::Origin,
    peers::{Answer, Ask, PeerError, Peers},
};
