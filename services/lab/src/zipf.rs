//! Made-up demand that follows Zipf's law.

use cloudlet_core::Share;
use rand::{
    RngExt, SeedableRng,
    rngs::Xoshiro256PlusPlus,
    seq::{SliceRandom, index},
};
use rand_distr::weighted::WeightedAliasIndex;

use crate::{
    Error, Workload,
    content::Object,
    demand::{Demand, LeftOut, MAX_REQUESTS},
};

const MAX_OBJECTS: u64 = 50_000_000;

/// Independent requests for objects of size 1, of which the `k`th most popular has a share in
/// proportion to `1 / k^alpha`.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Zipf {
    alpha: f64,
    pub(crate) objects: usize,
    pub(crate) requests: usize,
    spread: f64,
    rate_skew: f64,
}

impl Zipf {
    /// Demand that is the same at every node.
    pub fn new(alpha: f64, objects: u64, requests: usize) -> Result<Self, Error> {
        for (flag, count, most) in [
            ("--requests", requests as u64, MAX_REQUESTS as u64),
            ("--objects", objects, MAX_OBJECTS),
        ] {
            if !(1..=most).contains(&count) {
                return Err(Error::new(flag, format!("expected a number from 1 to {most}")));
            }
        }
        Ok(Self {
            alpha: exponent("--zipf", alpha)?,
            objects: objects as usize,
            requests,
            spread: 0.0,
            rate_skew: 0.0,
        })
    }

    /// Makes demand differ by node. Each shuffles the ranks of a share `spread` of the objects, and
    /// node `n` gets requests in proportion to `1 / n^rate_skew`.
    pub fn uneven(self, spread: Share, rate_skew: f64) -> Result<Self, Error> {
        Ok(Self { spread: spread.get(), rate_skew: exponent("--rate-skew", rate_skew)?, ..self })
    }

    pub(crate) fn is_even(&self) -> bool {
        self.spread == 0.0 && self.rate_skew == 0.0
    }

    /// Draws the requests, for a site of so many nodes.
    pub fn workload(&self, nodes: usize, seed: u64) -> Workload {
        Workload { requests: self.draw(nodes.max(1), seed).collect(), left_out: LeftOut::default() }
    }

    pub(crate) fn draw(&self, nodes: usize, seed: u64) -> impl Iterator<Item = Demand> {
        let table = |shares| WeightedAliasIndex::new(shares).expect("shares add up to 1");
        let ranks = table(self.rank_shares());
        let askers = table(self.node_shares(nodes));
        let rankings = self.rankings(nodes, seed);
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        (0..self.requests).map(move |row| {
            let client = if self.rate_skew == 0.0 { row } else { random.sample(&askers) };
            let rank = random.sample(&ranks);
            let object = if rankings.is_empty() {
                rank as u64
            } else {
                rankings[client % nodes][rank].into()
            };
            Demand { client: client as u64, object: Object { key: 1 + object, size: 1 } }
        })
    }

    /// Each node's objects, counted from 0, the most popular first. Empty if they all agree.
    pub(crate) fn rankings(&self, nodes: usize, seed: u64) -> Vec<Vec<u32>> {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(!seed);
        let ranking = |_| {
            let mut keys: Vec<u32> = (0..self.objects as u32).collect();
            let places = index::sample(
                &mut random,
                self.objects,
                (self.spread * self.objects as f64) as usize,
            )
            .into_vec();
            let mut moved = places.clone();
            moved.shuffle(&mut random);
            places.into_iter().zip(moved).for_each(|(place, key)| keys[place] = key as u32);
            keys
        };
        (0..if self.spread > 0.0 { nodes } else { 0 }).map(ranking).collect()
    }

    /// The share of a node's requests that each rank gets.
    pub(crate) fn rank_shares(&self) -> Vec<f64> {
        shares(self.objects, self.alpha)
    }

    /// The share of all requests that each node gets.
    pub(crate) fn node_shares(&self, nodes: usize) -> Vec<f64> {
        shares(nodes, self.rate_skew)
    }
}

fn exponent(flag: &str, value: f64) -> Result<f64, Error> {
    let valid = (0.0..=100.0).contains(&value);
    valid
        .then_some(value)
        .ok_or_else(|| Error::new(flag, "expected an exponent from 0 to 100, such as 0.8"))
}

fn shares(count: usize, exponent: f64) -> Vec<f64> {
    let weights: Vec<_> = (1..=count).map(|rank| (rank as f64).powf(-exponent)).collect();
    let total: f64 = weights.iter().sum();
    weights.into_iter().map(|weight| weight / total).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zipf_demand_is_seeded_and_follows_its_law_at_each_node() {
        let zipf =
            Zipf::new(1.0, 4, 75_000).unwrap().uneven(Share::new(1.0).unwrap(), 1.0).unwrap();
        let workload = zipf.workload(2, 7);
        let rankings = zipf.rankings(2, 7);
        assert_eq!(workload, zipf.workload(2, 7));
        assert_ne!(rankings[0], rankings[1]);
        for (client, top) in [(0, 24_000), (1, 12_000)] {
            for (rank, key) in (1..).zip(&rankings[client as usize]) {
                let asked = Demand { client, object: Object { key: u64::from(key + 1), size: 1 } };
                let drawn = workload.requests.iter().filter(|&&demand| demand == asked).count();
                assert!(drawn.abs_diff(top / rank) < 400, "node {client}, rank {rank}: {drawn}");
            }
        }
    }
}
