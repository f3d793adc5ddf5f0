//! Child sites below one parent, which keeps data, pointers to the children's copies, or both.
//!
//! Each child counts as one cache. The hop to the parent costs the rebate ratio, the way on to
//! another child as much again, and the origin 1.

use std::fmt;

use cloudlet_core::{
    ByteSize, Strategy,
    placement::{Asker, Candidate, Placement, Rank, Slot},
};
use serde::Serialize;

use super::{Script, Simulation};
use crate::Error;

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

struct Holder {
    placement: Placement,
    holds: Vec<bool>,
}

impl Holder {
    /// Counts a request, and says whether it is a hit.
    fn ask(&mut self, copy: Candidate, slot: Slot, asker: Asker) -> bool {
        self.placement.visit(copy, asker);
        self.holds[slot.number() as usize]
    }

    fn offer(&mut self, copy: Candidate, slot: Slot) {
        if let Some(victims) = self.placement.offer(copy, &|_| false) {
            victims.into_iter().for_each(|victim| self.holds[victim.number() as usize] = false);
            self.holds[slot.number() as usize] = true;
        }
    }
}

impl Simulation {
    /// Takes the nodes for child sites, below a parent of this capacity.
    pub fn tiers(&self, parent: ByteSize) -> Result<Tiers, Error> {
        let script = self.script()?;
        let schemes = [
            self.play_tiers(&script, "cache-data", parent, false),
            self.play_tiers(&script, "cache-path", ByteSize::new(0), true),
            self.play_tiers(&script, "hybrid", parent, true),
        ];
        Ok(Tiers { schemes })
    }

    fn play_tiers(
        &self,
        script: &Script,
        scheme: &'static str,
        room: ByteSize,
        keeps_paths: bool,
    ) -> Figures {
        let mut strategy = Strategy::default();
        strategy.objective = self.objective;
        let holder = |room: &ByteSize| Holder {
            placement: Placement::new(&strategy, room.bytes()),
            holds: vec![false; script.sizes.len()],
        };
        let (mut parent, mut children) =
            (holder(&room), Vec::from_iter(self.capacities.iter().map(holder)));
        let (mut paths, mut counts, mut bytes) =
            (vec![None; script.sizes.len()], [0_u64; 5], [0.0; 2]);
        let [local, at_parent, by_pointer, missed, in_vain] = [0, 1, 2, 3, 4];

        for (row, &(child, number)) in script.requests.iter().enumerate() {
            if row == self.warmup_requests(script) {
                (counts, bytes) = Default::default();
            }
            let (child, slot, size) = (
                usize::from(child),
                Slot::simulated(number, self.seed),
                script.sizes[number as usize],
            );
            let (copy, path) =
                (Candidate::new(slot, size, Rank::Primary), &mut paths[number as usize]);
            let whence = if children[child].ask(copy, slot, Asker::Client) {
                local
            } else if parent.ask(copy, slot, Asker::Client) {
                at_parent
            } else {
                let pointed_at = path.filter(|&other: &usize| other != child);
                let is_there =
                    pointed_at.is_some_and(|other| children[other].ask(copy, slot, Asker::Client));
                if !is_there {
                    counts[in_vain] += u64::from(pointed_at.is_some());
                    *path = keeps_paths.then_some(child);
                }
                parent.offer(copy, slot);
                if is_there { by_pointer } else { missed }
            };
            if whence != local {
                children[child].offer(copy, slot);
            }
            counts[whence] += 1;
            bytes[usize::from(whence == missed)] += size as f64;
        }

        let requests = counts[..in_vain].iter().sum::<u64>() as f64;
        let [local_hit, parent_hit, pointer_hit, miss, vain_pointer] =
            counts.map(|count| count as f64 / requests);
        let cost = miss + self.rebate_ratio.get() * (parent_hit + 2.0 * pointer_hit + vain_pointer);
        let byte_miss = bytes[1] / (bytes[0] + bytes[1]).max(1.0);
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
