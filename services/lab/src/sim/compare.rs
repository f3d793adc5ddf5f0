//! The figures of several designs on the same requests.

use std::fmt;

use serde::Serialize;

use super::{Outcome, bounds::Formula};

/// Designs side by side, with the bounds.
#[derive(Clone, Debug, Serialize)]
pub struct Comparisons {
    pub(super) policies: Vec<Outcome>,
    pub(super) formula: Option<Formula>,
    pub(super) greedy_cost: Option<f64>,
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
