//! Finds the decay time that suits the traffic, by trying several on a sample of it.
//!
//! Each candidate runs a small shadow cache that holds no bytes. They all see the same requests,
//! so even a slight lead of one over another means something.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, binary_heap::PeekMut},
};

use super::{
    Slot,
    ranking::{MAX_WEIGHT, MIN_HELD, forget_lower_half},
};
use crate::dense::DenseMap;

/// The candidates, as one over the decay time in requests per object held. Real traces want
/// anything from the first to the last, and lose badly under the wrong one.
const RATES: [f64; 6] = [1.0, 1.0 / 2.0, 1.0 / 4.0, 1.0 / 16.0, 1.0 / 64.0, 1.0 / 1024.0];
const COUNT: usize = RATES.len();
const SLOWEST: usize = COUNT - 1;

/// The site's own copying shifts a node's demand a little even when its clients' is steady. If
/// only the second slowest candidate beats the slowest, and by no more than this, that is why.
const STEADY_WITHIN: f64 = 1.05;

/// The sample is thinned until a shadow holds no more objects than this.
const SHADOW_OBJECTS: usize = 384;
const SHADOW_HISTORY: usize = 4 * SHADOW_OBJECTS;

/// For how many requests per held object a candidate's misses are remembered.
const MEMORY: f64 = 128.0;

/// The length of a spell of watching or resting, in requests per held object.
const SPELL: usize = 16;

pub(super) struct Decay {
    samples: DenseMap<Slot, Sample>,
    shadows: [Shadow; COUNT],
    /// One object in two to the power of this is sampled.
    thinning: u32,
    best: usize,
    /// The sampled requests since a faster candidate last led.
    steady_for: usize,
}

#[derive(Default)]
struct Sample {
    size: u64,
    /// The weight of its requests per byte, in each shadow.
    worth: [f32; COUNT],
    held: [bool; COUNT],
}

struct Shadow {
    /// Under the worth that each had when it was queued, which is no more than it has now.
    queue: BinaryHeap<Reverse<(u32, Slot)>>,
    used: u64,
    weight: f64,
    /// What its recent misses have cost.
    lost: f64,
}

impl Decay {
    pub(super) fn new() -> Self {
        let shadow = |_| Shadow { queue: BinaryHeap::new(), used: 0, weight: 1.0, lost: 0.0 };
        Self {
            samples: DenseMap::default(),
            shadows: std::array::from_fn(shadow),
            thinning: 0,
            best: SLOWEST,
            steady_for: 0,
        }
    }

    /// The decay time, in requests for each object held.
    pub(super) fn per_object(&self) -> f64 {
        RATES[self.best].recip()
    }

    /// Shows the shadows a request on which a hit saves `gain`, at a node that holds `held` objects.
    pub(super) fn observe(&mut self, slot: Slot, size: u64, gain: f32, held: usize, capacity: u64) {
        if !is_sampled(slot, self.thinning) || self.rests(held) {
            return;
        }
        self.adjust_sample(held);
        let step = 1.0 / (held >> self.thinning).max(MIN_HELD) as f64;
        let capacity = capacity >> self.thinning;
        let sample = self.samples.get_or_insert(slot, Sample { size, ..Sample::default() });
        let per_byte = gain / size.max(1) as f32;
        for (index, shadow) in self.shadows.iter_mut().enumerate() {
            shadow.weight *= 1.0 + step * RATES[index];
            sample.worth[index] += shadow.weight as f32 * per_byte;
            shadow.lost *= 1.0 - step / MEMORY;
            shadow.lost += if sample.held[index] { 0.0 } else { f64::from(gain) };
        }
        let Sample { size, worth, held: was_held } = *sample;
        for index in 0..COUNT {
            if !was_held[index]
                && size <= capacity
                && self.make_room(index, worth[index], capacity - size)
            {
                self.shadows[index].queue.push(Reverse((worth[index].to_bits(), slot)));
                self.shadows[index].used += size;
                self.samples.get_or_insert(slot, Sample::default()).held[index] = true;
            }
        }
        self.best = self.least_lossy();
        if self.best != SLOWEST {
            self.steady_for = 0;
        }
        if self.shadows[0].weight > MAX_WEIGHT {
            self.rebuild();
        }
    }

