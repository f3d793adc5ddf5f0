//! What a site could achieve if it knew its demand in advance.

use std::collections::BinaryHeap;

use cloudlet_core::{ByteSize, Share};
use foldhash::HashMap;
use serde::Serialize;

use super::Script;
use crate::Zipf;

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

/// The demand for every object at every node.
pub(super) struct Rates(Vec<Rate>);

impl Formula {
    /// The formula at `lambda`, or else at the best λ. It holds only for even demand and equal nodes.
    pub(super) fn new(
        zipf: &Zipf,
        capacities: &[ByteSize],
        rebate_ratio: Share,
        lambda: Option<Share>,
    ) -> Option<Self> {
        let (capacity, others) = capacities.split_first()?;
        if !zipf.is_even() || others.iter().any(|other| other != capacity) {
            return None;
        }
        let slots = capacity.bytes() as usize;
        let nodes = capacities.len();
        let sums = zipf
            .rank_shares()
            .into_iter()
            .scan(0.0, |sum, share| Some(std::mem::replace(sum, *sum + share)));
        let sums: Vec<f64> = sums.collect();
        let top = |count: usize| sums.get(count).copied().unwrap_or(1.0);
        let with_duplicates = |count: usize| {
            let unique =
                top((slots - count).saturating_mul(nodes).saturating_add(count)) - top(count);
            let local_hit = top(count) + unique / nodes as f64;
            let peer_hit = unique * (1.0 - 1.0 / nodes as f64);
            let cost = (1.0 - local_hit - peer_hit).max(0.0) + rebate_ratio.get() * peer_hit;
            Self { lambda: count as f64 / slots.max(1) as f64, cost, local_hit, peer_hit }
        };
        match lambda {
            Some(lambda) => {
                Some(with_duplicates(((lambda.get() * slots as f64).round() as usize).min(slots)))
            }
            None => (0..=slots.min(zipf.objects))
                .map(with_duplicates)
                .min_by(|a, b| a.cost.total_cmp(&b.cost)),
        }
    }
}

impl Rates {
    /// The true rates of made-up demand. `None` if there are too many.
    pub(super) fn of_zipf(zipf: &Zipf, nodes: usize, seed: u64) -> Option<Self> {
        let pairs = pairs(zipf.objects, nodes)?;
        let by_rank = zipf.rank_shares();
        let by_node = zipf.node_shares(nodes);
        let rankings = zipf.rankings(nodes, seed);
        let rate = |(rank, node): (usize, usize)| {
            let object = rankings.get(node).map_or(rank, |objects| objects[rank] as usize);
            Rate { object, node, share: by_rank[rank] * by_node[node] }
        };
        Some(Self(pairs.map(rate).collect()))
    }

    /// The rates that the measured requests turn out to have. `None` if there are too many.
    pub(super) fn in_hindsight(script: &Script, nodes: usize) -> Option<Self> {
        let pairs = pairs(script.sizes.len(), nodes)?;
        let measured = script.measured();
        let mut shares = HashMap::<_, f64>::default();
        for &(node, object) in measured {
            *shares.entry((object as usize, usize::from(node))).or_default() +=
                1.0 / measured.len() as f64;
        }
        let rate = |(object, node)| Rate {
            object,
            node,
            share: shares.get(&(object, node)).copied().unwrap_or(0.0),
        };
        Some(Self(pairs.map(rate).collect()))
    }

    /// The cost of a central placement that never changes: again and again, it adds the one copy
    /// that saves most per byte. Its first requests cost it nothing, unlike a real cache's.
    pub(super) fn greedy_cost(
        &self,
        sizes: &[u64],
        capacities: &[ByteSize],
        rebate_ratio: Share,
    ) -> f64 {
        let Self(rates) = self;
        let ratio = rebate_ratio.get();
        let mut totals = vec![0.0; sizes.len()];
        rates.iter().for_each(|rate| totals[rate.object] += rate.share);
        // Once the site has a copy, all that is left to save is the hop to a peer.
        let saving =
            |rate: &Rate, totals: &[f64]| rate.share * ratio + totals[rate.object] * (1.0 - ratio);
        let per_byte = |rate: &Rate, totals: &[f64]| {
            (saving(rate, totals) / sizes[rate.object].max(1) as f64).to_bits()
        };

        let mut queue: BinaryHeap<_> =
            rates.iter().map(|rate| per_byte(rate, &totals)).zip(0..).collect();
        let mut room: Vec<_> = capacities.iter().map(|size| size.bytes()).collect();
        let mut cost = 1.0;
        while let Some((queued, at)) = queue.pop() {
            let rate: &Rate = &rates[at];
            let Some(left) = room[rate.node].checked_sub(sizes[rate.object]) else { continue };
            if per_byte(rate, &totals) < queued {
                queue.push((per_byte(rate, &totals), at));
            } else {
                cost -= saving(rate, &totals);
                room[rate.node] = left;
                totals[rate.object] = 0.0;
            }
        }
        cost.max(0.0)
    }
}

/// Every pair of an object and a node, unless there are too many to weigh.
fn pairs(objects: usize, nodes: usize) -> Option<impl Iterator<Item = (usize, usize)>> {
    let all = (0..objects).flat_map(move |object| (0..nodes).map(move |node| (object, node)));
    (objects * nodes <= MAX_PAIRS).then_some(all)
}
