//! The figures of one simulation.

use std::fmt;

use serde::Serialize;

use super::{Design, Simulation};
use crate::workload::LeftOut;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Whence {
    Local,
    Peer,
    Origin,
}

/// What one request took.
pub(super) struct Served {
    pub(super) whence: Whence,
    pub(super) asked_a_peer: bool,
    /// The copies that came or went because of it.
    pub(super) changes: u32,
}

/// What a simulated site achieved, over the requests after the warm-up.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Outcome {
    pub(super) policy: &'static str,
    requests: u64,
    /// The mean per request, with a local hit 0, a peer hit the rebate ratio and an origin fetch 1.
    pub(super) cost: f64,
    pub(super) local_hit: f64,
    pub(super) peer_hit: f64,
    pub(super) miss: f64,
    pub(super) byte_miss: f64,
    /// Only for Cloudlet's own policies.
    pub(super) messages: Option<Messages>,
    #[serde(flatten)]
    left_out: LeftOut,
}

/// Messages between nodes, per request, in each mode of discovery.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(super) struct Messages {
    pub(super) digest: f64,
    pub(super) query: f64,
    /// In digest mode, the 8-byte keys that are sent besides, in batches and off the read path.
    digest_keys: f64,
}

#[derive(Default)]
pub(super) struct Tally {
    /// By `Whence`.
    requests: [u64; 3],
    bytes: f64,
    missed_bytes: f64,
    peer_calls: u64,
    changes: u64,
}

impl Tally {
    pub(super) fn add(&mut self, served: Served, size: u64) {
        self.requests[served.whence as usize] += 1;
        self.bytes += size as f64;
        self.missed_bytes += if served.whence == Whence::Origin { size as f64 } else { 0.0 };
        self.peer_calls += u64::from(served.asked_a_peer);
        self.changes += u64::from(served.changes);
    }

    pub(super) fn outcome(&self, simulation: &Simulation, left_out: LeftOut) -> Outcome {
        let (requests, peers) =
            (self.requests.iter().sum(), simulation.capacities.len() as f64 - 1.0);
        let per_request = |count: u64| count as f64 / requests as f64;
        let [local_hit, peer_hit, miss] = self.requests.map(per_request);
        // A call is two messages. A query is a call to every peer, before the one for the object.
        let digest = 2.0 * per_request(self.peer_calls);
        let query = digest + 2.0 * peers * (peer_hit + miss);
        let messages = Messages { digest, query, digest_keys: peers * per_request(self.changes) };
        Outcome {
            policy: simulation.design.name(),
            requests,
            cost: miss + simulation.rebate_ratio.get() * peer_hit,
            local_hit,
            peer_hit,
            miss,
            byte_miss: self.missed_bytes / self.bytes.max(1.0),
            messages: matches!(simulation.design, Design::Cloudlet(_)).then_some(messages),
            left_out,
        }
    }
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
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Self::write_heading(f)?;
        self.write_row(f)
    }
}