    /// Shadows cost more than the policy itself, so under steady demand they watch one spell in four.
    fn rests(&mut self, held: usize) -> bool {
        self.steady_for += 1;
        let spell = self.steady_for / (SPELL * (held >> self.thinning).max(MIN_HELD));
        spell > 4 && !spell.is_multiple_of(4)
    }

    /// Of equals the slowest wins, so the decay time stays long until there is a reason.
    fn least_lossy(&self) -> usize {
        let lost = |index: usize| self.shadows[index].lost;
        let best = (0..COUNT).rev().min_by(|&a, &b| lost(a).total_cmp(&lost(b))).unwrap_or(SLOWEST);
        if best == SLOWEST - 1 && lost(SLOWEST) <= lost(best) * STEADY_WITHIN {
            SLOWEST
        } else {
            best
        }
    }

    /// Forgets an object whose demand has gone to another node. A slow shadow would hold on to it
    /// for long, and be blamed for a loss that the node does not have.
    pub(super) fn forget(&mut self, slot: Slot) {
        if let Some(sample) = self.samples.remove(slot) {
            let holders = self.shadows.iter_mut().zip(sample.held).filter(|(_, held)| *held);
            holders.for_each(|(shadow, _)| shadow.used -= sample.size);
        }
    }

    /// Evicts what is worth less than `worth` from one shadow, until it uses at most `limit`.
    fn make_room(&mut self, index: usize, worth: f32, limit: u64) -> bool {
        let shadow = &mut self.shadows[index];
        while shadow.used > limit {
            let Some(mut front) =
                shadow.queue.peek_mut().filter(|front| front.0.0 < worth.to_bits())
            else {
                return false;
            };
            match self.samples.get_mut(front.0.1).filter(|sample| sample.held[index]) {
                Some(sample) if sample.worth[index].to_bits() > front.0.0 => {
                    front.0.0 = sample.worth[index].to_bits()
                }
                Some(sample) => {
                    PeekMut::pop(front);
                    sample.held[index] = false;
                    shadow.used -= sample.size;
                }
                None => _ = PeekMut::pop(front),
            }
        }
        true
    }

    fn adjust_sample(&mut self, held: usize) {
        if held >> self.thinning > SHADOW_OBJECTS {
            self.thinning += 1;
            self.samples.retain(|slot, _| is_sampled(slot, self.thinning));
            self.rebuild();
        } else if self.thinning > 0 && held >> self.thinning < SHADOW_OBJECTS / 4 {
            self.thinning -= 1;
        } else if self.shadows.iter().any(|shadow| shadow.queue.len() > 4 * SHADOW_HISTORY) {
            // Shadows can fill up with forgotten objects, or with smaller ones than the node holds.
            *self = Self { thinning: self.thinning, best: self.best, ..Self::new() };
        } else if self.samples.len()
            > SHADOW_HISTORY + self.shadows.iter().map(|shadow| shadow.queue.len()).sum::<usize>()
        {
            let worth =
                |sample: &Sample| (!sample.held.contains(&true)).then_some(sample.worth[SLOWEST]);
            forget_lower_half(&mut self.samples, worth);
        }
    }

    /// Scales all weights back to 1, and queues every held sample afresh.
    fn rebuild(&mut self) {
        for (index, shadow) in self.shadows.iter_mut().enumerate() {
            let scale = std::mem::replace(&mut shadow.weight, 1.0).recip() as f32;
            shadow.queue.clear();
            shadow.used = 0;
            for (slot, sample) in self.samples.iter_mut() {
                sample.worth[index] *= scale;
                if sample.held[index] {
                    shadow.queue.push(Reverse((sample.worth[index].to_bits(), slot)));
                    shadow.used += sample.size;
                }
            }
        }
    }
}

fn is_sampled(slot: Slot, thinning: u32) -> bool {
    slot.key.0.trailing_zeros() >= thinning
}
