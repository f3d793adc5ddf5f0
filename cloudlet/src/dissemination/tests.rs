use super::*;
use crate::Share;

/// A node that is full of ten objects of 10 bytes, each asked for a thousand times.
fn busy_node() -> Placement {
    let strategy = Strategy { rebate_ratio: Share::new(0.01), ..Strategy::default() };
    let mut node = Placement::new(&strategy, 100);
    for number in (0..10).cycle().take(10_000) {
        node.visit(copy(number, 10, Rank::Primary), Asker::Client);
        node.offer(copy(number, 10, Rank::Primary), &|_| true).unwrap();
    }
    node
}

fn copy(number: u32, size: u64, rank: Rank) -> Candidate {
    Candidate::new(Slot::simulated(number, 0), size, rank)
}

#[test]
fn a_suddenly_hot_object_is_copied_and_a_merely_popular_one_is_not() {
    for (one_in, copied) in [(2, true), (20, false)] {
        let mut node = busy_node();
        let newcomer = copy(99, 10, Rank::Secondary);
        let admitted = (0..500).any(|request| {
            let is_newcomer = request % one_in == 0;
            node.visit(
                if is_newcomer { newcomer } else { copy(request % 10, 10, Rank::Primary) },
                Asker::Client,
            );
            is_newcomer && node.offer(newcomer, &|_| true).is_some()
        });
        assert_eq!(admitted, copied);
    }
}

#[test]
fn a_claim_stands_in_for_requests_that_the_node_has_not_seen() {
    for (claim, admitted) in [
        (Claim::Earned, false),
        (Claim::Expected(0.05), false),
        (Claim::Expected(0.15), true),
        (Claim::Insisted, true),
    ] {
        let victims = busy_node().claim(copy(99, 10, Rank::Primary), claim, &|_| true);
        assert_eq!(victims.map(|victims| victims.len()), admitted.then_some(1), "{claim:?}");
    }
    assert_eq!(busy_node().claim(copy(99, 101, Rank::Primary), Claim::Insisted, &|_| true), None);
}

#[test]
fn a_pinned_copy_displaces_anything_and_is_displaced_by_nothing() {
    let mut node = busy_node();
    let pinned = copy(99, 60, Rank::Primary);
    node.set_pin(pinned.slot.key, true);
    assert_eq!(node.offer(pinned, &|_| true).unwrap().len(), 6);
    assert_eq!(node.claim(copy(98, 41, Rank::Primary), Claim::Insisted, &|_| true), None);

    let too_much = copy(97, 31, Rank::Primary);
    node.set_pin(too_much.slot.key, true);
    assert_eq!((node.offer(too_much, &|_| true), node.used()), (None, 100));

    node.set_pin(pinned.slot.key, false);
    assert_eq!(node.offer(pinned, &|_| true), Some(vec![]));
    assert_eq!(
        node.claim(copy(98, 41, Rank::Primary), Claim::Insisted, &|_| true),
        Some(vec![pinned.slot])
    );
}

#[test]
fn warmed_copies_do_not_displace_each_other_nor_lock_the_node() {
    let mut node = busy_node();
    let mut warm =
        |number| node.claim(copy(number, 10, Rank::Primary), Claim::Insisted, &|_| true).unwrap();
    assert!((100..109).flat_map(&mut warm).all(|victim| victim.number() < 10));
    (109..200).for_each(|number| _ = warm(number));

    let mut refusals_of_five_new_objects = |requests| {
        let copies =
            (300..305).cycle().take(requests).map(|number| copy(number, 10, Rank::Primary));
        let refused = |&copy: &Candidate| {
            node.visit(copy, Asker::Client);
            node.offer(copy, &|_| true).is_none()
        };
        copies.filter(refused).count()
    };
    assert_ne!(refusals_of_five_new_objects(MIN_GRACE as usize), 0);
    assert_eq!(refusals_of_five_new_objects(100), 0);
}
