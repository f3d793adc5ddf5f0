//! Least frequently used, as a baseline: counts never decay, and neither size nor rank matters.

use super::{
    Asker, Candidate, Holders, Policy, Rank, Slot,
    ranking::{Demand, Ranking, Worth},
};

pub(super) struct Lfu(Ranking<Requests>);

struct Requests;

impl Worth for Requests {
    fn per_byte(&self, demand: &Demand, _: Rank) -> f32 {
        demand.local + demand.remote
    }
}

impl Lfu {
    pub(super) fn new() -> Self {
        Self(Ranking::new(Requests))
    }
}

impl Policy for Lfu {
    fn visit(&mut self, copy: Candidate, asker: Asker, _: u64) {
        self.0.visit(copy, asker, f64::INFINITY);
    }

    fn admit(&mut self, copy: Candidate, capacity: u64, site: Holders) -> Option<Vec<Slot>> {
        self.0.admit(copy, capacity, site)
    }

    fn shrink(&mut self, capacity: u64, site: Holders) -> Vec<Slot> {
        self.0.shrink(capacity, site)
    }

    fn remove(&mut self, slot: Slot) {
        self.0.remove(slot);
    }

    fn used(&self) -> u64 {
        self.0.used()
    }

    fn ranked(&self) -> Vec<(Slot, Rank, f32)> {
        self.0.ranked()
    }

    fn expect(&mut self, copy: Candidate, requests: f32) {
        self.0.expect(copy, requests);
    }

    fn recent_requests(&self) -> f32 {
        self.0.recent_requests()
    }
}
