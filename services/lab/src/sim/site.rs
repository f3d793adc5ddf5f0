//! Plays one request to a site, step by step as the read path of each design would.
//!
//! Nodes know at once who holds what, and a request is over before the next begins.

use cloudlet_core::{
    ByteSize, Member, Objective, PolicyKind, Share, Strategy,
    placement::{Asker, Candidate, Placement, Rank, Slot},
};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{Design, contacts::members};

/// What a site is built from.
pub(super) struct Setup<'a> {
    pub(super) design: Design,
    pub(super) capacities: &'a [ByteSize],
    pub(super) objective: Objective,
    pub(super) lambda: Option<Share>,
    pub(super) rebate_ratio: Share,
    /// The first so many nodes are selfish. `None` for a design that is not Cloudlet's.
    pub(super) selfish: Option<usize>,
    pub(super) seed: u64,
}

impl Setup<'_> {
    /// The site's nodes, each with this `part` of its capacity.
    fn nodes(&self, part: impl Fn(u64) -> u64) -> Vec<Node> {
        let node = |(at, capacity): (usize, &ByteSize)| {
            let is_selfish = at < self.selfish.unwrap_or(0);
            let placement = Placement::new(&self.strategy(is_selfish), part(capacity.bytes()));
            Node { placement, bit: 1 << at, changes: 0, held: 0, is_selfish }
        };
        self.capacities.iter().enumerate().map(node).collect()
    }

    fn strategy(&self, is_selfish: bool) -> Strategy {
        let mut strategy = Strategy::default();
        strategy.objective = self.objective;
        if is_selfish {
            // A selfish node counts only its peers' requests. So Benefit keeps the objects that
            // bring most of those, and thus most rebate, for their size.
            strategy.policy = PolicyKind::Benefit;
            strategy.lambda = None;
            strategy.rebate_ratio = Share::new(0.0);
        } else {
            strategy.policy =
                if let Design::Cloudlet(policy) = self.design { policy } else { PolicyKind::Lru };
            strategy.lambda = self.lambda;
            strategy.rebate_ratio = Some(self.rebate_ratio);
        }
        strategy
    }
}

/// Where a request found its object.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Local,
    Peer,
    Origin,
}

/// What one request took.
pub(super) struct Served {
    pub(super) source: Source,
    /// The node whose copy answered it, if a peer's did.
    pub(super) provider: Option<usize>,
    pub(super) asked_a_peer: bool,
    /// The copies that came or went because of it.
    pub(super) changes: u32,
}

pub(super) struct Site {
    design: Design,
    nodes: Vec<Node>,
    /// For the design that has them, each node's hot copies.
    hot: Vec<Node>,
    objects: Vec<Object>,
    /// For each object, a bit for each node that holds it.
    holders: Vec<u64>,
    hot_holders: Vec<u64>,
    members: Vec<Member>,
    /// The first so many nodes are selfish.
    selfish: Option<usize>,
    random: Xoshiro256PlusPlus,
}

#[derive(Clone, Copy)]
struct Object {
    slot: Slot,
    size: u64,
    home: usize,
    /// The partition in which it is being asked for.
    reach: u64,
}

struct Node {
    placement: Placement,
    bit: u64,
    /// The copies that have come or gone since this was last taken.
    changes: u32,
    held: u64,
    /// It has counted the requests that matter to it as it overheard them, and counts no others.
    is_selfish: bool,
}

impl Node {
    fn visit(&mut self, object: Object, asker: Asker, rank: Rank) {
        if !self.is_selfish {
            self.placement.visit(Candidate::new(object.slot, object.size, rank), asker);
        }
    }

    /// Counts a request for an object that the node has just fetched, and offers it the copy.
    fn receive(&mut self, object: Object, asker: Asker, rank: Rank, holders: &mut [u64]) -> bool {
        self.visit(object, asker, rank);
        let elsewhere =
            |slot: Slot| holders[slot.number() as usize] & object.reach & !self.bit != 0;
        let copy = Candidate::new(
            object.slot,
            object.size,
            if self.is_selfish { Rank::Primary } else { rank },
        );
        let Some(victims) = self.placement.offer(copy, &elsewhere) else { return false };
        self.held = self.held + 1 - victims.len() as u64;
        for slot in victims.into_iter().chain([object.slot]) {
            holders[slot.number() as usize] ^= self.bit;
            self.changes += 1;
        }
        true
    }
}

