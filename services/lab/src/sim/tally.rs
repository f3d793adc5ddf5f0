//! Counts what the requests of a simulation took, and works out its figures.

use super::{
    Design, Outcome,
    outcome::{Earnings, Messages},
    site::{Served, Setup, Source},
};
use crate::demand::LeftOut;

#[derive(Default)]
pub(super) struct Tally {
    /// By `Source`.
    requests: [u64; 3],
    bytes: f64,
    missed_bytes: f64,
    peer_calls: u64,
    /// The peers in reach, summed over all requests.
    peers_in_reach: u64,
    /// The same, over the requests that are not local hits.
    peers_queried: u64,
    /// Keys that digests have sent.
    digest_keys: u64,
    /// The times that a node sent its whole digest to a newcomer.
    meetings: u64,
    nodes: Vec<NodeTally>,
}

#[derive(Clone, Default)]
struct NodeTally {
    /// Its own clients' requests, by `Source`.
    requests: [u64; 3],
    /// The copies that it has given to peers.
    given: u64,
}

impl Tally {
    pub(super) fn new(nodes: usize) -> Self {
        Self { nodes: vec![NodeTally::default(); nodes], ..Self::default() }
    }

    /// A filter takes 16 bits for each key that is `held`.
    pub(super) fn add_meetings(&mut self, newcomers: u64, held: u64) {
        self.meetings += newcomers;
        self.digest_keys += newcomers * held / 4;
    }

    pub(super) fn add(&mut self, node: usize, served: Served, peers: u32, size: u64) {
        self.nodes[node].requests[served.source as usize] += 1;
        if let Some(provider) = served.provider {
            self.nodes[provider].given += 1;
        }
        self.peers_in_reach += u64::from(peers);
        self.peers_queried += u64::from(peers) * u64::from(served.source != Source::Local);
        self.requests[served.source as usize] += 1;
        self.bytes += size as f64;
        self.missed_bytes += if served.source == Source::Origin { size as f64 } else { 0.0 };
        self.peer_calls += u64::from(served.asked_a_peer);
        self.digest_keys += u64::from(served.changes * peers);
    }

    pub(super) fn outcome(&self, site: &Setup, nodes_move: bool, left_out: LeftOut) -> Outcome {
        let ratio = site.rebate_ratio.get();
        let [local_hit, peer_hit, miss] = self.requests.map(|count| self.per_request(count));
        let kinds = site.selfish.map(|selfish| self.nodes.split_at(selfish));
        Outcome {
            policy: site.design.name(),
            requests: self.requests.iter().sum(),
            cost: miss + ratio * peer_hit,
            local_hit,
            peer_hit,
            miss,
            byte_miss: self.missed_bytes / self.bytes.max(1.0),
            messages: matches!(site.design, Design::Cloudlet(_)).then(|| self.messages()),
            peers_in_reach: nodes_move.then(|| self.per_request(self.peers_in_reach)),
            selfish_node: kinds.and_then(|(selfish, _)| self.earnings(selfish, ratio)),
            fair_node: kinds.and_then(|(_, fair)| self.earnings(fair, ratio)),
            left_out,
        }
    }

    /// A call is two messages. A query is a call to every peer, before the one for the object.
    fn messages(&self) -> Messages {
        Messages {
            digest: 2.0 * self.per_request(self.peer_calls + self.meetings),
            query: 2.0 * self.per_request(self.peer_calls + self.peers_queried),
            digest_keys: self.per_request(self.digest_keys),
        }
    }

    /// `None` if there is no node of this `kind`.
    fn earnings(&self, kind: &[NodeTally], rebate_ratio: f64) -> Option<Earnings> {
        let mean = |count: fn(&NodeTally) -> u64| {
            self.per_request(kind.iter().map(count).sum()) * self.nodes.len() as f64
                / kind.len() as f64
        };
        (!kind.is_empty()).then(|| Earnings {
            rebate: rebate_ratio * mean(|node| node.given),
            cost: rebate_ratio * mean(|node| node.requests[Source::Peer as usize])
                + mean(|node| node.requests[Source::Origin as usize]),
        })
    }

    fn per_request(&self, count: u64) -> f64 {
        count as f64 / self.requests.iter().sum::<u64>() as f64
    }
}
