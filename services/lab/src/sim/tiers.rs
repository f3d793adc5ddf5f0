//! Child sites below one parent, which keeps data, pointers to the children's copies, or both.
//!
//! Each child counts as one cache. The hop to the parent costs the rebate ratio, the way on to
//! another child as much again, and the origin 1.

use std::fmt;

use cloudlet_core::{
    ByteSize, Objective, Share, Strategy,
    placement::{Asker, Candidate, Placement, Rank, Slot},
};
use serde::Serialize;

use super::Script;

/// The schemes side by side.
#[derive(Debug, Serialize)]
pub struct Tiers {
    pub(super) schemes: [Figures; 3],
}

#[derive(Debug, Serialize)]
pub(super) struct Figures {
    scheme: &'static str,
    cost: f64,
    local_hit: f64,
    pub(super) parent_hit: f64,
    pub(super) pointer_hit: f64,
    pub(super) miss: f64,
    /// The share of the requests for which a pointer led to a child that no longer had the object.
    pub(super) vain_pointer: f64,
    byte_miss: f64,
}

/// A parent, the child sites below it, and their prices.
pub(super) struct Hierarchy<'a> {
    pub(super) parent: ByteSize,
    pub(super) children: &'a [ByteSize],
    pub(super) objective: Objective,
    pub(super) rebate_ratio: Share,
    pub(super) seed: u64,
}

/// What the parent keeps.
struct Scheme {
    name: &'static str,
    keeps_data: bool,
    keeps_pointers: bool,
}

const SCHEMES: [Scheme; 3] = [
    Scheme { name: "cache-data", keeps_data: true, keeps_pointers: false },
    Scheme { name: "cache-path", keeps_data: false, keeps_pointers: true },
    Scheme { name: "hybrid", keeps_data: true, keeps_pointers: true },
];

impl Hierarchy<'_> {
    /// Plays the requests under each scheme.
    pub(super) fn compare(&self, script: &Script) -> Tiers {
        Tiers { schemes: SCHEMES.map(|scheme| self.play(&scheme, script)) }
    }

    fn play(&self, scheme: &Scheme, script: &Script) -> Figures {
        let mut caches = self.caches(scheme, script.sizes.len());
        let mut counts = Counts::default();
        for (row, &(child, number)) in script.requests.iter().enumerate() {
            let size = script.sizes[number as usize];
            let served = caches.request(child.into(), Slot::simulated(number, self.seed), size);
            if row >= script.warmup {
                counts.add(served, size);
            }
        }
        counts.figures(scheme.name, self.rebate_ratio)
    }

    fn caches(&self, scheme: &Scheme, objects: usize) -> Caches {
        let mut strategy = Strategy::default();
        strategy.objective = self.objective;
        let holder = |room: u64| Holder {
            placement: Placement::new(&strategy, room),
            holds: vec![false; objects],
        };
        Caches {
            parent: holder(if scheme.keeps_data { self.parent.bytes() } else { 0 }),
            children: self.children.iter().map(|room| holder(room.bytes())).collect(),
            pointers: vec![None; objects],
            keeps_pointers: scheme.keeps_pointers,
        }
    }
}

/// What the parent and the children hold, as the requests are played.
struct Caches {
    parent: Holder,
    children: Vec<Holder>,
    /// For each object, the child that the parent believes to have it.
    pointers: Vec<Option<usize>>,
    keeps_pointers: bool,
}

#[derive(Clone, Copy)]
enum Served {
    Locally,
    ByParent,
    ByPointer,
    ByOrigin { after_vain_pointer: bool },
}

impl Caches {
    fn request(&mut self, child: usize, slot: Slot, size: u64) -> Served {
        let copy = Candidate::new(slot, size, Rank::Primary);
        if self.children[child].ask(copy, slot) {
            return Served::Locally;
        }
        let served = self.ask_parent(child, copy, slot);
        self.children[child].offer(copy, slot);
        served
    }

    fn ask_parent(&mut self, child: usize, copy: Candidate, slot: Slot) -> Served {
        if self.parent.ask(copy, slot) {
            return Served::ByParent;
        }
        let pointer = &mut self.pointers[slot.number() as usize];
        let pointed_at = pointer.filter(|&other| other != child);
        let served = if pointed_at.is_some_and(|other| self.children[other].ask(copy, slot)) {
            Served::ByPointer
        } else {
            *pointer = self.keeps_pointers.then_some(child);
            Served::ByOrigin { after_vain_pointer: pointed_at.is_some() }
        };
        self.parent.offer(copy, slot);
        served
    }
}

struct Holder {
    placement: Placement,
    holds: Vec<bool>,
}

impl Holder {
    /// Counts a request, and says whether it is a hit.
    fn ask(&mut self, copy: Candidate, slot: Slot) -> bool {
        self.placement.visit(copy, Asker::Client);
        self.holds[slot.number() as usize]
    }

    fn offer(&mut self, copy: Candidate, slot: Slot) {
        if let Some(victims) = self.placement.offer(copy, &|_| false) {
            victims.into_iter().for_each(|victim| self.holds[victim.number() as usize] = false);
            self.holds[slot.number() as usize] = true;
        }
    }
}

#[derive(Default)]
struct Counts {
    local_hits: u64,
    parent_hits: u64,
    pointer_hits: u64,
    misses: u64,
    vain_pointers: u64,
    hit_bytes: f64,
    missed_bytes: f64,
}

impl Counts {
    fn add(&mut self, served: Served, size: u64) {
        match served {
            Served::Locally => self.local_hits += 1,
            Served::ByParent => self.parent_hits += 1,
            Served::ByPointer => self.pointer_hits += 1,
            Served::ByOrigin { after_vain_pointer } => {
                self.misses += 1;
                self.vain_pointers += u64::from(after_vain_pointer);
            }
        }
        match served {
            Served::ByOrigin { .. } => self.missed_bytes += size as f64,
            _ => self.hit_bytes += size as f64,
        }
    }

    fn figures(&self, scheme: &'static str, rebate_ratio: Share) -> Figures {
        let requests = self.local_hits + self.parent_hits + self.pointer_hits + self.misses;
        let share = |count: u64| count as f64 / requests as f64;
        let local_hit = share(self.local_hits);
        let parent_hit = share(self.parent_hits);
        let pointer_hit = share(self.pointer_hits);
        let miss = share(self.misses);
        let vain_pointer = share(self.vain_pointers);
        let cost = miss + rebate_ratio.get() * (parent_hit + 2.0 * pointer_hit + vain_pointer);
        let byte_miss = self.missed_bytes / (self.hit_bytes + self.missed_bytes).max(1.0);
        Figures { scheme, cost, local_hit, parent_hit, pointer_hit, miss, vain_pointer, byte_miss }
    }
}

impl fmt::Display for Tiers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:12}{:>7}", "scheme", "cost")?;
        ["local", "parent", "pointer", "miss", "in vain", "byte miss"]
            .iter()
            .try_for_each(|name| write!(f, "{name:>11}"))?;
        for row in &self.schemes {
            write!(f, "\n{:12}{:>7.4}", row.scheme, row.cost)?;
            for share in [
                row.local_hit,
                row.parent_hit,
                row.pointer_hit,
                row.miss,
                row.vain_pointer,
                row.byte_miss,
            ] {
                write!(f, "{:>10.1}%", 100.0 * share)?;
            }
        }
        Ok(())
    }
}
