//! Plays one request to a site, step by step as the read path of each design would.
//!
//! Nodes know at once who holds what, and a request is over before the next begins.

use cloudlet_core::{
    Member, PolicyKind, Strategy,
    placement::{Asker, Candidate, Placement, Rank, Slot},
};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{
    Design, Simulation,
    outcome::{Served, Whence},
};

pub(super) struct Site {
    design: Design,
    nodes: Vec<Node>,
    /// For the design that has them, each node's hot copies.
    hot: Vec<Node>,
    objects: Vec<Object>,
    /// For each object, a bit for each node that holds it.
    holders: Vec<u64>,
    hot_holders: Vec<u64>,
    random: Xoshiro256PlusPlus,
}

#[derive(Clone, Copy)]
struct Object {
    slot: Slot,
    size: u64,
    home: usize,
}

struct Node {
    placement: Placement,
    bit: u64,
    /// The copies that have come or gone since this was last taken.
    changes: u32,
}

impl Node {
    fn visit(&mut self, object: Object, asker: Asker, rank: Rank) {
        self.placement.visit(Candidate::new(object.slot, object.size, rank), asker);
    }

    /// Counts a request for an object that the node has just fetched, and offers it the copy.
    fn receive(&mut self, object: Object, asker: Asker, rank: Rank, holders: &mut [u64]) -> bool {
        self.visit(object, asker, rank);
        let elsewhere = |slot: Slot| holders[slot.number() as usize] & !self.bit != 0;
        let copy = Candidate::new(object.slot, object.size, rank);
        let Some(victims) = self.placement.offer(copy, &elsewhere) else { return false };
        for slot in victims.into_iter().chain([object.slot]) {
            holders[slot.number() as usize] ^= self.bit;
            self.changes += 1;
        }
        true
    }
}

impl Site {
    pub(super) fn new(simulation: &Simulation, sizes: &[u64]) -> Self {
        let Simulation { design, seed, .. } = *simulation;
        let mut strategy = Strategy::default();
        strategy.policy =
            if let Design::Cloudlet(policy) = design { policy } else { PolicyKind::Lru };
        (strategy.objective, strategy.lambda) = (simulation.objective, simulation.lambda);
        strategy.rebate_ratio = Some(simulation.rebate_ratio);

        let nodes = |part: &dyn Fn(u64) -> u64| -> Vec<_> {
            let node = |(at, capacity): (usize, &cloudlet_core::ByteSize)| Node {
                placement: Placement::new(&strategy, part(capacity.bytes())),
                bit: 1 << at,
                changes: 0,
            };
            simulation.capacities.iter().enumerate().map(node).collect()
        };
        let hot_part =
            |capacity: u64| if design == Design::HashedWithHotCopies { capacity / 8 } else { 0 };
        let member = |(number, &capacity)| {
            Some(Member::new(format!("node-{number}").parse().ok()?, capacity))
        };
        let members: Vec<_> = (1..).zip(&simulation.capacities).filter_map(member).collect();
        let object = |(number, &size)| {
            let slot = Slot::simulated(number, seed);
            Object { slot, size, home: slot.home(&members) }
        };
        Self {
            design,
            nodes: nodes(&|capacity| capacity - hot_part(capacity)),
            hot: nodes(&hot_part),
            objects: (0..).zip(sizes).map(object).collect(),
            holders: vec![0; sizes.len()],
            hot_holders: vec![0; sizes.len()],
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    pub(super) fn request(&mut self, node: usize, number: u32) -> Served {
        let (object, holders) = (self.objects[number as usize], self.holders[number as usize]);
        if holders >> node & 1 == 1 {
            self.nodes[node].visit(object, Asker::Client, Rank::Secondary);
            return Served { whence: Whence::Local, asked_a_peer: false, changes: 0 };
        }
        // The home if it has a copy, and else the next node that has.
        let holder = (holders != 0).then(|| {
            (object.home + holders.rotate_right(object.home as u32).trailing_zeros() as usize) % 64
        });
        let whence = match self.design {
            Design::Cloudlet(_) => self.cooperate(node, object, holder),
            Design::Independent => self.keep_locally(node, object, None),
            Design::Siblings => self.keep_locally(node, object, holder),
            Design::Hashed | Design::HashedWithHotCopies => self.keep_at_home(node, object, holder),
        };
        let changes =
            [node, object.home].map(|at| std::mem::take(&mut self.nodes[at].changes)).iter().sum();
        Served { whence, asked_a_peer: holder.is_some() || object.home != node, changes }
    }

    fn cooperate(&mut self, node: usize, object: Object, holder: Option<usize>) -> Whence {
        let asker = Asker::Peer(node as u8);
        let sender = match holder {
            Some(holder) => {
                self.nodes[holder].visit(object, asker, Rank::Secondary);
                Some(holder)
            }
            None if object.home == node => None,
            None => self.nodes[object.home]
                .receive(object, asker, Rank::Primary, &mut self.holders)
                .then_some(object.home),
        };
        let rank = sender.map_or(Rank::Primary, |at| {
            let elsewhere = |slot: Slot| self.holders[slot.number() as usize] != 1 << at;
            self.nodes[at].placement.rank_for(object.slot, node as u8, &elsewhere)
        });
        self.nodes[node].receive(object, Asker::Client, rank, &mut self.holders);
        if holder.is_some() { Whence::Peer } else { Whence::Origin }
    }

    fn keep_locally(&mut self, node: usize, object: Object, sibling: Option<usize>) -> Whence {
        self.nodes[node].receive(object, Asker::Client, Rank::Primary, &mut self.holders);
        let Some(sibling) = sibling else { return Whence::Origin };
        self.nodes[sibling].visit(object, Asker::Peer(node as u8), Rank::Primary);
        Whence::Peer
    }

    fn keep_at_home(&mut self, node: usize, object: Object, holder: Option<usize>) -> Whence {
        if self.hot_holders[object.slot.number() as usize] >> node & 1 == 1 {
            self.hot[node].visit(object, Asker::Client, Rank::Secondary);
            return Whence::Local;
        }
        if self.design == Design::HashedWithHotCopies
            && node != object.home
            && self.random.random_ratio(1, 10)
        {
            self.hot[node].receive(object, Asker::Client, Rank::Secondary, &mut self.hot_holders);
        }
        let (home, asker) = (&mut self.nodes[object.home], Asker::Peer(node as u8));
        if holder.is_some() {
            home.visit(object, asker, Rank::Primary);
            return Whence::Peer;
        }
        home.receive(object, asker, Rank::Primary, &mut self.holders);
        Whence::Origin
    }
}
