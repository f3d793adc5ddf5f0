//! Runs several designs on the same requests, and sweeps one parameter.

use std::{fmt, str::FromStr};

use cloudlet_core::{ByteSize, PolicyKind, Share};
use serde::Serialize;

use super::{Design, MAX_NODES, Outcome, Simulation, bounds::Formula};
use crate::{Error, progress_bar};

/// Designs side by side, with the bounds.
#[derive(Clone, Debug, Serialize)]
pub struct Comparisons {
    pub(super) policies: Vec<Outcome>,
    pub(super) formula: Option<Formula>,
    pub(super) greedy_cost: Option<f64>,
}

/// A parameter to sweep.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Axis {
    /// Split Cache's λ.
    Lambda,
    /// The capacity of every node.
    Capacity,
    /// The number of nodes.
    Nodes,
    /// The cost of a peer hit.
    RebateRatio,
    /// The number of selfish nodes.
    Selfish,
}

impl FromStr for Axis {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_ascii_lowercase().replace('_', "-").as_str() {
            "lambda" => Ok(Self::Lambda),
            "capacity" => Ok(Self::Capacity),
            "nodes" => Ok(Self::Nodes),
            "rebate-ratio" => Ok(Self::RebateRatio),
            "selfish" => Ok(Self::Selfish),
            _ => Err("expected lambda, capacity, nodes, rebate-ratio or selfish"),
        }
    }
}

impl Axis {
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Lambda => "λ",
            Self::Capacity => "capacity",
            Self::Nodes => "nodes",
            Self::RebateRatio => "rebate ratio",
            Self::Selfish => "selfish nodes",
        }
    }

    fn usual_values(self, base: &Simulation) -> Vec<f64> {
        let capacity = base.capacities.first().map_or(1, |capacity| capacity.bytes()) as f64;
        match self {
            Self::Lambda => vec![0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 1.0],
            Self::Capacity => [0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0]
                .map(|factor| (factor * capacity).ceil())
                .into(),
            Self::Nodes => vec![1.0, 2.0, 4.0, 8.0, 16.0, 32.0],
            Self::RebateRatio => vec![0.01, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9],
            Self::Selfish => (0..=base.capacities.len())
                .step_by(base.capacities.len().div_ceil(16).max(1))
                .map(|n| n as f64)
                .collect(),
        }
    }

    fn parse(self, text: &str) -> Result<f64, Error> {
        let value = match self {
            Self::Lambda | Self::RebateRatio => {
                text.parse().map(Share::get).map_err(|error| error.to_string())
            }
            Self::Capacity => text
                .parse()
                .map(|size: ByteSize| size.bytes() as f64)
                .map_err(|error| error.to_string()),
            Self::Selfish => text
                .trim()
                .parse::<u8>()
                .map(f64::from)
                .map_err(|_| "expected a number of nodes".into()),
            Self::Nodes => {
                let nodes = text
                    .trim()
                    .parse::<usize>()
                    .ok()
                    .filter(|nodes| (1..=MAX_NODES).contains(nodes));
                nodes
                    .map(|nodes| nodes as f64)
                    .ok_or(format!("expected a number from 1 to {MAX_NODES}"))
            }
        };
        value.map_err(|cause| Error::new("--values", format!("{text:?}: {cause}")))
    }

    fn set(self, value: f64, mut simulation: Simulation) -> Simulation {
        let Simulation { capacities, lambda, rebate_ratio, selfish, .. } = &mut simulation;
        match self {
            Self::Lambda => *lambda = Share::new(value),
            Self::Capacity => capacities.fill(ByteSize::new(value as u64)),
            Self::Nodes => {
                *capacities = capacities.iter().copied().cycle().take(value as usize).collect()
            }
            Self::RebateRatio => *rebate_ratio = Share::new(value).unwrap_or_default(),
            Self::Selfish => *selfish = Some(value as usize),
        }
        simulation
    }
}

/// The comparisons at each value of one parameter.
#[derive(Clone, Debug, Serialize)]
pub struct Sweep {
    pub(super) sweep: Axis,
    pub(super) points: Vec<Point>,
}

#[derive(Clone, Debug, Serialize)]
pub(super) struct Point {
    pub(super) value: f64,
    #[serde(flatten)]
    pub(super) comparisons: Comparisons,
}

impl Simulation {
    /// Plays the requests to each of `designs`, or to every design if that is empty.
    pub fn compare(&self, designs: &[Design]) -> Result<Comparisons, Error> {
        let (script, all) = (self.script()?, Design::all().collect::<Vec<_>>());
        let play = |&design: &Design| Self { design, ..self.clone() }.play(&script);
        let policies = if designs.is_empty() { &all } else { designs }.iter().map(play).collect();
        // The bounds are for a site that is always whole.
        let is_whole = self.contacts.is_none();
        let formula = self.formula().filter(|_| is_whole);
        // Where the formula holds, it is the better bound.
        let greedy_cost = if formula.is_none() && is_whole { self.greedy(&script) } else { None };
        Ok(Comparisons { policies, formula, greedy_cost })
    }

