//! What leaves when space runs out. A policy names victims; the store deletes them.
//!
//! Policies count time in requests, and never read a clock. An idle node forgets nothing, and the
//! simulator decides exactly as a node does.

mod benefit;
mod decay;
mod lfu;
mod lru;
mod prices;
mod ranking;
mod split;
#[cfg(test)]
mod tests;

pub(crate) use self::prices::{Meter, Prices};
use self::{benefit::Benefit, lfu::Lfu, lru::Lru, split::Split};
use crate::{
    PolicyKind, Strategy,
    types::{Asker, Rank, Slot},
};

/// A copy that a node holds, or could.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub(crate) slot: Slot,
    pub(crate) size: u64,
    /// The rank that it would get. One that is held already keeps its own.
    pub(crate) rank: Rank,
    /// `Cd` and `Cr` by its route's tariff, or zeros for the node's own prices.
    pub(crate) prices: [f32; 2],
}

/// Tells whether another node of the site holds a copy.
pub(crate) type Holders<'a> = &'a dyn Fn(Slot) -> bool;

/// Decides which objects a node keeps. It forgets the victims that it returns.
pub(crate) trait Policy: Send {
    /// Counts a request, whether or not the object is held.
    fn visit(&mut self, copy: Candidate, asker: Asker, capacity: u64);

    /// Asks to hold `copy`, in place of whatever its slot holds now. Returns the objects that must
    /// leave for it. `None` refuses, and changes nothing.
    fn admit(&mut self, copy: Candidate, capacity: u64, site: Holders) -> Option<Vec<Slot>>;

    /// Returns the objects that must leave for the rest to fit in `capacity`.
    fn shrink(&mut self, capacity: u64, site: Holders) -> Vec<Slot>;

    /// Forgets an object that left for some other reason.
    fn remove(&mut self, slot: Slot);

    /// The bytes that the held objects take.
    fn used(&self) -> u64;

    /// The held objects, the most valuable first, each with its rank and share of the requests.
    fn ranked(&self) -> Vec<(Slot, Rank, f32)>;

    /// Takes an object to have had at least so many recent requests.
    fn expect(&mut self, _copy: Candidate, _requests: f32) {}

    /// How many requests count as recent.
    fn recent_requests(&self) -> f32 {
        0.0
    }

    /// Whether `peer`, which has just been sent this object, should hold the primary copy from
    /// now on. If so, the one here becomes a secondary.
    fn cede(&mut self, _slot: Slot, _peer: u8, _site: Holders) -> bool {
        false
    }

    fn set_prices(&mut self, _prices: Prices) {}
}

pub(crate) fn policy(strategy: &Strategy, prices: Prices) -> Box<dyn Policy> {
    match strategy.policy {
        PolicyKind::Benefit => Box::new(Benefit::new(prices)),
        PolicyKind::Split => Box::new(Split::new(strategy.lambda, prices)),
        PolicyKind::Lru => Box::new(Lru::default()),
        PolicyKind::Lfu => Box::new(Lfu::new()),
    }
}
