//! Split Cache: a share λ of a node holds what its own clients ask for most, as every other node
//! does too. The rest holds objects that are unique in the site.

use super::{
    Asker, Candidate, Holders, Policy, Prices, Rank, Slot,
    ranking::{Demand, Ranking, Worth},
};
use crate::Share;

/// The model is of steady demand, so counts decay only very slowly.
const DECAY_PER_OBJECT: f64 = 1024.0;

/// A λ that is being found can cross its whole range in so many offers per object held.
const SETTLING: f64 = 16.0;

pub(super) struct Split {
    /// Everything that is held. What is in the duplicate share is shielded from eviction here.
    all: Ranking<SiteWide>,
    /// Which objects are in the duplicate share.
    duplicates: Ranking<Local>,
    lambda: f64,
    is_given: bool,
    prices: Prices,
}

struct SiteWide;

impl Worth for SiteWide {
    fn per_byte(&self, demand: &Demand, rank: Rank) -> f32 {
        match rank {
            _ if demand.shielded => f32::MAX,
            Rank::Primary => (demand.local + demand.remote) / demand.size.max(1) as f32,
            Rank::Secondary => 0.0,
        }
    }
}

struct Local;

impl Worth for Local {
    fn per_byte(&self, demand: &Demand, _: Rank) -> f32 {
        demand.local / demand.size.max(1) as f32
    }
}

impl Split {
    pub(super) fn new(lambda: Option<Share>, prices: Prices) -> Self {
        let all = Ranking::new(SiteWide);
        let duplicates = Ranking::new(Local);
        Self {
            all,
            duplicates,
            lambda: lambda.map_or(0.0, Share::get),
            is_given: lambda.is_some(),
            prices,
        }
    }

    fn share_of(&self, capacity: u64) -> u64 {
        (self.lambda * capacity as f64).round() as u64
    }

    /// Takes `copy` into the duplicate share, if it is more popular here than what it displaces.
    fn try_as_duplicate(&mut self, copy: Candidate, capacity: u64) -> bool {
        let asked_for = self.duplicates.get(copy.slot).is_some_and(|demand| demand.local > 0.0);
        let share = self.share_of(capacity);
        let displaced = asked_for.then(|| self.duplicates.admit(copy, share, &|_| true)).flatten();
        displaced.map(|displaced| self.unshield(displaced)).is_some()
    }

    fn unshield(&mut self, slots: Vec<Slot>) {
        slots.into_iter().for_each(|slot| self.all.revise(slot, |demand| demand.shielded = false));
    }

    /// The cost is least where the last byte of either share saves as much as that of the other.
    /// This moves λ a step towards the share whose last byte saves more.
    fn adjust_lambda(&mut self, capacity: u64, site: Holders) {
        let Some((_, last_unique, _)) = self.all.least(site) else { return };
        let last_duplicate = self.duplicates.least(&|_| true).map(|(_, slot, _)| slot);
        let saving = |slot, rank: Option<Rank>| {
            let demand = self.all.get(slot)?;
            Some(self.prices.per_byte(demand, rank.or(demand.rank)?))
        };
        let grows = last_duplicate
            .is_none_or(|slot| saving(slot, Some(Rank::Secondary)) > saving(last_unique, None));
        let step = 1.0 / (SETTLING * self.all.held() as f64);
        self.lambda = (self.lambda + if grows { step } else { -step }).clamp(0.0, 1.0);
        let displaced = self.duplicates.shrink(self.share_of(capacity), &|_| true);
        self.unshield(displaced);
    }
}

impl Policy for Split {
    fn visit(&mut self, copy: Candidate, asker: Asker, capacity: u64) {
        let demand = *self.all.visit(copy, asker, DECAY_PER_OBJECT);
        if asker == Asker::Client {
            let per_duplicate = DECAY_PER_OBJECT * self.all.held().max(1) as f64
                / self.duplicates.held().max(1) as f64;
            self.duplicates.visit(copy, asker, per_duplicate.max(DECAY_PER_OBJECT));
            let held = Candidate { size: demand.size, ..copy };
            if demand.rank.is_some() && !demand.shielded && self.try_as_duplicate(held, capacity) {
                self.all.revise(copy.slot, |demand| demand.shielded = true);
            }
        }
    }

    fn admit(&mut self, copy: Candidate, capacity: u64, site: Holders) -> Option<Vec<Slot>> {
        if !self.is_given {
            self.adjust_lambda(capacity, site);
        }
        self.duplicates.remove(copy.slot);
        let shielded = self.try_as_duplicate(copy, capacity);
        self.all.demand(copy);
        self.all.revise(copy.slot, |demand| demand.shielded = shielded);
        let victims = self.all.admit(copy, capacity, site);
        match &victims {
            Some(victims) => victims.iter().for_each(|&victim| self.remove(victim)),
            None if shielded => {
                self.duplicates.remove(copy.slot);
                self.unshield(vec![copy.slot]);
            }
            None => {}
        }
        victims
    }

    fn shrink(&mut self, capacity: u64, site: Holders) -> Vec<Slot> {
        let displaced = self.duplicates.shrink(self.share_of(capacity), &|_| true);
        self.unshield(displaced);
        self.all.shrink(capacity, site)
    }

    fn remove(&mut self, slot: Slot) {
        self.all.remove(slot);
        if self.duplicates.remove(slot).is_some() {
            self.unshield(vec![slot]);
        }
    }

    fn used(&self) -> u64 {
        self.all.used()
    }

    fn ranked(&self) -> Vec<(Slot, Rank, f32)> {
        self.all.ranked()
    }

    fn expect(&mut self, copy: Candidate, requests: f32) {
        self.all.expect(copy, requests);
        self.duplicates.expect(copy, requests);
    }

    fn recent_requests(&self) -> f32 {
        self.all.recent_requests()
    }

    fn set_prices(&mut self, prices: Prices) {
        self.prices = prices;
    }
}
