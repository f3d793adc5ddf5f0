//! A sequence of requests: a recorded trace, or made-up Zipf demand.

use std::path::Path;

use cloudlet_core::ByteSize;
use rand::{SeedableRng, distr::Distribution, rngs::StdRng};
use rand_distr::Zipf;

use crate::{Error, content::Object, trace};

/// The most requests in a workload, all of which are held in memory.
pub(crate) const MAX_REQUESTS: usize = 100_000_000;

/// Requests, in the order in which they are made.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Workload {
    pub(crate) requests: Vec<Demand>,
}

/// One request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Demand {
    /// Client `c` asks node `c mod M`. Where a trace has no client, this is the row's number.
    pub(crate) client: u64,
    pub(crate) object: Object,
}

impl Workload {
    /// Reads a CSV trace, plain or compressed, with the columns `key` and perhaps `client` and `size`.
    pub fn from_trace(path: &Path) -> Result<Self, Error> {
        trace::read(path).map(|requests| Self { requests })
    }

    /// Draws `requests` keys from 1 to `objects`, where key `k` has a share of `1 / k^alpha`.
    /// Objects have size 1.
    pub fn zipf(alpha: f64, objects: u64, requests: usize, seed: u64) -> Result<Self, Error> {
        if !(1..=MAX_REQUESTS).contains(&requests) {
            return Err(Error::new(
                "--requests",
                format!("expected a number from 1 to {MAX_REQUESTS}"),
            ));
        }
        if objects == 0 {
            return Err(Error::new("--objects", "expected 1 or more"));
        }
        let zipf = Zipf::new(objects as f64, alpha).ok().filter(|_| alpha <= 100.0);
        let zipf = zipf.ok_or_else(|| {
            Error::new("--zipf", "expected an exponent from 0 to 100, such as 0.8")
        })?;
        let keys = zipf.sample_iter(StdRng::seed_from_u64(seed)).take(requests);
        let demand = |(client, key): (u64, f64)| Demand {
            client,
            object: Object { key: key as u64, size: 1 },
        };
        Ok(Self { requests: (0..).zip(keys).map(demand).collect() })
    }

    /// Gives every object this size.
    #[must_use]
    pub fn with_size(self, size: ByteSize) -> Self {
        self.with_sizes(|_| size.bytes().min(Object::MAX_SIZE))
    }

    pub(crate) fn with_sizes(mut self, size_of: impl Fn(u64) -> u64) -> Self {
        for Demand { object, .. } in &mut self.requests {
            object.size = size_of(object.key);
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zipf_demand_is_seeded_and_follows_its_law() {
        let workload = Workload::zipf(1.0, 4, 25_000, 7).unwrap();
        assert_eq!(workload, Workload::zipf(1.0, 4, 25_000, 7).unwrap());
        for (key, expected) in [(1, 12_000), (2, 6000), (3, 4000), (4, 3000)] {
            let drawn = workload.requests.iter().filter(|demand| demand.object.key == key).count();
            assert!(drawn.abs_diff(expected) < 250, "key {key}: {drawn}");
        }
    }
}
