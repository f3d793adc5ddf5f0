use super::*;
use crate::{
    Workload, Zipf,
    content::Object,
    demand::{Demand, LeftOut},
    trace::Contact,
};

const BENEFIT: Design = Design::Cloudlet(PolicyKind::Benefit);
const SPLIT: Design = Design::Cloudlet(PolicyKind::Split);

fn share(share: f64) -> Share {
    Share::new(share).unwrap()
}

fn site(traffic: Traffic, nodes: usize, capacity: u64) -> Simulation {
    Simulation::new(traffic, vec![ByteSize::new(capacity); nodes], share(0.2))
}

fn trace(requests: impl IntoIterator<Item = (u64, u64, u64)>) -> Traffic {
    let demand = |(client, key, size)| Demand { client, object: Object { key, size } };
    Traffic::Trace(Arc::new(Workload {
        requests: requests.into_iter().map(demand).collect(),
        left_out: LeftOut::default(),
    }))
}

fn costs<const N: usize>(simulation: &Simulation, designs: [Design; N]) -> [f64; N] {
    designs.map(|design| Simulation { design, ..simulation.clone() }.run().unwrap().cost)
}

#[test]
fn the_figures_follow_their_definitions() {
    let mut simulation = site(trace([(0, 1, 10), (1, 1, 10), (3, 1, 10), (0, 2, 70)]), 2, 100);
    simulation.design = Design::Siblings;
    let Outcome { cost, local_hit, peer_hit, miss, byte_miss, .. } = simulation.run().unwrap();
    assert_eq!([cost, local_hit, peer_hit, miss, byte_miss], [0.55, 0.25, 0.25, 0.5, 0.8]);

    simulation.warmup = share(0.25);
    assert_eq!(simulation.run().unwrap().miss, 1.0 / 3.0);
    simulation.warmup = share(1.0);
    assert!(simulation.run().is_err());
}

#[test]
fn the_formula_has_its_known_optimum() {
    let zipf = Traffic::Zipf(Zipf::new(1.0, 10_000, 1).unwrap());
    let best = site(zipf, 4, 200).formula().unwrap();
    assert_eq!(
        format!("{:.3} {:.4} {:.4}", best.lambda, best.cost, best.local_hit),
        "0.200 0.3178 0.5092"
    );
}

#[test]
fn greedy_adds_the_copy_that_saves_most() {
    // Object 1 is asked for three times at each node, and object 2 once.
    let requests = [(0, 1, 1), (1, 1, 1)].repeat(3).into_iter().chain([(0, 2, 1), (1, 2, 1)]);
    let mut simulation = site(trace(requests), 2, 1);
    for (ratio, cost) in [(0.2, (3.0 * 0.2 + 0.2) / 8.0), (0.9, 2.0 / 8.0)] {
        simulation.rebate_ratio = share(ratio);
        assert!((simulation.greedy(&simulation.script().unwrap()).unwrap() - cost).abs() < 1e-9);
    }
}

#[test]
fn on_even_demand_benefit_and_split_reach_the_formula_and_hashed_lru_does_not() {
    let mut simulation = site(Traffic::Zipf(Zipf::new(0.9, 2000, 150_000).unwrap()), 4, 30);
    simulation.warmup = share(0.5);
    let optimum = simulation.formula().unwrap().cost;
    let [benefit, split, hashed] =
        costs(&simulation, [BENEFIT, SPLIT, Design::Hashed]).map(|cost| cost / optimum);
    assert!(benefit < 1.02 && split < 1.02 && hashed > 1.1, "{benefit} {split} {hashed}");

    for lambda in [0.0, 0.6] {
        simulation.lambda = Some(share(lambda));
        let ratio = costs(&simulation, [SPLIT])[0] / simulation.formula().unwrap().cost;
        assert!((0.98..1.02).contains(&ratio), "λ = {lambda}: {ratio}");
    }
}

#[test]
fn on_uneven_demand_benefit_nears_the_greedy_placement_and_beats_split() {
    let zipf = Zipf::new(0.9, 2000, 150_000).unwrap().uneven(share(1.0), 0.5).unwrap();
    let mut simulation = site(Traffic::Zipf(zipf), 4, 30);
    simulation.warmup = share(0.5);
    let greedy = simulation.greedy(&simulation.script().unwrap()).unwrap();
    let [benefit, split] = costs(&simulation, [BENEFIT, SPLIT]);
    assert!(benefit < 1.05 * greedy && benefit < split, "{benefit} {split} {greedy}");
}

