//! Objects in order of their worth per byte, from decayed request counts. The part that the
//! frequency-based policies share.
//!
//! No count is ever decayed. Each request weighs a little more than the one before instead, which
//! gives the same order, and lets the decay time change at no cost. So worth only grows, and a hit
//! need not touch the queue: an entry that reaches the front under an old worth is put back.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, binary_heap::PeekMut},
};

use super::{Asker, Candidate, Holders, Rank, Slot};
use crate::dense::DenseMap;

/// How many absent objects are remembered for each one that is held, within these bounds.
const HISTORY_PER_OBJECT: usize = 8;
const MIN_HISTORY: usize = 2048;
const MAX_HISTORY: usize = 256 * 1024;

/// A node that holds fewer objects decays as if it held this many.
pub(super) const MIN_HELD: usize = 8;

/// When a request weighs this much, all counts are scaled down, long before they could overflow.
pub(super) const MAX_WEIGHT: f64 = 1e15;

/// How much one object is asked for, and whether it is held.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Demand {
    pub(super) size: u64,
    /// The weight of the requests from this node's clients, and of those from its peers.
    pub(super) local: f32,
    pub(super) remote: f32,
    /// As its last request had them.
    pub(super) prices: [f32; 2],
    /// The worth under which it is in the queue. An entry with any other is left over.
    pub(super) queued: f32,
    /// `None` while the object is not held.
    pub(super) rank: Option<Rank>,
    pub(super) lead: Lead,
    /// For Split Cache: it is in the duplicate share.
    pub(super) shielded: bool,
}

/// The peer that makes most of an object's requests, if one does (Boyer and Moore's majority vote).
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Lead {
    pub(super) peer: u8,
    pub(super) margin: u8,
}

/// Says what a copy is worth per byte. That may not fall as its counts grow.
pub(super) trait Worth {
    fn per_byte(&self, demand: &Demand, rank: Rank) -> f32;
}

pub(super) struct Ranking<W> {
    worth: W,
    demands: DenseMap<Slot, Demand>,
    /// By the bits of the worth, which order as it does: it is never negative.
    queue: BinaryHeap<Reverse<(u32, Slot)>>,
    held: usize,
    used: u64,
    /// What the next request weighs.
    weight: f64,
    /// What all requests so far weigh together.
    total: f64,
}

impl<W: Worth> Ranking<W> {
    pub(super) fn new(worth: W) -> Self {
        Self {
            worth,
            demands: DenseMap::default(),
            queue: BinaryHeap::new(),
            held: 0,
            used: 0,
            weight: 1.0,
            total: 0.0,
        }
    }

    pub(super) fn held(&self) -> usize {
        self.held
    }

    pub(super) fn used(&self) -> u64 {
        self.used
    }

    pub(super) fn get(&self, slot: Slot) -> Option<&Demand> {
        self.demands.get(slot)
    }

    pub(super) fn worth(&self) -> &W {
        &self.worth
    }

    pub(super) fn recent_requests(&self) -> f32 {
        (self.total / self.weight) as f32
    }

    /// The demand for an object, which is zero if it is new. Its counts may only be raised.
    pub(super) fn demand(&mut self, copy: Candidate) -> &mut Demand {
        if self.demands.len() - self.held >= self.history_limit() {
            let worth = |demand: &Demand| {
                demand.rank.is_none().then(|| self.worth.per_byte(demand, Rank::Primary))
            };
            forget_lower_half(&mut self.demands, worth);
        }
        self.demands.get_or_insert(copy.slot, Demand { size: copy.size, ..Demand::default() })
    }

    /// Counts a request. Older ones fall to 1/e over `decay_per_object` requests for each object held.
    pub(super) fn visit(
        &mut self,
        copy: Candidate,
        asker: Asker,
        decay_per_object: f64,
    ) -> &mut Demand {
        self.weight *= 1.0 + 1.0 / (decay_per_object * self.held.max(MIN_HELD) as f64);
        if self.weight > MAX_WEIGHT {
            self.scale_down();
        }
        self.total += self.weight;
        let weight = self.weight as f32;
        let demand = self.demand(copy);
        *if asker == Asker::Client { &mut demand.local } else { &mut demand.remote } += weight;
        demand.prices = copy.prices;
        demand
    }

