use std::collections::HashMap;

use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

use super::*;
use crate::types::KeyHash;
use crate::{Objective, Strategy};

const CAPACITY: u64 = 100;

fn new(kind: PolicyKind, objective: Objective) -> Box<dyn Policy> {
    let strategy =
        Strategy { policy: kind, objective, rebate_ratio: "0.2".parse().ok(), lambda: None };
    policy(&strategy, Meter::new(&strategy).prices())
}

fn slot(key: u64) -> Slot {
    Slot { key: KeyHash(key), variant: 0 }
}

/// Has clients ask for an object so many times, and then offers it. No other node has a copy of
/// an object with an even key.
fn offer(
    policy: &mut dyn Policy,
    key: u64,
    size: u64,
    rank: Rank,
    requests: u32,
) -> Option<Vec<u64>> {
    let copy = Candidate { slot: slot(key), size, rank, prices: [0.0; 2] };
    (0..requests).for_each(|_| policy.visit(copy, Asker::Client, CAPACITY));
    let victims = policy.admit(copy, CAPACITY, &|slot| slot.key.0 % 2 == 1)?;
    Some(victims.iter().map(|victim| victim.key.0).collect())
}

#[test]
fn a_newcomer_must_outweigh_all_that_it_would_displace() {
    let policy = &mut *new(PolicyKind::Benefit, Objective::Time);
    for (key, requests) in [(1, 1), (2, 2), (3, 3), (4, 30)] {
        offer(policy, key, 25, Rank::Primary, requests);
    }
    assert_eq!(offer(policy, 5, 75, Rank::Primary, 5), None);
    assert_eq!(offer(policy, 5, 75, Rank::Primary, 2), Some(vec![1, 2, 3]));
}

#[test]
fn the_objective_decides_between_a_small_object_and_a_more_popular_large_one() {
    for (objective, victims) in [(Objective::Time, Some(vec![1])), (Objective::Bytes, None)] {
        let policy = &mut *new(PolicyKind::Benefit, objective);
        offer(policy, 1, 100, Rank::Primary, 3);
        assert_eq!(offer(policy, 2, 10, Rank::Primary, 1), victims);
    }
}

#[test]
fn a_secondary_gives_way_to_a_less_popular_primary_unless_it_is_the_last_copy() {
    for kind in [PolicyKind::Benefit, PolicyKind::Split] {
        for (key, victims) in [(1, Some(vec![1])), (2, None)] {
            let policy = &mut *new(kind, Objective::Time);
            offer(policy, key, 100, Rank::Secondary, 3);
            assert_eq!(offer(policy, 9, 100, Rank::Primary, 1), victims, "{kind:?}");
        }
    }
}

#[test]
fn the_primary_moves_only_to_a_peer_that_asks_far_more_than_the_rest() {
    let one = Asker::Peer(1);
    let two = Asker::Peer(2);
    for (pattern, moves) in [
        (&[one, one, one, two][..], true),
        (&[one, two], false),
        (&[one, one, Asker::Client], false),
    ] {
        let policy = &mut *new(PolicyKind::Benefit, Objective::Time);
        offer(policy, 1, 10, Rank::Primary, 0);
        let moved = pattern.iter().cycle().take(300).any(|&asker| {
            policy.visit(
                Candidate { slot: slot(1), size: 10, rank: Rank::Primary, prices: [0.0; 2] },
                asker,
                CAPACITY,
            );
            asker == one && policy.cede(slot(1), 1, &|_| true)
        });
        assert_eq!((moved, policy.ranked()[0].1 == Rank::Secondary), (moves, moves), "{pattern:?}");
    }
}

#[test]
fn lru_drops_the_oldest_and_lfu_the_rarest() {
    for (kind, victim) in [(PolicyKind::Lru, 1), (PolicyKind::Lfu, 2)] {
        let policy = &mut *new(kind, Objective::Time);
        offer(policy, 1, 50, Rank::Primary, 5);
        offer(policy, 2, 50, Rank::Primary, 1);
        assert_eq!(offer(policy, 3, 50, Rank::Primary, 2), Some(vec![victim]));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..Default::default() })]

    #[test]
    fn every_policy_accounts_for_exactly_what_it_holds(
        steps in vec((0..20u64, 0..60u64, 0..4u32, 0..10u8), 0..300),
    ) {
        for &kind in PolicyKind::ALL {
            let policy = &mut *new(kind, Objective::Time);
            let mut held = HashMap::new();
            for &(key, size, requests, action) in &steps {
                let rank = if action % 2 == 0 { Rank::Primary } else { Rank::Secondary };
                let victims = match action {
                    0 => { policy.remove(slot(key)); held.remove(&key); vec![] }
                    1 => policy.shrink(size, &|_| true).iter().map(|slot| slot.key.0).collect(),
                    _ => offer(policy, key, size, rank, requests)
                        .inspect(|_| _ = held.insert(key, size))
                        .unwrap_or_default(),
                };
                for victim in victims {
                    prop_assert!(held.remove(&victim).is_some());
                }
                prop_assert_eq!((policy.used(), policy.ranked().len()), (held.values().sum(), held.len()));
                prop_assert!(policy.used() <= CAPACITY);
            }
        }
    }
}
