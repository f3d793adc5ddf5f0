//! What a fetch costs: `Cd` from the origin, and `Cr` from a peer.

use std::time::Duration;

use super::{
    Rank,
    ranking::{Demand, Worth},
};
use crate::{Objective, Strategy};

/// The bounds on a measured `Cr / Cd`. Above zero, so that secondary copies still have an order.
const MIN_RATIO: f64 = 0.001;
const MAX_RATIO: f64 = 0.9;

/// The weight of a new measurement in the running averages.
const SMOOTHING: f64 = 1.0 / 32.0;

/// A shorter body arrives with its head, and tells nothing about bandwidth.
const MIN_TIMED_BODY: u64 = 64 * 1024;

/// New prices reorder all objects, so they are set only when they have moved by this factor.
const REPRICE_AT: f32 = 1.25;

/// A cost for each fetch, and one for each byte.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Price {
    fetch: f32,
    byte: f32,
}

/// Only the proportions between the four numbers matter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Prices {
    origin: Price,
    peer: Price,
}

impl Prices {
    /// `Cd` and `Cr` for an object of this size.
    fn of(&self, size: u64) -> (f32, f32) {
        let [origin, peer] =
            [self.origin, self.peer].map(|price| price.fetch + price.byte * size as f32);
        (origin, peer.min(origin))
    }

    /// The same, unless the object's route has prices of its own.
    pub(super) fn for_record(&self, demand: &Demand) -> (f32, f32) {
        if demand.prices == [0.0; 2] { self.of(demand.size) } else { demand.prices.into() }
    }

    fn differ_much_from(&self, other: &Self) -> bool {
        [1 << 10, 1 << 20].into_iter().any(|size| {
            let (a, b) = self.of(size);
            let (c, d) = other.of(size);
            [a / c, c / a, b / d, d / b].iter().any(|&factor| factor > REPRICE_AT)
        })
    }
}

impl Worth for Prices {
    fn per_byte(&self, demand: &Demand, rank: Rank) -> f32 {
        let (origin, peer) = self.for_record(demand);
        let saving = match rank {
            Rank::Primary => demand.local * origin + demand.remote * (origin - peer),
            Rank::Secondary => demand.local * peer,
        };
        saving / demand.size.max(1) as f32
    }
}

/// How long fetches from one kind of place take.
#[derive(Clone, Copy)]
struct Timing {
    seconds_to_head: f64,
    seconds_per_byte: f64,
    heads: u32,
    bodies: u32,
}

impl Timing {
    fn add(&mut self, head: Duration, body: Option<(u64, Duration)>) {
        average(&mut self.seconds_to_head, &mut self.heads, head.as_secs_f64().max(1e-5));
        if let Some((bytes, time)) = body.filter(|&(bytes, _)| bytes >= MIN_TIMED_BODY) {
            average(
                &mut self.seconds_per_byte,
                &mut self.bodies,
                (time.as_secs_f64() / bytes as f64).max(1e-11),
            );
        }
    }
}

/// A running average, on which one stall or timeout has little effect.
fn average(mean: &mut f64, count: &mut u32, sample: f64) {
    *count = count.saturating_add(1);
    let sample = if *count == 1 { sample } else { sample.min(4.0 * *mean) };
    *mean += (sample - *mean) * SMOOTHING.max(1.0 / f64::from(*count));
}

/// Turns the operator's settings and measured fetch times into prices.
pub(crate) struct Meter {
    objective: Objective,
    ratio: Option<f64>,
    origin: Timing,
    peer: Timing,
    in_force: Prices,
}

impl Meter {
    pub(crate) fn new(strategy: &Strategy) -> Self {
        let guess = |seconds_to_head| Timing {
            seconds_to_head,
            seconds_per_byte: 0.0,
            heads: 0,
            bodies: 0,
        };
        let objective = strategy.objective;
        let ratio = strategy.rebate_ratio.map(|ratio| ratio.get());
        let free = Price { fetch: 0.0, byte: 0.0 };
        let mut meter = Self {
            objective,
            ratio,
            origin: guess(0.05),
            peer: guess(0.001),
            in_force: Prices { origin: free, peer: free },
        };
        meter.in_force = meter.measured();
        meter
    }

    pub(crate) fn prices(&self) -> Prices {
        self.in_force
    }

    /// Notes how long a fetch took to its head and, if nothing held it back, over its body.
    pub(crate) fn add(&mut self, from_origin: bool, head: Duration, body: Option<(u64, Duration)>) {
        if from_origin { &mut self.origin } else { &mut self.peer }.add(head, body);
    }

    /// New prices, if the measured ones have moved far from those in force.
    pub(crate) fn reprice(&mut self) -> Option<Prices> {
        let measured = Some(self.measured()).filter(|new| new.differ_much_from(&self.in_force))?;
        self.in_force = measured;
        Some(measured)
    }

    fn measured(&self) -> Prices {
        let price = |fetch: f64, byte: f64| Price { fetch: fetch as f32, byte: byte as f32 };
        let (origin, peer) = match (self.objective, self.ratio) {
            (Objective::Bytes, ratio) => (price(0.0, 1.0), price(0.0, ratio.unwrap_or(MIN_RATIO))),
            (Objective::Time, Some(ratio)) => (price(1.0, 0.0), price(ratio, 0.0)),
            (Objective::Time, None) => {
                let unit = self.origin.seconds_to_head;
                let per_byte = self.origin.seconds_per_byte;
                let ratio = (self.peer.seconds_to_head / unit).clamp(MIN_RATIO, MAX_RATIO);
                let peer_per_byte = self.peer.seconds_per_byte.min(MAX_RATIO * per_byte);
                (price(1.0, per_byte / unit), price(ratio, peer_per_byte / unit))
            }
        };
        Prices { origin, peer }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prices_follow_the_measured_times_and_shrug_off_one_stall() {
        let mut meter = Meter::new(&Strategy::default());
        let ms = Duration::from_millis;
        for _ in 0..100 {
            meter.add(true, ms(100), Some((1_000_000, ms(100))));
            meter.add(false, ms(10), Some((1_000_000, ms(10))));
        }
        let prices = meter.reprice().unwrap();
        for (size, expected) in [(0, (1.0, 0.1)), (3_000_000, (4.0, 0.4))] {
            let (origin, peer) = prices.of(size);
            assert!((origin - expected.0).abs() + (peer - expected.1).abs() < 0.01, "{prices:?}");
        }
        meter.add(false, ms(5000), None);
        assert_eq!(meter.reprice(), None);
    }
}
