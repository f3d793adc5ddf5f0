//! Benefit: keeps the copies that save most per byte, at prices and a decay time that it measures.

use super::{
    Asker, Candidate, Holders, Policy, Prices, Rank, Slot,
    decay::Decay,
    ranking::{Demand, Lead, Ranking},
};

/// The primary copy moves to a peer whose requests are so far ahead. Other requests count several
/// times against it, so that a copy never wanders between nodes of like demand.
const LEAD_TO_MOVE: u8 = 8;
const OTHER_PEER: u8 = 2;
const OWN_CLIENT: u8 = 3;

pub(super) struct Benefit {
    ranking: Ranking<Prices>,
    decay: Decay,
}

impl Benefit {
    pub(super) fn new(prices: Prices) -> Self {
        Self { ranking: Ranking::new(prices), decay: Decay::new() }
    }
}

impl Policy for Benefit {
    fn visit(&mut self, copy: Candidate, asker: Asker, capacity: u64) {
        let held = self.ranking.held();
        let prices = *self.ranking.worth();
        let demand = self.ranking.visit(copy, asker, self.decay.per_object());
        let Lead { peer: leader, margin } = demand.lead;
        demand.lead = match asker {
            Asker::Peer(peer) if peer == leader || margin == 0 => {
                Lead { peer, margin: margin.saturating_add(1) }
            }
            Asker::Peer(_) => Lead { peer: leader, margin: margin.saturating_sub(OTHER_PEER) },
            Asker::Client => Lead { peer: leader, margin: margin.saturating_sub(OWN_CLIENT) },
        };
        let (origin, peer) = prices.for_record(&Demand { size: copy.size, ..*demand });
        let saving = match (asker, demand.rank.unwrap_or(copy.rank)) {
            (Asker::Client, Rank::Primary) => origin,
            (Asker::Client, Rank::Secondary) => peer,
            (Asker::Peer(_), _) => origin - peer,
        };
        self.decay.observe(copy.slot, copy.size, saving, held, capacity);
    }

    fn admit(&mut self, copy: Candidate, capacity: u64, site: Holders) -> Option<Vec<Slot>> {
        self.ranking.admit(copy, capacity, site)
    }

    fn shrink(&mut self, capacity: u64, site: Holders) -> Vec<Slot> {
        self.ranking.shrink(capacity, site)
    }

    fn remove(&mut self, slot: Slot) {
        self.ranking.remove(slot);
    }

    fn used(&self) -> u64 {
        self.ranking.used()
    }

    fn ranked(&self) -> Vec<(Slot, Rank, f32)> {
        self.ranking.ranked()
    }

    fn expect(&mut self, copy: Candidate, requests: f32) {
        self.ranking.expect(copy, requests);
    }

    fn recent_requests(&self) -> f32 {
        self.ranking.recent_requests()
    }

    /// No answer from the peer is needed. If it turns the copy down, the one here is found to be
    /// the site's last before it can be evicted, and is a primary again.
    fn cede(&mut self, slot: Slot, peer: u8, site: Holders) -> bool {
        let moves = self.ranking.get(slot).is_some_and(|demand| {
            demand.lead.peer == peer
                && demand.lead.margin >= LEAD_TO_MOVE
                && demand.rank.is_some_and(|rank| rank == Rank::Primary || !site(slot))
        });
        if moves {
            self.ranking.revise(slot, |demand| {
                (demand.rank, demand.lead) = (Some(Rank::Secondary), Lead::default())
            });
            self.decay.forget(slot);
        }
        moves
    }

    fn set_prices(&mut self, prices: Prices) {
        self.ranking.set_worth(prices);
    }
}
