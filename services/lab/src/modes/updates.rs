//! When objects change, and when they are read.

use std::{path::Path, time::Duration};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::SliceRandom};
use rand_distr::Exp1;

use crate::{
    Error, Zipf,
    demand::{Demand, MAX_REQUESTS},
    trace,
};

/// When each of some objects is made, and when it changes.
#[derive(Clone, Debug)]
pub struct Updates {
    /// For each object, in order, in seconds. Reads begin at 0, so it may be made before that.
    pub(super) times: Vec<Vec<f64>>,
    pub(super) span: f64,
}

/// One request, and the version that the origin has then.
#[derive(Clone, Copy)]
pub(super) struct Read {
    pub(super) time: f64,
    pub(super) object: u32,
    pub(super) version: u32,
}

impl Updates {
    /// Reads a CSV file with the columns `time`, in seconds, and `key`. A key's first row makes it.
    pub fn from_trace(path: &Path) -> Result<Self, Error> {
        let mut rows = trace::read_updates(path)?;
        rows.sort_by(|a, b| a.0.total_cmp(&b.0));
        let start = rows[0].0;
        let end = rows[rows.len() - 1].0;
        if end <= start {
            return Err(Error::new(path.display(), "every row has the same time"));
        }
        let mut times = vec![Vec::new(); rows.iter().map(|row| row.1 + 1).max().unwrap_or(0)];
        for (time, object) in rows {
            times[object].push(time - start);
        }
        Ok(Self { times, span: end - start })
    }

    /// Objects that change at random for `span`, each at a rate of its own. Their mean intervals
    /// are spread evenly, on a logarithmic scale, between the two of `every`.
    pub fn poisson(
        objects: &Zipf,
        every: [Duration; 2],
        span: Duration,
        seed: u64,
    ) -> Result<Self, Error> {
        if span.is_zero() || every.iter().any(Duration::is_zero) {
            return Err(Error::new("--update-every and --duration", "a time must be above zero"));
        }
        let [first, last] = every.map(|time| time.as_secs_f64());
        let span = span.as_secs_f64();
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed ^ 1);
        let mut room = MAX_REQUESTS;
        let mut changes = || {
            let mean = first * (last / first).powf(random.random());
            let mut gap = || mean * random.sample::<f64, _>(Exp1);
            let mut times = vec![-gap()];
            let mut time = gap();
            while time < span {
                room = room.checked_sub(1)?;
                times.push(time);
                time += gap();
            }
            Some(times)
        };
        let times = (0..objects.objects).map(|_| changes()).collect::<Option<_>>();
        let too_many =
            || Error::new("--update-every", format!("that makes over {MAX_REQUESTS} updates"));
        Ok(Self { times: times.ok_or_else(too_many)?, span })
    }

    /// The same changes, sped up or slowed down so that they take `span`.
    pub fn lasting(mut self, span: Duration) -> Result<Self, Error> {
        if span.is_zero() {
            return Err(Error::new("--duration", "a time must be above zero"));
        }
        let scale = span.as_secs_f64() / self.span;
        self.times.iter_mut().flatten().for_each(|time| *time *= scale);
        Ok(Self { span: span.as_secs_f64(), ..self })
    }

    /// How many objects there are.
    pub fn objects(&self) -> u64 {
        self.times.len() as u64
    }

    /// How many versions `object` has had by `time`.
    pub(super) fn version(&self, object: usize, time: f64) -> u32 {
        self.times[object].partition_point(|&at| at <= time) as u32
    }

    /// Requests at random times. Popularity has nothing to do with how often an object changes,
    /// and a request for one that has not been made yet is left out.
    pub(super) fn reads(&self, demand: &Zipf, seed: u64) -> Vec<Read> {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(!seed);
        let mut by_rank: Vec<u32> = (0..self.times.len() as u32).collect();
        by_rank.shuffle(&mut random);
        let mean_gap = self.span / demand.requests as f64;
        let mut time = 0.0;
        let read = |asked: Demand| {
            time += mean_gap * random.sample::<f64, _>(Exp1);
            let object = *by_rank.get(asked.object.key as usize - 1)?;
            let version = self.version(object as usize, time);
            (version > 0).then_some(Read { time, object, version })
        };
        demand.draw(1, seed).filter_map(read).collect()
    }
}
