//! Which node keeps a copy, and when.
//!
//! Each node decides for itself, in its [`Placement`]. The only word that passes between two nodes
//! is the rank of the copy that one sends the other.

mod bursts;
mod protected;
#[cfg(test)]
mod tests;

use std::time::Duration;

use foldhash::HashSet;

use self::{bursts::Bursts, protected::Protected};
use crate::{
    Member, Strategy, discovery,
    replacement::{self, Candidate, Holders, Meter, Policy},
    types::{Asker, Claim, KeyHash, Rank, Slot},
};

/// Copies that do not compete may take this much of a node, in tenths.
const PROTECTED_TENTHS: u64 = 9;
const MAX_PINS: usize = 100_000;

/// A warmed or hot copy has this many of the node's requests in which to earn its place: so many
/// for each object of its size that the node has room for, within these bounds.
const GRACE_PER_OBJECT: u64 = 8;
const MIN_GRACE: u64 = 256;
const MAX_GRACE: u64 = 1 << 20;

/// What a copy starts with after a restart or its grace. It is more than one request, so that
/// objects which are asked for once do not flush it.
const HEAD_START: f32 = 2.0;

/// Even on a node that has had no requests, a larger share must be worth more.
const MIN_RECENT_REQUESTS: f32 = 100.0;

/// A hot object is copied without regard to its worth only up to this part of a node.
const HOT_PART: u64 = 8;

/// One node's decisions about what to keep. A node and the simulator run this same code.
pub struct Placement {
    policy: Box<dyn Policy>,
    capacity: u64,
    meter: Meter,
    bursts: Bursts,
    /// A pin is on a key, and outlasts its copies.
    pins: HashSet<KeyHash>,
    protected: Protected,
    visits: u64,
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
            protected: Protected::default(),
            visits: 0,
        }
    }

    /// Counts a request that this node has answered, from its store or not.
    pub fn visit(&mut self, copy: Candidate, asker: Asker) {
        if asker == Asker::Client {
            self.bursts.count(copy.slot);
        }
        self.visits += 1;
        self.policy.visit(copy, asker, self.room());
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
        while self.end_a_grace(self.visits, copy.slot, site) {}
        let new_grace = || {
            self.visits
                + (self.capacity / copy.size.max(1))
                    .saturating_mul(GRACE_PER_OBJECT)
                    .clamp(MIN_GRACE, MAX_GRACE)
        };
        let new_grace = new_grace();
        let pinned = self.pins.contains(&copy.slot.key);
        let grace = if claim == Claim::Insisted {
            Some(new_grace)
        } else {
            self.protected.grace_ends(copy.slot)
        };
        if pinned || grace.is_some() {
            let victims = self.protect(copy, grace.filter(|_| !pinned), site);
            if victims.is_some() {
                return victims;
            }
        }
        match claim {
            Claim::Earned => {}
            Claim::Expected(share) => self
                .policy
                .expect(copy, share * self.policy.recent_requests().max(MIN_RECENT_REQUESTS)),
            Claim::Recovered | Claim::Insisted => self.policy.expect(copy, HEAD_START),
        }
        let room = self.room() + self.protected.size_of(copy.slot);
        if let Some(victims) = self.policy.admit(copy, room, site) {
            self.protected.remove(copy.slot);
            return Some(victims);
        }
        // Left to its worth, a hot object would be fetched from its home for a long while yet.
        let hot = copy.rank == Rank::Secondary
            && copy.size <= room / HOT_PART
            && self.bursts.is_hot(copy.slot);
        if hot { self.protect(copy, Some(new_grace), site) } else { None }
    }

    /// Takes `copy` out of the competition, at the cost of whatever is worth least in it.
    fn protect(
        &mut self,
        copy: Candidate,
        grace_ends: Option<u64>,
        site: Holders,
    ) -> Option<Vec<Slot>> {
        let limit = (self.capacity / 10 * PROTECTED_TENTHS).checked_sub(copy.size)?;
        while self.protected.bytes() - self.protected.size_of(copy.slot) > limit {
            self.end_a_grace(u64::MAX, copy.slot, site).then_some(())?;
        }
        self.policy.remove(copy.slot);
        self.protected.insert(copy, grace_ends);
        Some(self.policy.shrink(self.room(), site))
    }

    /// Hands a copy whose grace is over by `now` to the policy. It brings its space with it, so
    /// nothing has to leave.
    fn end_a_grace(&mut self, now: u64, except: Slot, site: Holders) -> bool {
        let Some(copy) = self.protected.end_a_grace(now, except) else { return false };
        self.policy.expect(copy, HEAD_START);
        let victims = self.policy.admit(copy, self.room(), site);
        debug_assert_eq!(victims, Some(Vec::new()));
        true
    }

    /// The bytes that the policy has to fill.
    fn room(&self) -> u64 {
        self.capacity - self.protected.bytes()
    }

    pub(crate) fn remove(&mut self, slot: Slot) {
        self.policy.remove(slot);
        self.protected.remove(slot);
    }

    /// Takes effect when the key's copies are next claimed. Returns whether the key is pinned now.
    pub(crate) fn set_pin(&mut self, key: KeyHash, pin: bool) -> bool {
        if !pin {
            self.pins.remove(&key);
        } else if self.pins.len() < MAX_PINS {
            self.pins.insert(key);
        }
        self.pins.contains(&key)
    }

    pub(crate) fn is_pinned(&self, slot: Slot) -> bool {
        self.protected.is_pinned(slot)
    }

    pub(crate) fn pins(&self) -> impl Iterator<Item = KeyHash> {
        self.pins.iter().copied()
    }

    pub(crate) fn used(&self) -> u64 {
        self.policy.used() + self.protected.bytes()
    }

    /// What is held, the most valuable first, with the claim that each would have on another node.
    pub(crate) fn ranked(&self) -> Vec<(Slot, Rank, Claim)> {
        let protected = self.protected.slots().map(|slot| (slot, Rank::Primary, Claim::Insisted));
        let others = self.policy.ranked().into_iter();
        protected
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
        Self { slot, size, rank, prices: [0.0; 2] }
    }
}