    /// Compares `designs` at each of `values`. Either list may be empty, for the usual ones.
    pub fn sweep(&self, axis: Axis, values: &[String], designs: &[Design]) -> Result<Sweep, Error> {
        let mut values: Vec<_> =
            values.iter().map(|text| axis.parse(text)).collect::<Result<_, _>>()?;
        if values.is_empty() {
            values = axis.usual_values(self);
        }
        values.sort_by(f64::total_cmp);
        values.dedup();
        let about_lambda = [PolicyKind::Benefit, PolicyKind::Split].map(Design::Cloudlet);
        let designs = match designs {
            [] if axis == Axis::Lambda => &about_lambda,
            [] if axis == Axis::Selfish || self.selfish.is_some() => &about_lambda[..1],
            given => given,
        };
        let bar = progress_bar(values.len(), axis.label());
        let point = |value| {
            Ok(Point { value, comparisons: axis.set(value, self.clone()).compare(designs)? })
        };
        let points = bar.wrap_iter(values.into_iter()).map(point).collect::<Result<_, Error>>();
        bar.finish_and_clear();
        Ok(Sweep { sweep: axis, points: points? })
    }
}

impl Comparisons {
    /// The name and cost of each design, and then of the bound.
    pub(super) fn costs(&self) -> impl Iterator<Item = (&'static str, f64)> {
        let formula = self.formula.map(|formula| ("formula", formula.cost));
        let designs = self.policies.iter().map(|outcome| (outcome.policy, outcome.cost));
        designs.chain(formula).chain(self.greedy_cost.map(|cost| ("central greedy", cost)))
    }
}

impl fmt::Display for Comparisons {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Outcome::write_heading(f)?;
        self.policies.iter().try_for_each(|outcome| outcome.write_row(f))?;
        if let Some(Formula { lambda, cost, local_hit, peer_hit }) = self.formula {
            let name = format!("formula, λ = {lambda:.3}");
            write!(
                f,
                "\n{name:24}{cost:>7.4}{:>7.1}%{:>7.1}%",
                100.0 * local_hit,
                100.0 * peer_hit
            )?;
        }
        self.greedy_cost
            .map_or(Ok(()), |cost| write!(f, "\n{:24}{cost:>7.4}", "central greedy"))?;
        self.policies.iter().try_for_each(|outcome| outcome.write_notes(f))
    }
}

impl fmt::Display for Sweep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:24}", format!("cost by {}", self.sweep.label()))?;
        self.points.iter().try_for_each(|point| write!(f, " {:>9}", point.value))?;
        for (name, costs) in self.series().into_iter().chain(self.earnings()) {
            write!(f, "\n{name:24}")?;
            for point in &self.points {
                let cost = costs.iter().find(|(value, _)| *value == point.value);
                write!(f, " {:>9}", cost.map_or("".into(), |(_, cost)| format!("{cost:.4}")))?;
            }
        }
        match self.selfishness_stops_paying_at() {
            Some(count) => {
                write!(f, "\nFrom {count} selfish nodes on, each earns less than if all were fair.")
            }
            None => Ok(()),
        }
    }
}

impl Sweep {
    /// Under the first design, each kind of node's rebate and cost at each value.
    pub(super) fn earnings(&self) -> Vec<(&'static str, Vec<(f64, f64)>)> {
        type Figure = fn(&Outcome) -> Option<f64>;
        let figures: [(_, Figure); 4] = [
            ("selfish: rebate", |o| Some(o.selfish_node?.rebate)),
            ("fair: rebate", |o| Some(o.fair_node?.rebate)),
            ("selfish: cost", |o| Some(o.selfish_node?.cost)),
            ("fair: cost", |o| Some(o.fair_node?.cost)),
        ];
        let series = figures.map(|(name, figure)| {
            let point =
                |point: &Point| Some((point.value, figure(point.comparisons.policies.first()?)?));
            (name, self.points.iter().filter_map(point).collect::<Vec<_>>())
        });
        series.into_iter().filter(|(_, points)| !points.is_empty()).collect()
    }

    /// The least count from which on a selfish node's rebate is below a node's in an all-fair site.
    pub(super) fn selfishness_stops_paying_at(&self) -> Option<f64> {
        let all_fair = self
            .points
            .first()
            .filter(|point| self.sweep == Axis::Selfish && point.value == 0.0)?;
        let fair = all_fair.comparisons.policies.first()?.fair_node?.rebate;
        let loses = |point: &&Point| {
            point.comparisons.policies[0].selfish_node.is_some_and(|node| node.rebate < fair)
        };
        self.points.iter().rev().take_while(loses).last().map(|point| point.value)
    }

    /// For each design and bound, its cost at each value.
    pub(super) fn series(&self) -> Vec<(&'static str, Vec<(f64, f64)>)> {
        let mut series: Vec<(_, Vec<_>)> = Vec::new();
        for Point { value, comparisons } in &self.points {
            for (name, cost) in comparisons.costs() {
                match series.iter_mut().find(|(known, _)| *known == name) {
                    Some((_, points)) => points.push((*value, cost)),
                    None => series.push((name, vec![(*value, cost)])),
                }
            }
        }
        series
    }
}
