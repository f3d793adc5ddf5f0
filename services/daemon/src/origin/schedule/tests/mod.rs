//! The planner and its controller against a simulated queue, on links that a seed chooses.

mod link;

use self::link::Link;
use super::Urgency;

const SEEDS: std::ops::Range<u64> = 0..12;

const AWAITED: Urgency = Urgency::DEFAULT;
const BACKGROUND: Urgency = Urgency::BACKGROUND;

/// A queue that a small request hardly notices, against the second that the buffer holds.
const SHORT: f64 = 0.15;

/// Runs a scenario for each seed, on a site of one node and on one of three.
fn on_each_link(scenario: impl Fn(Link, [Option<usize>; 3])) {
    for seed in SEEDS {
        for nodes in [1, 3] {
            let link = Link::random(seed, nodes);
            println!("seed {seed}, {nodes} nodes, {:.0} B/s, {:.3} s", link.rate, link.round_trip);
            scenario(link, [0, 1, 2].map(|node| Some(node % nodes)));
        }
    }
}

#[test]
fn downloads_fill_the_link_evenly_and_leave_its_queue_short() {
    on_each_link(|mut link, nodes| {
        for node in nodes {
            link.start(node, AWAITED);
            link.pass(5);
        }
        link.pass(40);
        let seen = link.pass(40);
        assert!(seen.delay < SHORT && seen.in_use() > 0.93, "{seen:?}");
        assert!(seen.shares.iter().all(|&share| share > 0.25), "{seen:?}");
    });
}

#[test]
fn without_the_planner_the_same_downloads_fill_the_queue() {
    on_each_link(|mut link, nodes| {
        nodes.iter().for_each(|_| _ = link.start(None, AWAITED));
        let seen = link.pass_seconds(40.0);
        assert!(seen.delay > 0.7, "{seen:?}");
    });
}

#[test]
fn the_more_urgent_download_goes_first_and_background_work_last() {
    on_each_link(|mut link, [a, b, c]| {
        link.start(a, BACKGROUND);
        link.pass(30);
        let alone = link.pass(20);
        assert!(alone.in_use() > 0.9 && alone.delay < SHORT, "{alone:?}");

        link.start(b, Urgency::from_number(5));
        let urgent = link.start(c, Urgency::from_number(2));
        link.pass(50);
        let seen = link.pass(20);
        assert!(seen.shares[urgent] > 0.7 && seen.delay < SHORT, "{seen:?}");

        link.stop(urgent);
        link.pass(50);
        let seen = link.pass(20);
        assert!(seen.shares[1] > 0.75 && seen.in_use() > 0.9, "{seen:?}");
    });
}

#[test]
fn background_work_takes_what_a_slow_stream_leaves() {
    on_each_link(|mut link, [a, b, _]| {
        let stream = link.start(a, AWAITED);
        link.slow_origin(stream, 0.2);
        link.start(b, BACKGROUND);
        link.pass(50);
        let seen = link.pass(30);
        assert!(seen.shares[stream] > 0.19 && seen.in_use() > 0.88, "{seen:?}");
        assert!(seen.delay < SHORT, "{seen:?}");
    });
}

#[test]
fn an_awaited_download_holds_its_own_against_a_rival_and_background_work_yields() {
    on_each_link(|mut link, [a, b, _]| {
        let awaited = link.start(a, AWAITED);
        let background = link.start(b, BACKGROUND);
        link.pass(30);
        let rival = link.start(None, AWAITED);
        link.pass_seconds(25.0);
        let seen = link.pass_seconds(60.0);
        // Behind so long a queue, CUBIC itself takes minutes to even the shares out.
        assert!(seen.shares[awaited] > 0.15 && seen.shares[background] < 0.05, "{seen:?}");

        link.stop(rival);
        link.pass_seconds(45.0);
        let seen = link.pass(20);
        assert!(seen.delay < SHORT && seen.in_use() > 0.9, "{seen:?}");
    });
}

/// What a download gets that starts after a rival, over what a plain connection does, on average.
fn latecomers_share(before_it_starts: fn(&mut Link)) -> f64 {
    let share = |seed, node| {
        let mut link = Link::random(seed, 1);
        link.start(None, AWAITED);
        link.pass_seconds(5.0);
        before_it_starts(&mut link);
        let late = link.start(node, AWAITED);
        link.pass_seconds(40.0).shares[late]
    };
    (0..60).map(|seed| share(seed, Some(0)) / share(seed, None)).sum::<f64>() / 60.0
}

#[test]
fn a_download_that_starts_after_a_rival_gains_on_it_nearly_as_a_plain_connection_does() {
    let share = latecomers_share(|_| {});
    assert!(share > 0.8, "{share}");
}

#[test]
fn a_node_that_has_never_seen_the_queue_empty_still_competes() {
    let share = latecomers_share(|link| link.restart(0));
    assert!(share > 0.55, "{share}");
}

#[test]
fn it_follows_a_link_that_slows_down_and_recovers() {
    on_each_link(|mut link, nodes| {
        nodes.iter().for_each(|&node| _ = link.start(node, AWAITED));
        link.pass(40);
        link.rate /= 3.0;
        link.pass_seconds(30.0);
        let slow = link.pass(30);
        assert!(slow.delay < SHORT && slow.in_use() > 0.85, "{slow:?}");
        link.rate *= 3.0;
        link.pass(30);
        let fast = link.pass(30);
        assert!(fast.delay < SHORT && fast.in_use() > 0.9, "{fast:?}");
    });
}

#[test]
fn under_loss_it_does_as_well_as_plain_connections() {
    for seed in SEEDS {
        let in_use = |node| {
            let mut link = Link::random(seed, 1);
            link.loss = 0.01;
            (0..3).for_each(|_| _ = link.start(node, AWAITED));
            link.pass(300).in_use()
        };
        let (planned, plain) = (in_use(Some(0)), in_use(None));
        assert!(planned > 0.85 * plain, "seed {seed}: {planned} against {plain}");
    }
}

#[test]
fn many_small_files_fill_the_link_as_well_as_plain_connections_do_and_its_queue_far_less() {
    for (seed, connections) in SEEDS.zip([1, 2, 8].into_iter().cycle()) {
        let fetch_files = |node| {
            let mut link = Link::random(seed, 1);
            for _ in 0..connections {
                let download = link.start(node, AWAITED);
                link.cut_into_files(download, 300_000.0);
            }
            link.pass(50);
            link.pass(200)
        };
        let (planned, plain) = (fetch_files(Some(0)), fetch_files(None));
        // One or two are over before a limit can act on them.
        let is_shorter = connections < 8 || planned.delay < (plain.delay / 2.0).max(2.0 * SHORT);
        let is_as_full = planned.in_use() > 0.85 * plain.in_use();
        assert!(is_shorter && is_as_full, "seed {seed}: {planned:?} against {plain:?}");
    }
}

#[test]
fn a_cap_is_divided_among_the_nodes_that_want_it() {
    on_each_link(|mut link, nodes| {
        link.cap = Some(link.rate / 2.0);
        let [first, others @ ..] = nodes.map(|node| link.start(node, AWAITED));
        link.pass(40);
        let granted = |link: &Link, download| link.pace(download) / link.rate;
        assert!((0.15..0.19).contains(&granted(&link, first)), "{}", granted(&link, first));
        others.into_iter().for_each(|download| link.stop(download));
        link.pass(5);
        assert!((0.49..0.51).contains(&granted(&link, first)), "{}", granted(&link, first));
    });
}