    pub(super) fn expect(&mut self, copy: Candidate, requests: f32) {
        let weight = self.weight as f32;
        let demand = self.demand(copy);
        demand.local = demand.local.max(requests * weight - demand.remote);
    }

    /// Holds an object if it is worth more than all that must leave for it, and returns those.
    pub(super) fn admit(
        &mut self,
        copy: Candidate,
        capacity: u64,
        site: Holders,
    ) -> Option<Vec<Slot>> {
        let before = *self.demand(copy);
        let Candidate { slot, size, .. } = copy;
        let rank = before.rank.unwrap_or(copy.rank);
        let worth = self.worth.per_byte(&Demand { size, ..before }, rank);
        if before.rank.is_some() {
            self.remove(slot);
        }
        let needed = (self.used + size).saturating_sub(capacity);
        let victims = if size <= capacity { self.displace(worth, needed, site) } else { None };
        if victims.is_some() {
            self.hold(slot, size, rank);
        } else if before.rank.is_some() {
            self.hold(slot, before.size, rank);
        }
        victims
    }

    /// Frees `needed` bytes for a newcomer, unless what holds them is worth as much as it is.
    fn displace(&mut self, worth: f32, mut needed: u64, site: Holders) -> Option<Vec<Slot>> {
        // Most newcomers are turned away, and the front of the queue is enough to tell.
        if needed > 0 && self.queue.peek().is_none_or(|front| worth.to_bits() <= front.0.0) {
            return None;
        }
        // Of the last victim, only the bytes that are needed count. The rest is room for others.
        let mut credit = f64::from(worth) * needed as f64;
        let mut victims = Vec::new();
        while needed > 0 {
            // All that is still to leave is worth at least as much a byte as the next to leave.
            let next =
                self.least(site).filter(|&(least, ..)| f64::from(least) * (needed as f64) < credit);
            let Some((least, victim, size)) = next else {
                victims.into_iter().for_each(|(victim, size, rank)| self.hold(victim, size, rank));
                return None;
            };
            self.queue.pop();
            victims.extend(self.remove(victim).map(|rank| (victim, size, rank)));
            credit -= f64::from(least) * size.min(needed) as f64;
            needed = needed.saturating_sub(size);
        }
        Some(victims.into_iter().map(|(victim, ..)| victim).collect())
    }

    /// Gives up the objects that are worth least, until the rest fit in `capacity`.
    pub(super) fn shrink(&mut self, capacity: u64, site: Holders) -> Vec<Slot> {
        let mut victims = Vec::new();
        while self.used > capacity
            && let Some((_, victim, _)) = self.least(site)
        {
            self.remove(victim);
            victims.push(victim);
        }
        victims
    }

    /// Stops holding an object, and returns the rank that it had. Its counts stay.
    pub(super) fn remove(&mut self, slot: Slot) -> Option<Rank> {
        let demand = self.demands.get_mut(slot)?;
        let rank = demand.rank.take()?;
        self.held -= 1;
        self.used -= demand.size;
        Some(rank)
    }

    /// Makes a change that may lower an object's worth.
    pub(super) fn revise(&mut self, slot: Slot, change: impl FnOnce(&mut Demand)) {
        let Some(demand) = self.demands.get_mut(slot) else { return };
        change(demand);
        let size = demand.size;
        if let Some(rank) = self.remove(slot) {
            self.hold(slot, size, rank);
        }
    }

    pub(super) fn ranked(&self) -> Vec<(Slot, Rank, f32)> {
        let held =
            self.demands.iter().filter_map(|(slot, demand)| Some((slot, demand.rank?, demand)));
        let mut held: Vec<_> = held.collect();
        held.sort_by_cached_key(|&(slot, _, demand)| {
            Reverse((self.worth.per_byte(demand, Rank::Primary).to_bits(), slot))
        });
        let share = |demand: &Demand| (demand.local + demand.remote) / self.total.max(1.0) as f32;
        held.into_iter().map(|(slot, rank, demand)| (slot, rank, share(demand))).collect()
    }

