//! The parameters that can be swept, and their values.

use std::str::FromStr;

use cloudlet_core::{ByteSize, Share};
use serde::Serialize;

use super::script::MAX_NODES;
use crate::Error;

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

    /// The `given` values in ascending order, or with none, the usual ones for such a site.
    pub(super) fn values(
        self,
        given: &[String],
        capacities: &[ByteSize],
    ) -> Result<Vec<f64>, Error> {
        let mut values = match given {
            [] => self.usual_values(capacities),
            given => given.iter().map(|text| self.parse(text)).collect::<Result<_, _>>()?,
        };
        values.sort_by(f64::total_cmp);
        values.dedup();
        Ok(values)
    }

    fn usual_values(self, capacities: &[ByteSize]) -> Vec<f64> {
        let capacity = capacities.first().map_or(1, |capacity| capacity.bytes()) as f64;
        match self {
            Self::Lambda => vec![0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 1.0],
            Self::Capacity => [0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0]
                .map(|factor| (factor * capacity).ceil())
                .into(),
            Self::Nodes => vec![1.0, 2.0, 4.0, 8.0, 16.0, 32.0],
            Self::RebateRatio => vec![0.01, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9],
            Self::Selfish => (0..=capacities.len())
                .step_by(capacities.len().div_ceil(16).max(1))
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
}
