//! The simulator: a site without sockets or bodies, whose nodes run the daemon's own decisions.

mod axis;
mod bounds;
mod compare;
mod contacts;
mod design;
mod outcome;
mod plot;
mod script;
mod site;
mod sweep;
mod tally;
#[cfg(test)]
mod tests;
mod tiers;

use std::sync::Arc;

use cloudlet_core::{ByteSize, Objective, PolicyKind, Share};

pub use self::{
    axis::Axis, compare::Comparisons, contacts::Contacts, design::Design, outcome::Outcome,
    script::Traffic, sweep::Sweep, tiers::Tiers,
};
use self::{
    bounds::{Formula, Rates},
    contacts::Partitions,
    script::{MAX_NODES, Script},
    site::{Setup, Site},
    sweep::Point,
    tally::Tally,
    tiers::Hierarchy,
};
use crate::{Error, progress_bar};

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

impl Simulation {
    /// A site under the default policy, measured from its first request.
    pub fn new(traffic: Traffic, capacities: Vec<ByteSize>, rebate_ratio: Share) -> Self {
        let design = Design::Cloudlet(PolicyKind::default());
        let objective = Objective::default();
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
        Ok(self.play(self.design, &self.script()?))
    }

    /// Plays the requests to each of `designs`, or to every design if that is empty.
    pub fn compare(&self, designs: &[Design]) -> Result<Comparisons, Error> {
        let script = self.script()?;
        let all: Vec<_> = Design::all().collect();
        let designs = if designs.is_empty() { &all } else { designs };
        let policies = designs.iter().map(|&design| self.play(design, &script)).collect();
        // The bounds are for a site that is always whole.
        let is_whole = self.contacts.is_none();
        let formula = self.formula().filter(|_| is_whole);
        // Where the formula holds, it is the better bound.
        let greedy_cost = if formula.is_none() && is_whole { self.greedy(&script) } else { None };
        Ok(Comparisons { policies, formula, greedy_cost })
    }

    /// Compares `designs` at each of `values`. Either list may be empty, for the usual ones.
    pub fn sweep(&self, axis: Axis, values: &[String], designs: &[Design]) -> Result<Sweep, Error> {
        let values = axis.values(values, &self.capacities)?;
        let about_lambda = [PolicyKind::Benefit, PolicyKind::Split].map(Design::Cloudlet);
        let designs = match designs {
            [] if axis == Axis::Lambda => &about_lambda,
            [] if axis == Axis::Selfish || self.selfish.is_some() => &about_lambda[..1],
            given => given,
        };
        let bar = progress_bar(values.len(), axis.label());
        let point =
            |value| Ok(Point { value, comparisons: self.at(axis, value).compare(designs)? });
        let points = bar.wrap_iter(values.into_iter()).map(point).collect::<Result<_, Error>>();
        bar.finish_and_clear();
        Ok(Sweep { sweep: axis, points: points? })
    }

    /// Takes the nodes for child sites, below a parent of this capacity.
    pub fn tiers(&self, parent: ByteSize) -> Result<Tiers, Error> {
        let hierarchy = Hierarchy {
            parent,
            children: &self.capacities,
            objective: self.objective,
            rebate_ratio: self.rebate_ratio,
            seed: self.seed,
        };
        Ok(hierarchy.compare(&self.script()?))
    }

    /// The same simulation, with one parameter set to `value`.
    fn at(&self, axis: Axis, value: f64) -> Self {
        let mut moved = self.clone();
        match axis {
            Axis::Lambda => moved.lambda = Share::new(value),
            Axis::Capacity => moved.capacities.fill(ByteSize::new(value as u64)),
            Axis::Nodes => {
                moved.capacities =
                    self.capacities.iter().copied().cycle().take(value as usize).collect();
            }
            Axis::RebateRatio => moved.rebate_ratio = Share::new(value).unwrap_or_default(),
            Axis::Selfish => moved.selfish = Some(value as usize),
        }
        moved
    }

    fn script(&self) -> Result<Script, Error> {
        let nodes = self.capacities.len();
        if !(1..=MAX_NODES).contains(&nodes) {
            return Err(Error::new("--nodes", format!("a site has 1 to {MAX_NODES} nodes")));
        }
        if self.selfish.is_some_and(|selfish| selfish > nodes) {
            return Err(Error::new("--selfish", format!("the site has only {nodes} nodes")));
        }
        Script::new(&self.traffic, nodes, self.seed, self.warmup)
    }

    fn play(&self, design: Design, script: &Script) -> Outcome {
        let setup = Setup {
            design,
            capacities: &self.capacities,
            objective: self.objective,
            lambda: self.lambda,
            rebate_ratio: self.rebate_ratio,
            selfish: self.selfish.filter(|_| matches!(design, Design::Cloudlet(_))),
            seed: self.seed,
        };
        let nodes = self.capacities.len();
        let mut site = Site::new(&setup, &script.sizes);
        let mut tally = Tally::new(nodes);
        let mut partitions = match &self.contacts {
            Some(contacts) => contacts.partitions(nodes),
            None => Partitions::none(nodes),
        };
        for (row, &(node, object)) in script.requests.iter().enumerate() {
            let is_measured = row >= script.warmup;
            let progress = row as f64 / script.requests.len() as f64;
            if let Some(before) = partitions.advance(progress)
                && is_measured
            {
                for (node, (now, before)) in partitions.reach.iter().zip(before).enumerate() {
                    tally.add_meetings((now & !before).count_ones().into(), site.held_by(node));
                }
            }
            let node = usize::from(node);
            let reach = partitions.reach[node];
            let served = site.request(node, object, reach);
            if is_measured {
                tally.add(node, served, reach.count_ones() - 1, script.sizes[object as usize]);
            }
        }
        tally.outcome(&setup, self.contacts.is_some(), script.left_out)
    }

    fn formula(&self) -> Option<Formula> {
        let Traffic::Zipf(zipf) = &self.traffic else { return None };
        Formula::new(zipf, &self.capacities, self.rebate_ratio, self.lambda)
    }

    fn greedy(&self, script: &Script) -> Option<f64> {
        let nodes = self.capacities.len();
        let rates = match &self.traffic {
            Traffic::Zipf(zipf) => Rates::of_zipf(zipf, nodes, self.seed),
            Traffic::Trace(_) => Rates::in_hindsight(script, nodes),
        };
        Some(rates?.greedy_cost(&script.sizes, &self.capacities, self.rebate_ratio))
    }
}
