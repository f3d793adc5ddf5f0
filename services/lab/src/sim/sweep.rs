//! The figures of several designs, as one parameter changes.

use std::fmt;

use serde::Serialize;

use super::{Axis, Comparisons, Outcome};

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
