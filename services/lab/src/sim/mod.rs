//! The simulator: a site without sockets or bodies, whose nodes run the daemon's own decisions.

mod bounds;
mod compare;
mod contacts;
mod outcome;
mod plot;
mod site;
#[cfg(test)]
mod tests;
mod tiers;

use std::{str::FromStr, sync::Arc};

use cloudlet_core::{ByteSize, Objective, PolicyKind, Share};
use foldhash::HashMap;

pub(crate) use self::contacts::Contact;
pub use self::{
    compare::{Axis, Comparisons, Sweep},
    contacts::Contacts,
    outcome::Outcome,
    tiers::Tiers,
};
use self::{contacts::Partitions, outcome::Tally, site::Site};
use crate::{
    Error, Workload, Zipf,
    workload::{Demand, LeftOut},
};

const MAX_NODES: usize = 64;
const MAX_RANKS: usize = 250_000_000;

/// How the nodes of a site work together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Design {
    /// As Cloudlet's do, under this policy.
    Cloudlet(PolicyKind),
    /// Separate LRU caches.
    Independent,
    /// LRU behind consistent hashing, as with nginx or Varnish.
    Hashed,
    /// LRU siblings that keep what they fetch, as with Squid.
    Siblings,
    /// Hashing, with an eighth of each node for one in ten of its peer hits, as with groupcache.
    HashedWithHotCopies,
}

impl Design {
    fn all() -> impl Iterator<Item = Self> {
        let others = [Self::Independent, Self::Hashed, Self::Siblings, Self::HashedWithHotCopies];
        PolicyKind::ALL.iter().copied().map(Self::Cloudlet).chain(others)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Cloudlet(policy) => policy.as_str(),
            Self::Independent => "independent-lru",
            Self::Hashed => "hashed-lru",
            Self::Siblings => "sibling-lru",
            Self::HashedWithHotCopies => "hashed-with-hot-copies",
        }
    }
}

impl FromStr for Design {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let named =
            Self::all().find(|design| design.name().eq_ignore_ascii_case(&text.replace('_', "-")));
        named.ok_or_else(|| {
            format!(
                "expected one of {}",
                Self::all().map(Self::name).collect::<Vec<_>>().join(", ")
            )
        })
    }
}

/// The requests that a simulated site gets.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Traffic {
    /// Recorded ones.
    Trace(Arc<Workload>),
    /// Made-up ones.
    Zipf(Zipf),
}

/// A site, its traffic and its prices.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Simulation {
    /// The requests.
    pub traffic: Traffic,
    /// The body bytes that each node can hold.
    pub capacities: Vec<ByteSize>,
    /// The cost of a peer hit, where an origin fetch costs 1.
    pub rebate_ratio: Share,
    /// How the nodes work together.
    pub design: Design,
    /// What Cloudlet's policies minimise.
    pub objective: Objective,
    /// Split Cache's λ, unless the nodes are to find it.
    pub lambda: Option<Share>,
    /// The share of the requests, at the start, that is left out of the figures.
    pub warmup: Share,
    /// Decides the made-up requests, and which node is home to which key.
    pub seed: u64,
    /// How many of the nodes keep whatever earns them most rebate. If it is set, even to 0, a copy
    /// comes from any of its holders alike, and the outcome has each kind's earnings.
    pub selfish: Option<usize>,
    /// If the nodes move, who meets whom.
    pub contacts: Option<Arc<Contacts>>,
}

/// A workload, ready to be played to a site of a given size.
struct Script {
    /// The node that is asked, and the object's number.
    requests: Vec<(u8, u32)>,
    /// By the object's number.
    sizes: Vec<u64>,
    left_out: LeftOut,
}

impl Simulation {
    /// A site under the default policy, measured from its first request.
    pub fn new(traffic: Traffic, capacities: Vec<ByteSize>, rebate_ratio: Share) -> Self {
        let (design, objective) = (Design::Cloudlet(PolicyKind::default()), Objective::default());
        Self {
            traffic,
            capacities,
            rebate_ratio,
            design,
            objective,
            lambda: None,
            warmup: Share::default(),
            seed: 1,
            selfish: None,
            contacts: None,
        }
    }

    /// Plays the requests.
    pub fn run(&self) -> Result<Outcome, Error> {
        Ok(self.play(&self.script()?))
    }

    fn script(&self) -> Result<Script, Error> {
        let nodes = self.capacities.len();
        if !(1..=MAX_NODES).contains(&nodes) {
            return Err(Error::new("--nodes", format!("a site has 1 to {MAX_NODES} nodes")));
        }
        if self.selfish.is_some_and(|selfish| selfish > nodes) {
            return Err(Error::new("--selfish", format!("the site has only {nodes} nodes")));
        }
        let node = |demand: &Demand| (demand.client % nodes as u64) as u8;
        let script = match &self.traffic {
            Traffic::Zipf(zipf) if !zipf.is_even() && zipf.objects * nodes > MAX_RANKS => {
                let cause =
                    format!("with uneven demand, objects times nodes is at most {MAX_RANKS}");
                return Err(Error::new("--objects", cause));
            }
            Traffic::Zipf(zipf) => {
                let requests = zipf
                    .draw(nodes, self.seed)
                    .map(|demand| (node(&demand), demand.object.key as u32 - 1));
                Script {
                    requests: requests.collect(),
                    sizes: vec![1; zipf.objects],
                    left_out: LeftOut::default(),
                }
            }
            // Objects are numbered as they appear, so that no result depends on what keys are called.
            Traffic::Trace(trace) => {
                let (mut numbers, mut sizes) = (HashMap::default(), Vec::new());
                let requests = trace.requests.iter().map(|demand| {
                    let number = numbers
                        .entry((demand.object.key, demand.object.size))
                        .or_insert_with(|| {
                            sizes.push(demand.object.size);
                            sizes.len() as u32 - 1
                        });
                    (node(demand), *number)
                });
                Script { requests: requests.collect(), sizes, left_out: trace.left_out }
            }
        };
        if self.warmup_requests(&script) == script.requests.len() {
            return Err(Error::new("--warmup", "it leaves no request to measure"));
        }
        Ok(script)
    }

    fn warmup_requests(&self, script: &Script) -> usize {
        (self.warmup.get() * script.requests.len() as f64) as usize
    }

    fn play(&self, script: &Script) -> Outcome {
        let (mut site, warmup) = (Site::new(self, &script.sizes), self.warmup_requests(script));
        let (nodes, mut tally) = (self.capacities.len(), Tally::new(self.capacities.len()));
        let mut partitions = self
            .contacts
            .as_ref()
            .map_or_else(|| Partitions::none(nodes), |contacts| contacts.partitions(nodes));
        for (row, &(node, object)) in script.requests.iter().enumerate() {
            if let Some(before) = partitions
                .advance(row as f64 / script.requests.len() as f64)
                .filter(|_| row >= warmup)
            {
                for (node, (now, before)) in partitions.reach.iter().zip(before).enumerate() {
                    tally.add_meetings((now & !before).count_ones().into(), site.held_by(node));
                }
            }
            let (node, reach) = (usize::from(node), partitions.reach[usize::from(node)]);
            let served = site.request(node, object, reach);
            if row >= warmup {
                tally.add(node, served, reach.count_ones() - 1, script.sizes[object as usize]);
            }
        }
        tally.outcome(self, script.left_out)
    }
}
