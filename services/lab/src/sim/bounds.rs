//! What a site could achieve if it knew its demand in advance.

use std::collections::BinaryHeap;

use foldhash::HashMap;
use serde::Serialize;

use super::{Script, Simulation, Traffic};

/// The most pairs of object and node that the greedy placement weighs.
const MAX_PAIRS: usize = 20_000_000;

/// The Split Cache formula at one λ.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Formula {
    pub(super) lambda: f64,
    pub(super) cost: f64,
    pub(super) local_hit: f64,
    pub(super) peer_hit: f64,
}

/// A share of all requests: for one object, at one node.
struct Rate {
    object: usize,
    node: usize,
    share: f64,
}

impl Simulation {
    /// The formula at the given λ, or else at the best. It holds for even Zipf demand and equal nodes.
    pub(super) fn formula(&self) -> Option<Formula> {
        let (Traffic::Zipf(zipf), [capacity, others @ ..]) = (&self.traffic, &self.capacities[..])
        else {
            return None;
        };
        if !zipf.is_even() || others.iter().any(|other| other != capacity) {
            return None;
        }
        let (slots, nodes) = (capacity.bytes() as usize, self.capacities.len());
        let sums = zipf
            .rank_shares()
            .into_iter()
            .scan(0.0, |sum, share| Some(std::mem::replace(sum, *sum + share)));
        let sums: Vec<f64> = sums.collect();
        let top = |count: usize| sums.get(count).copied().unwrap_or(1.0);
        let with_duplicates = |count: usize| {
            let unique =
                top((slots - count).saturating_mul(nodes).saturating_add(count)) - top(count);
            let (local_hit, peer_hit) =
                (top(count) + unique / nodes as f64, unique * (1.0 - 1.0 / nodes as f64));
            let cost = (1.0 - local_hit - peer_hit).max(0.0) + self.rebate_ratio.get() * peer_hit;
            Formula { lambda: count as f64 / slots.max(1) as f64, cost, local_hit, peer_hit }
        };
        match self.lambda {
            Some(lambda) => {
                Some(with_duplicates(((lambda.get() * slots as f64).round() as usize).min(slots)))
            }
            None => (0..=slots.min(zipf.objects))
                .map(with_duplicates)
                .min_by(|a, b| a.cost.total_cmp(&b.cost)),
        }
    }

    /// The cost of a central placement that never changes: again and again, it adds the one copy
    /// that saves most per byte. Its first requests cost it nothing, unlike a real cache's.
    pub(super) fn greedy(&self, script: &Script) -> Option<f64> {
        let (rates, sizes) = self.rates(script)?;
        let (ratio, mut totals) = (self.rebate_ratio.get(), vec![0.0; sizes.len()]);
        rates.iter().for_each(|rate| totals[rate.object] += rate.share);
        // Once the site has a copy, all that is left to save is the hop to a peer.
        let saving =
            |rate: &Rate, totals: &[f64]| rate.share * ratio + totals[rate.object] * (1.0 - ratio);
        let per_byte = |rate: &Rate, totals: &[f64]| {
            (saving(rate, totals) / sizes[rate.object].max(1) as f64).to_bits()
        };

        let mut queue: BinaryHeap<_> =
            rates.iter().map(|rate| per_byte(rate, &totals)).zip(0..).collect();
        let (mut room, mut cost): (Vec<_>, _) =
            (self.capacities.iter().map(|size| size.bytes()).collect(), 1.0);
        while let Some((queued, at)) = queue.pop() {
            let rate: &Rate = &rates[at];
            let Some(left) = room[rate.node].checked_sub(sizes[rate.object]) else { continue };
            if per_byte(rate, &totals) < queued {
                queue.push((per_byte(rate, &totals), at));
            } else {
                cost -= saving(rate, &totals);
                (room[rate.node], totals[rate.object]) = (left, 0.0);
            }
        }
        Some(cost.max(0.0))
    }

    /// The true rates of made-up demand, or those of a trace in hindsight; and the objects' sizes.
    fn rates(&self, script: &Script) -> Option<(Vec<Rate>, Vec<u64>)> {
        let nodes = self.capacities.len();
        let objects =
            if let Traffic::Zipf(zipf) = &self.traffic { zipf.objects } else { script.sizes.len() };
        let pairs = (objects * nodes <= MAX_PAIRS)
            .then(|| (0..objects).flat_map(|at| (0..nodes).map(move |node| (at, node))))?;
        if let Traffic::Zipf(zipf) = &self.traffic {
            let (by_rank, by_node, rankings) =
                (zipf.rank_shares(), zipf.node_shares(nodes), zipf.rankings(nodes, self.seed));
            let rate = |(rank, node): (usize, usize)| {
                let object = rankings.get(node).map_or(rank, |objects| objects[rank] as usize);
                Rate { object, node, share: by_rank[rank] * by_node[node] }
            };
            return Some((pairs.map(rate).collect(), vec![1; objects]));
        }
        let (measured, mut shares) =
            (&script.requests[self.warmup_requests(script)..], HashMap::<_, f64>::default());
        for &(node, object) in measured {
            *shares.entry((object as usize, usize::from(node))).or_default() +=
                1.0 / measured.len() as f64;
        }
        let rate = |(object, node)| Rate {
            object,
            node,
            share: shares.get(&(object, node)).copied().unwrap_or(0.0),
        };
        Some((pairs.map(rate).collect(), script.sizes.clone()))
    }
}