impl Site {
    pub(super) fn new(setup: &Setup, sizes: &[u64]) -> Self {
        let Setup { design, capacities, selfish, seed, .. } = *setup;
        let hot_part =
            |capacity: u64| if design == Design::HashedWithHotCopies { capacity / 8 } else { 0 };
        let member = |(number, &capacity)| {
            Some(Member::new(format!("node-{number}").parse().ok()?, capacity))
        };
        let members: Vec<_> = (1..).zip(capacities).filter_map(member).collect();
        let object = |(number, &size)| {
            let slot = Slot::simulated(number, seed);
            Object { slot, size, home: slot.home(&members), reach: u64::MAX }
        };
        Self {
            design,
            nodes: setup.nodes(|capacity| capacity - hot_part(capacity)),
            hot: setup.nodes(hot_part),
            objects: (0..).zip(sizes).map(object).collect(),
            holders: vec![0; sizes.len()],
            hot_holders: vec![0; sizes.len()],
            members,
            selfish,
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    pub(super) fn held_by(&self, node: usize) -> u64 {
        self.nodes[node].held
    }

    /// `reach` has a bit for each node of the partition.
    pub(super) fn request(&mut self, node: usize, number: u32, reach: u64) -> Served {
        let mut object = Object { reach, ..self.objects[number as usize] };
        let holders = self.holders[number as usize] & reach;
        if holders >> node & 1 == 1 {
            self.nodes[node].visit(object, Asker::Client, Rank::Secondary);
            return Served {
                source: Source::Local,
                provider: None,
                asked_a_peer: false,
                changes: 0,
            };
        }
        if reach >> object.home & 1 == 0 {
            let near: Vec<_> = members(reach).map(|at| self.members[at].clone()).collect();
            object.home = members(reach).nth(object.slot.home(&near)).unwrap_or(node);
        }
        let holder = self.choose(object, holders);
        self.overhear(node, object, holders);
        let source = match self.design {
            Design::Cloudlet(_) => self.cooperate(node, object, holder),
            Design::Independent => self.keep_locally(node, object, None),
            Design::Siblings => self.keep_locally(node, object, holder),
            Design::Hashed | Design::HashedWithHotCopies => {
                self.keep_at_home(node, object, holder.filter(|&holder| holder == object.home))
            }
        };
        let changes =
            [node, object.home].map(|at| std::mem::take(&mut self.nodes[at].changes)).iter().sum();
        Served {
            source,
            provider: holder.filter(|_| source == Source::Peer),
            asked_a_peer: holder.is_some() || object.home != node,
            changes,
        }
    }

    fn choose(&mut self, object: Object, holders: u64) -> Option<usize> {
        match self.selfish {
            _ if holders == 0 => None,
            // Where rebates are at stake, whoever answers a query first.
            Some(_) => {
                members(holders).nth(self.random.random_range(..holders.count_ones() as usize))
            }
            // The home if it has a copy, and else the next node that has.
            None => Some(
                (object.home + holders.rotate_right(object.home as u32).trailing_zeros() as usize)
                    % 64,
            ),
        }
    }

    /// A selfish node hears each query, and counts it with the chance that it would have won the rebate.
    fn overhear(&mut self, asker: usize, object: Object, holders: u64) {
        let listeners = self.nodes[..self.selfish.unwrap_or(0)].iter_mut();
        for node in listeners.filter(|node| node.bit & object.reach & !(1 << asker) != 0) {
            if self.random.random_ratio(1, (holders | node.bit).count_ones()) {
                node.placement.visit(
                    Candidate::new(object.slot, object.size, Rank::Primary),
                    Asker::Peer(asker as u8),
                );
            }
        }
    }

    fn cooperate(&mut self, node: usize, object: Object, holder: Option<usize>) -> Source {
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
            if self.nodes[at].is_selfish {
                return Rank::Secondary;
            }
            let elsewhere =
                |slot: Slot| self.holders[slot.number() as usize] & object.reach != 1 << at;
            self.nodes[at].placement.rank_for(object.slot, node as u8, &elsewhere)
        });
        self.nodes[node].receive(object, Asker::Client, rank, &mut self.holders);
        if holder.is_some() { Source::Peer } else { Source::Origin }
    }

    fn keep_locally(&mut self, node: usize, object: Object, sibling: Option<usize>) -> Source {
        self.nodes[node].receive(object, Asker::Client, Rank::Primary, &mut self.holders);
        let Some(sibling) = sibling else { return Source::Origin };
        self.nodes[sibling].visit(object, Asker::Peer(node as u8), Rank::Primary);
        Source::Peer
    }

    fn keep_at_home(&mut self, node: usize, object: Object, holder: Option<usize>) -> Source {
        if self.hot_holders[object.slot.number() as usize] >> node & 1 == 1 {
            self.hot[node].visit(object, Asker::Client, Rank::Secondary);
            return Source::Local;
        }
        if self.design == Design::HashedWithHotCopies
            && node != object.home
            && self.random.random_ratio(1, 10)
        {
            self.hot[node].receive(object, Asker::Client, Rank::Secondary, &mut self.hot_holders);
        }
        let home = &mut self.nodes[object.home];
        let asker = Asker::Peer(node as u8);
        if holder.is_some() {
            home.visit(object, asker, Rank::Primary);
            return Source::Peer;
        }
        home.receive(object, asker, Rank::Primary, &mut self.holders);
        Source::Origin
    }
}
