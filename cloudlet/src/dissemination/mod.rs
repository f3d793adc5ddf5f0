//! Which node keeps a copy, and when.
//!
//! Each node decides for itself, in its [`Placement`]. The only word that passes between two nodes
//! is the rank of the copy that one sends the other.

mod bursts;
mod strategy;
#[cfg(test)]
mod tests;

use std::time::Duration;

use foldhash::{HashMap, HashSet};

use self::bursts::Bursts;
pub use self::strategy::{Objective, PolicyKind, Share, Strategy};
use crate::{
    Member, discovery,
    key::KeyHash,
    replacement::{self, Asker, Candidate, Holders, Meter, Policy, Rank, Slot},
};

/// Pins may take this much of a node, in tenths, and be this many.
const PINNED_TENTHS: u64 = 9;
const MAX_PINS: usize = 100_000;

/// A copy that is insisted on counts as having had at least so many requests.
const INSISTED_REQUESTS: f32 = 8.0;

/// More than one, so that objects asked for once do not flush a node that has just restarted.
const RECOVERED_REQUESTS: f32 = 2.0;

/// Even on a node that has had no requests, a larger share must be worth more.
const MIN_RECENT_REQUESTS: f32 = 100.0;

/// A hot object is copied without regard to its worth only up to this part of a node.
const HOT_PART: u64 = 8;

/// On what grounds a copy asks for space.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Claim {
    /// The requests that this node has seen.
    #[default]
    Earned,
    /// It is said to get this share of the node's requests.
    Expected(f32),
    /// It was worth its space before a restart, which has cost the node its counts.
    Recovered,
    /// Whatever it is worth.
    Insisted,
}

/// One node's decisions about what to keep. A node and the simulator run this same code.
pub struct Placement {
    policy: Box<dyn Policy>,
    capacity: u64,
    meter: Meter,
    bursts: Bursts,
    /// A pin is on a key, and outlasts its copies. The policy does not know of pinned copies.
    pins: HashSet<KeyHash>,
    pinned: HashMap<Slot, u64>,
    pinned_bytes: u64,
}

impl Placement {
    /// An empty node of `capacity` bytes.
    pub fn new(strategy: &Strategy, capacity: u64) -> Self {
        let meter = Meter::new(strategy);
        Self {
            policy: replacement::policy(strategy, meter.prices()),
            capacity,
            meter,
            bursts: Bursts::new(),
            pins: HashSet::default(),
            pinned: HashMap::default(),
            pinned_bytes: 0,
        }
    }

    /// Counts a request that this node has answered, from its store or not.
    pub fn visit(&mut self, copy: Candidate, asker: Asker) {
        if asker == Asker::Client {
            self.bursts.count(copy.slot);
        }
        if !self.pinned.contains_key(&copy.slot) {
            self.policy.visit(copy, asker, self.capacity - self.pinned_bytes);
        }
    }

    /// Offers a copy that has just been fetched. Returns what must leave for it, or `None` to refuse
    /// it. `elsewhere` tells whether another node holds a copy of an object.
    pub fn offer(
        &mut self,
        copy: Candidate,
        elsewhere: &dyn Fn(Slot) -> bool,
    ) -> Option<Vec<Slot>> {
        self.claim(copy, Claim::Earned, elsewhere)
    }

    /// The rank of the copy that `peer` gets of an object that is held here.
    pub fn rank_for(&mut self, slot: Slot, peer: u8, elsewhere: &dyn Fn(Slot) -> bool) -> Rank {
        if self.policy.cede(slot, peer, elsewhere) { Rank::Primary } else { Rank::Secondary }
    }

