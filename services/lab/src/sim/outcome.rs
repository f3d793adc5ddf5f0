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
    /// The node whose copy answered it, if a peer's did.
    pub(super) provider: Option<usize>,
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
    /// With moving nodes: how many peers a request could reach, on average.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) peers_in_reach: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) selfish_node: Option<Earnings>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) fair_node: Option<Earnings>,
    #[serde(flatten)]
    left_out: LeftOut,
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
    digest_keys: f64,
}

#[derive(Default)]
pub(super) struct Tally {
    /// By `Whence`.
    requests: [u64; 3],
    bytes: f64,
    missed_bytes: f64,
    peer_calls: u64,
    /// The peers in reach, summed over all requests and over those that are not local hits.
    peers: [u64; 2],
    /// Keys that digests have sent, and the times that a node sent its whole digest to a newcomer.
    digest_keys: u64,
    meetings: u64,
    /// For each node, its requests by `Whence`, and the copies that it has given.
    nodes: Vec<([u64; 3], u64)>,
}

impl Tally {
    pub(super) fn new(nodes: usize) -> Self {
        Self { nodes: vec![Default::default(); nodes], ..Self::default() }
    }

    /// A filter takes 16 bits for each key that is `held`.
    pub(super) fn add_meetings(&mut self, newcomers: u64, held: u64) {
        self.meetings += newcomers;
        self.digest_keys += newcomers * held / 4;
    }

    pub(super) fn add(&mut self, node: usize, served: Served, peers: u32, size: u64) {
        self.nodes[node].0[served.whence as usize] += 1;
        served.provider.into_iter().for_each(|provider| self.nodes[provider].1 += 1);
        self.peers[0] += u64::from(peers);
        self.peers[1] += u64::from(peers) * u64::from(served.whence != Whence::Local);
        self.requests[served.whence as usize] += 1;
        self.bytes += size as f64;
        self.missed_bytes += if served.whence == Whence::Origin { size as f64 } else { 0.0 };
        self.peer_calls += u64::from(served.asked_a_peer);
        self.digest_keys += u64::from(served.changes * peers);
    }

    pub(super) fn outcome(&self, simulation: &Simulation, left_out: LeftOut) -> Outcome {
        let (requests, ratio) = (self.requests.iter().sum(), simulation.rebate_ratio.get());
        let per_request = |count: u64| count as f64 / requests as f64;
        let [local_hit, peer_hit, miss] = self.requests.map(per_request);
        // A call is two messages. A query is a call to every peer, before the one for the object.
        let [digest, query] =
            [self.meetings, self.peers[1]].map(|more| 2.0 * per_request(self.peer_calls + more));
        let messages = Messages { digest, query, digest_keys: per_request(self.digest_keys) };
        let is_ours = matches!(simulation.design, Design::Cloudlet(_));
        let kinds =
            simulation.selfish.filter(|_| is_ours).map(|selfish| self.nodes.split_at(selfish));
        let earnings = |kind: &[([u64; 3], u64)]| {
            let mean = |count: fn(&([u64; 3], u64)) -> u64| {
                per_request(kind.iter().map(count).sum()) * self.nodes.len() as f64
                    / kind.len() as f64
            };
            let cost = ratio * mean(|node| node.0[Whence::Peer as usize])
                + mean(|node| node.0[Whence::Origin as usize]);
            (!kind.is_empty()).then(|| Earnings { rebate: ratio * mean(|node| node.1), cost })
        };
        Outcome {
            policy: simulation.design.name(),
            requests,
            cost: miss + ratio * peer_hit,
            local_hit,
            peer_hit,
            miss,
            byte_miss: self.missed_bytes / self.bytes.max(1.0),
            messages: is_ours.then_some(messages),
            peers_in_reach: simulation.contacts.as_ref().map(|_| per_request(self.peers[0])),
            selfish_node: kinds.and_then(|(selfish, _)| earnings(selfish)),
            fair_node: kinds.and_then(|(_, fair)| earnings(fair)),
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
