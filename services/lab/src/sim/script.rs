//! The requests of a simulation, made ready once and then played to any number of sites.

use std::sync::Arc;

use cloudlet_core::Share;
use foldhash::HashMap;

use crate::{
    Error, Workload, Zipf,
    demand::{Demand, LeftOut},
};

/// The most nodes in a site, since a set of nodes is the bits of a `u64`.
pub(super) const MAX_NODES: usize = 64;

/// With uneven demand each node ranks every object, and all ranks are held in memory.
const MAX_RANKS: usize = 250_000_000;

/// The requests that a simulated site gets.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Traffic {
    /// Recorded ones.
    Trace(Arc<Workload>),
    /// Made-up ones.
    Zipf(Zipf),
}

/// A workload, ready to be played to a site of a given size.
pub(super) struct Script {
    /// The node that is asked, and the object's number.
    pub(super) requests: Vec<(u8, u32)>,
    /// By the object's number.
    pub(super) sizes: Vec<u64>,
    /// How many requests, at the start, are left out of the figures.
    pub(super) warmup: usize,
    pub(super) left_out: LeftOut,
}

impl Script {
    pub(super) fn new(
        traffic: &Traffic,
        nodes: usize,
        seed: u64,
        warmup: Share,
    ) -> Result<Self, Error> {
        let script = match traffic {
            Traffic::Zipf(zipf) => Self::of_zipf(zipf, nodes, seed)?,
            Traffic::Trace(trace) => Self::of_trace(trace, nodes),
        };
        let warmup = (warmup.get() * script.requests.len() as f64) as usize;
        if warmup == script.requests.len() {
            return Err(Error::new("--warmup", "it leaves no request to measure"));
        }
        Ok(Self { warmup, ..script })
    }

    fn of_zipf(zipf: &Zipf, nodes: usize, seed: u64) -> Result<Self, Error> {
        if !zipf.is_even() && zipf.objects * nodes > MAX_RANKS {
            let cause = format!("with uneven demand, objects times nodes is at most {MAX_RANKS}");
            return Err(Error::new("--objects", cause));
        }
        let request = |demand: Demand| (node_of(&demand, nodes), demand.object.key as u32 - 1);
        Ok(Self {
            requests: zipf.draw(nodes, seed).map(request).collect(),
            sizes: vec![1; zipf.objects],
            warmup: 0,
            left_out: LeftOut::default(),
        })
    }

    /// Objects are numbered as they appear, so that no result depends on what keys are called.
    fn of_trace(trace: &Workload, nodes: usize) -> Self {
        let mut numbers = HashMap::default();
        let mut sizes = Vec::new();
        let requests = trace.requests.iter().map(|demand| {
            let number =
                numbers.entry((demand.object.key, demand.object.size)).or_insert_with(|| {
                    sizes.push(demand.object.size);
                    sizes.len() as u32 - 1
                });
            (node_of(demand, nodes), *number)
        });
        Self { requests: requests.collect(), sizes, warmup: 0, left_out: trace.left_out }
    }

    /// The requests after the warm-up.
    pub(super) fn measured(&self) -> &[(u8, u32)] {
        &self.requests[self.warmup..]
    }
}

fn node_of(demand: &Demand, nodes: usize) -> u8 {
    (demand.client % nodes as u64) as u8
}