    pub(crate) fn claim(
        &mut self,
        copy: Candidate,
        claim: Claim,
        site: Holders,
    ) -> Option<Vec<Slot>> {
        let other_pins = self.pinned_bytes - self.pinned.get(&copy.slot).unwrap_or(&0);
        if self.pins.contains(&copy.slot.key)
            && other_pins + copy.size <= self.capacity / 10 * PINNED_TENTHS
        {
            self.remove(copy.slot);
            self.pinned.insert(copy.slot, copy.size);
            self.pinned_bytes += copy.size;
            return Some(self.policy.shrink(self.capacity - self.pinned_bytes, site));
        }
        let room = self.capacity - other_pins;
        // Left to its worth, a hot object would be fetched from its home for a long while yet.
        let hot = copy.rank == Rank::Secondary
            && copy.size <= room / HOT_PART
            && self.bursts.is_hot(copy.slot);
        let victims = match claim {
            Claim::Earned => self.policy.admit(copy, room, site),
            Claim::Expected(share) => self.admit_with(
                copy,
                share * self.policy.recent_requests().max(MIN_RECENT_REQUESTS),
                room,
                site,
            ),
            Claim::Recovered => self.admit_with(copy, RECOVERED_REQUESTS, room, site),
            Claim::Insisted => self.insist(copy, room, site),
        };
        let victims = victims.or_else(|| hot.then(|| self.insist(copy, room, site))?)?;
        self.release_pinned(copy.slot);
        Some(victims)
    }

    /// Credits a copy with just enough requests to get in. From then on it competes like any other.
    fn insist(&mut self, copy: Candidate, room: u64, site: Holders) -> Option<Vec<Slot>> {
        let copy =
            Some(Candidate { rank: Rank::Primary, ..copy }).filter(|copy| copy.size <= room)?;
        (0..40).find_map(|doublings| {
            self.admit_with(copy, INSISTED_REQUESTS * 2f32.powi(doublings), room, site)
        })
    }

    fn admit_with(
        &mut self,
        copy: Candidate,
        requests: f32,
        room: u64,
        site: Holders,
    ) -> Option<Vec<Slot>> {
        self.policy.expect(copy, requests);
        self.policy.admit(copy, room, site)
    }

    pub(crate) fn remove(&mut self, slot: Slot) {
        self.policy.remove(slot);
        self.release_pinned(slot);
    }

    fn release_pinned(&mut self, slot: Slot) {
        self.pinned_bytes -= self.pinned.remove(&slot).unwrap_or(0);
    }

    /// Takes effect when the key's copies are next claimed.
    pub(crate) fn set_pin(&mut self, key: KeyHash, pin: bool) {
        if !pin {
            self.pins.remove(&key);
        } else if self.pins.len() < MAX_PINS {
            self.pins.insert(key);
        }
    }

    pub(crate) fn is_pinned(&self, slot: Slot) -> bool {
        self.pinned.contains_key(&slot)
    }

    pub(crate) fn used(&self) -> u64 {
        self.policy.used() + self.pinned_bytes
    }

    /// What is held, the most valuable first, with the claim that each would have on another node.
    pub(crate) fn ranked(&self) -> Vec<(Slot, Rank, Claim)> {
        let pinned = self.pinned.keys().map(|&slot| (slot, Rank::Primary, Claim::Insisted));
        let others = self.policy.ranked().into_iter();
        pinned
            .chain(others.map(|(slot, rank, share)| (slot, rank, Claim::Expected(share))))
            .collect()
    }

    /// Notes how long a fetch took to its head and, if nothing held it back, over its body.
    pub(crate) fn note_fetch(
        &mut self,
        from_origin: bool,
        head: Duration,
        body: Option<(u64, Duration)>,
    ) {
        self.meter.add(from_origin, head, body);
    }

    /// Puts measured prices in force. That takes time in proportion to the objects known.
    pub(crate) fn reprice(&mut self) {
        if let Some(prices) = self.meter.reprice() {
            self.policy.set_prices(prices);
        }
    }
}

impl Slot {
    /// The slot of the simulated object `number`, whose key is as good as random under `seed`.
    pub fn simulated(number: u32, seed: u64) -> Self {
        let key = xxhash_rust::xxh3::xxh3_64_with_seed(&number.to_le_bytes(), seed);
        Self { key: KeyHash(key), variant: number.into() }
    }

    /// The number that [`Slot::simulated`] was given.
    pub fn number(self) -> u32 {
        self.variant as u32
    }

    /// The position in `site` of this slot's home.
    pub fn home(self, site: &[Member]) -> usize {
        let home =
            site.split_first().and_then(|(first, rest)| discovery::home(self.key, first, rest));
        home.and_then(|home| site.iter().position(|member| std::ptr::eq(member, home))).unwrap_or(0)
    }
}

impl Candidate {
    /// A copy of `size` bytes, which gets `rank` unless it is held already.
    pub fn new(slot: Slot, size: u64, rank: Rank) -> Self {
        Self { slot, size, rank }
    }
}
