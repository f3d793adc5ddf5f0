//! The figures of one simulation.

use std::fmt;

use serde::Serialize;

use crate::demand::LeftOut;

/// What a simulated site achieved, over the requests after the warm-up.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Outcome {
    pub(super) policy: &'static str,
    pub(super) requests: u64,
    /// The mean per request, with a local hit 0, a peer hit the rebate ratio and an origin fetch 1.
    pub(super) cost: f64,
    pub(super) local_hit: f64,
    pub(super) peer_hit: f64,
    pub(super) miss: f64,
    pub(super) byte_miss: f64,
    /// Only for Cloudlet's own policies.
    pub(super) messages: Option<Messages>,
    /// With moving nodes: how many peers a request could reach, on average.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) peers_in_reach: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) selfish_node: Option<Earnings>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) fair_node: Option<Earnings>,
    #[serde(flatten)]
    pub(super) left_out: LeftOut,
}

/// The means over the nodes of one kind, for each request that a node gets on average.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(super) struct Earnings {
    pub(super) rebate: f64,
    /// What its own clients' requests have cost.
    pub(super) cost: f64,
}

/// Messages between nodes, per request, in each mode of discovery.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(super) struct Messages {
    pub(super) digest: f64,
    pub(super) query: f64,
    /// In digest mode, the 8-byte keys that are sent besides, in batches and off the read path.
    pub(super) digest_keys: f64,
}

impl Outcome {
    pub(super) fn write_heading(f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:24}{:>7}{:>8}{:>8}{:>8}{:>11}",
            "policy", "cost", "local", "peer", "miss", "byte miss"
        )?;
        write!(f, "  messages: digest, query")
    }

    pub(super) fn write_row(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\n{:24}{:>7.4}", self.policy, self.cost)?;
        for (share, width) in
            [(self.local_hit, 7), (self.peer_hit, 7), (self.miss, 7), (self.byte_miss, 10)]
        {
            write!(f, "{:>width$.1}%", 100.0 * share)?;
        }
        self.messages.map_or(Ok(()), |Messages { digest, query, .. }| {
            write!(f, "{digest:>18.2}{query:>7.2}")
        })
    }

    pub(super) fn write_notes(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (kind, earnings) in [("selfish", self.selfish_node), ("fair", self.fair_node)] {
            if let Some(Earnings { rebate, cost }) = earnings {
                write!(
                    f,
                    "\nUnder {}, a {kind} node earns {rebate:.4} and pays {cost:.4} a request.",
                    self.policy
                )?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Self::write_heading(f)?;
        self.write_row(f)?;
        self.write_notes(f)
    }
}
