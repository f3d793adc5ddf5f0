//! How a site forms, and what it costs to keep it together.

use std::time::Duration;

use super::{
    client, repeatably,
    world::{EPOCH, World},
};
use crate::net::socket::TRAFFIC;

const TEN_SECONDS: Duration = Duration::from_secs(10);

fn site(count: usize, flags: &str) -> (World, Vec<String>) {
    let mut world = World::new(1);
    for number in 0..count {
        world.add(
            &format!("cloudlet-{number}"),
            &format!("--disk=0 --join=cloudlet-0:7072 {flags}"),
        );
    }
    let names = world.names();
    let took = world.wait_until("the members agree", TEN_SECONDS, |world| world.agree(&names));
    println!("{count} nodes that start together agree after {took:?}");
    (world, names)
}

fn converges_and_idles_quietly(count: usize, minutes: u32) {
    let (mut world, mut names) = site(count, "");
    world.pass(2 * TEN_SECONDS);
    TRAFFIC.take();
    let idle = minutes * Duration::from_secs(60);
    world.pass(idle);
    let most = TRAFFIC.take().into_values().max().unwrap() as u64 / idle.as_secs();
    println!("the busiest idle node sends and receives {most} bytes a second");
    assert!(most < 10_000);

    world.sim.crash(&*names.remove(0));
    let took =
        world.wait_until("all have seen the crash", TEN_SECONDS, |world| world.agree(&names));
    println!("a crash is known to all after {took:?}");
}

#[test]
fn twelve_nodes_converge_within_ten_seconds_and_idle_below_ten_kilobytes_a_second() {
    repeatably(|| converges_and_idles_quietly(12, 1));
}

#[test]
#[ignore = "takes minutes without --release"]
fn sixty_four_nodes_converge_within_ten_seconds_and_idle_below_ten_kilobytes_a_second() {
    repeatably(|| converges_and_idles_quietly(64, 4));
}

#[test]
fn a_node_whose_clock_has_gone_back_rejoins_at_once() {
    let (mut world, names) = site(3, "");
    world.sim.crash("cloudlet-1");
    world.pass(TEN_SECONDS);
    EPOCH.set(0);
    world.sim.bounce("cloudlet-1");
    world.wait_until("it is back", Duration::from_secs(2), |world| world.agree(&names));
}

#[test]
fn nodes_whose_seed_is_gone_find_each_other_after_a_partition() {
    let (mut world, names) = site(3, "");
    world.pass(Duration::from_secs(2));
    world.sim.crash("cloudlet-0");
    world.sim.partition("cloudlet-1", "cloudlet-2");
    world.pass(3 * TEN_SECONDS);
    assert!(world.agree(&names[1..2]));
    world.sim.repair("cloudlet-1", "cloudlet-2");
    world.wait_until("they are one site", TEN_SECONDS, |world| world.agree(&names[1..]));
}

#[test]
fn a_home_that_has_lost_the_origin_keeps_no_other_node_from_it() {
    let (mut world, _) = site(2, "--origin-timeout=2s");
    world.sim.hold("cloudlet-0", "cloud");
    for object in 0..super::cloud::OBJECTS.len() {
        world.run(client::get("cloudlet-1", client::Door::Http, object, 0)).unwrap();
    }
    assert!(world.parts("cloudlet-0").unwrap().gateway.traffic().requests() > 0);
}