#[test]
fn the_decay_time_suits_both_steady_and_shifting_demand() {
    let steady = Zipf::new(0.8, 1000, 60_000).unwrap().workload(1, 1).requests;
    for shifts_every in [usize::MAX, 500] {
        let keys = steady
            .iter()
            .enumerate()
            .map(|(row, demand)| (0, demand.object.key + 1000 * (row / shifts_every) as u64, 1));
        let policies =
            [PolicyKind::Benefit, PolicyKind::Lru, PolicyKind::Lfu].map(Design::Cloudlet);
        let [benefit, lru, lfu] = costs(&site(trace(keys), 1, 50), policies);
        assert!(
            benefit < 1.01 * lru.min(lfu) && benefit < 0.9 * lru.max(lfu),
            "{benefit} {lru} {lfu}"
        );
    }
}

#[test]
fn a_seed_gives_the_same_result_every_time() {
    let simulation = site(Traffic::Zipf(Zipf::new(0.5, 50_000, 30_000).unwrap()), 2, 20);
    assert_eq!(simulation.run().unwrap(), simulation.run().unwrap());
    assert_ne!(simulation.run().unwrap(), Simulation { seed: 2, ..simulation }.run().unwrap());
}

#[test]
fn a_sweep_draws_a_line_for_each_design_and_the_bound() {
    let simulation = site(Traffic::Zipf(Zipf::new(0.8, 100, 500).unwrap()), 2, 10);
    for axis in [Axis::Lambda, Axis::Capacity, Axis::Nodes, Axis::RebateRatio] {
        let sweep = simulation.sweep(axis, &[], &[SPLIT, Design::Hashed]).unwrap();
        let series = sweep.series();
        let svg = sweep.svg().unwrap();
        assert_eq!(
            series.iter().map(|(name, _)| *name).collect::<Vec<_>>(),
            ["split", "hashed-lru", "formula"]
        );
        assert!(series[2].1.first().unwrap().1 != series[2].1.last().unwrap().1, "{axis:?}");
        assert!(series.iter().all(|(name, _)| svg.contains(name)) && svg.contains(axis.label()));
    }
    assert!(simulation.sweep(Axis::Nodes, &["2".into()], &[SPLIT]).unwrap().svg().is_ok());
}

fn zipf(nodes: usize) -> Simulation {
    let mut simulation = site(Traffic::Zipf(Zipf::new(0.8, 2000, 60_000).unwrap()), nodes, 50);
    simulation.warmup = share(0.5);
    simulation
}

#[test]
fn one_selfish_node_earns_more_and_all_of_them_cost_the_site() {
    let run = |selfish| Simulation { selfish: Some(selfish), ..zipf(8) }.run().unwrap();
    let [none, one, all] = [0, 1, 8].map(run);
    let fair = none.fair_node.unwrap();
    assert!((fair.rebate - 0.2 * none.peer_hit).abs() + (fair.cost - none.cost).abs() < 1e-9);
    assert!(one.selfish_node.unwrap().rebate > 1.2 * fair.rebate, "{one:?}");
    assert!(all.cost > none.cost && all.fair_node.is_none(), "{all:?}");
    assert!(Simulation { selfish: Some(9), ..zipf(8) }.run().is_err());
}

#[test]
fn a_moving_node_reaches_its_partition_and_nothing_else() {
    let contact = |start, end, people| Contact { start, end, people };
    // In the second quarter 0 reaches 2 through 1. The night is left out, and 3 and 4 are no nodes.
    let day = vec![
        contact(0.0, 20.0, [0, 1]),
        contact(10.0, 20.0, [1, 2]),
        contact(900.0, 910.0, [2, 3]),
        contact(910.0, 920.0, [2, 4]),
    ];
    let mut simulation =
        site(trace([(0, 1, 1), (2, 1, 1), (1, 2, 1), (2, 2, 1), (0, 3, 1), (1, 3, 1)]), 3, 10);
    simulation.contacts = Some(Arc::new(Contacts(day)));
    simulation.design = Design::Siblings;
    let outcome = simulation.run().unwrap();
    assert_eq!((outcome.peer_hit, outcome.peers_in_reach), (0.0, Some(3.0 / 6.0)));

    simulation.traffic = trace([(0, 1, 1), (2, 1, 1), (0, 2, 1), (2, 2, 1)]);
    assert_eq!(simulation.run().unwrap().peer_hit, 0.25);

    let together = Contacts(vec![contact(0.0, 9.0, [0, 1]), contact(0.0, 9.0, [1, 2])]);
    let moving = Simulation { contacts: Some(together.into()), ..zipf(3) };
    assert_eq!(moving.run().unwrap().cost, zipf(3).run().unwrap().cost);
}

#[test]
fn a_parent_misses_least_with_both_data_and_pointers() {
    let [data, path, hybrid] = zipf(4).tiers(ByteSize::new(50)).unwrap().schemes;
    assert_eq!([data.pointer_hit, data.vain_pointer, path.parent_hit], [0.0; 3]);
    assert!(
        path.pointer_hit > 0.0 && hybrid.miss < data.miss.min(path.miss),
        "{data:?} {path:?} {hybrid:?}"
    );
}