    pub(super) fn set_worth(&mut self, worth: W) {
        self.worth = worth;
        self.rebuild_queue();
    }

    /// The held object that is worth least per byte, with that worth and its size.
    ///
    /// A secondary copy that has become the site's last is revalued here, just in time: until it
    /// is next to leave, its worth decides nothing.
    pub(super) fn least(&mut self, site: Holders) -> Option<(f32, Slot, u64)> {
        loop {
            let mut front = self.queue.peek_mut()?;
            let Reverse((bits, slot)) = *front;
            let demand =
                self.demands.get_mut(slot).filter(|demand| demand.queued.to_bits() == bits);
            let Some((rank, demand)) = demand.and_then(|demand| Some((demand.rank?, demand)))
            else {
                PeekMut::pop(front);
                continue;
            };
            let mut worth = self.worth.per_byte(demand, rank);
            if worth <= demand.queued && rank == Rank::Secondary && !site(slot) {
                demand.rank = Some(Rank::Primary);
                worth = self.worth.per_byte(demand, Rank::Primary);
            }
            if worth <= demand.queued {
                return Some((worth, slot, demand.size));
            }
            demand.queued = worth;
            *front = Reverse((worth.to_bits(), slot));
        }
    }

    fn hold(&mut self, slot: Slot, size: u64, rank: Rank) {
        let demand = self.demands.get_or_insert(slot, Demand::default());
        demand.size = size;
        demand.rank = Some(rank);
        demand.queued = self.worth.per_byte(demand, rank);
        self.queue.push(Reverse((demand.queued.to_bits(), slot)));
        self.held += 1;
        self.used += size;
        if self.queue.len() > self.held + self.held / 4 + MIN_HISTORY {
            self.rebuild_queue();
        }
    }

    fn scale_down(&mut self) {
        let scale = std::mem::replace(&mut self.weight, 1.0).recip();
        self.total *= scale;
        for (_, demand) in self.demands.iter_mut() {
            demand.local *= scale as f32;
            demand.remote *= scale as f32;
        }
        self.rebuild_queue();
    }

    fn rebuild_queue(&mut self) {
        let requeue = |(slot, demand): (Slot, &mut Demand)| {
            demand.queued = self.worth.per_byte(demand, demand.rank?);
            Some(Reverse((demand.queued.to_bits(), slot)))
        };
        // In the old one's memory, which is much when a million objects are held.
        let mut queue = std::mem::take(&mut self.queue).into_vec();
        queue.clear();
        queue.extend(self.demands.iter_mut().filter_map(requeue));
        self.queue = queue.into();
    }

    fn history_limit(&self) -> usize {
        (self.held * HISTORY_PER_OBJECT).clamp(MIN_HISTORY, MAX_HISTORY)
    }
}

/// Of the entries to which `worth` gives one, removes the half that is worth least.
pub(super) fn forget_lower_half<T>(
    entries: &mut DenseMap<Slot, T>,
    worth: impl Fn(&T) -> Option<f32>,
) {
    let rank = |slot: Slot, entry: &T| Some((worth(entry)?.to_bits(), slot));
    let mut ranks = Vec::with_capacity(entries.len().min(MAX_HISTORY));
    ranks.extend(entries.iter().filter_map(|(slot, entry)| rank(slot, entry)));
    let middle = ranks.len() / 2;
    let median = (middle > 0).then(|| *ranks.select_nth_unstable(middle).1);
    entries.retain(|slot, entry| rank(slot, entry).is_none_or(|rank| Some(rank) > median));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Strategy, replacement::Meter};

    #[test]
    fn history_is_bounded_and_a_scan_does_not_flush_it() {
        let mut ranking = Ranking::new(Meter::new(&Strategy::default()).prices());
        let copy = |number| Candidate::new(Slot::simulated(number, 0), 1, Rank::Primary);
        for number in [0, 0, 0].into_iter().chain(1..50_000) {
            ranking.visit(copy(number), Asker::Client, f64::INFINITY);
            assert!(ranking.demands.len() <= MIN_HISTORY);
        }
        assert_eq!(ranking.get(copy(0).slot).unwrap().local, 3.0);
    }
}
