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
}

impl FromStr for Axis {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_ascii_lowercase().replace('_', "-").as_str() {
            "lambda" => Ok(Self::Lambda),
            "capacity" => Ok(Self::Capacity),
            "nodes" => Ok(Self::Nodes),
            "rebate-ratio" => Ok(Self::RebateRatio),
            _ => Err("expected lambda, capacity, nodes or rebate-ratio"),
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
        let Simulation { capacities, lambda, rebate_ratio, .. } = &mut simulation;
        match self {
            Self::Lambda => *lambda = Share::new(value),
            Self::Capacity => capacities.fill(ByteSize::new(value as u64)),
            Self::Nodes => {
                *capacities = capacities.iter().copied().cycle().take(value as usize).collect()
            }
            Self::RebateRatio => *rebate_ratio = Share::new(value).unwrap_or_default(),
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
        let formula = self.formula();
        // Where the formula holds, it is the better bound.
        let greedy_cost = if formula.is_none() { self.greedy(&script) } else { None };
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
        let designs =
            if designs.is_empty() && axis == Axis::Lambda { &about_lambda } else { designs };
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
        self.greedy_cost.map_or(Ok(()), |cost| write!(f, "\n{:24}{cost:>7.4}", "central greedy"))
    }
}

impl fmt::Display for Sweep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:24}", format!("cost by {}", self.sweep.label()))?;
        self.points.iter().try_for_each(|point| write!(f, " {:>9}", point.value))?;
        for (name, costs) in self.series() {
            write!(f, "\n{name:24}")?;
            for point in &self.points {
                let cost = costs.iter().find(|(value, _)| *value == point.value);
                write!(f, " {:>9}", cost.map_or("".into(), |(_, cost)| format!("{cost:.4}")))?;
            }
        }
        Ok(())
    }
}

impl Sweep {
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
