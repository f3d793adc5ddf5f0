//! Faults whose effect depends on exact timing, each set up step by step.

use std::time::Duration;

use futures_util::future::join_all;

use super::{
    client::{self, Door},
    world::World,
};
use crate::net::socket::kill_busiest_connection;

const SECOND: Duration = Duration::from_secs(1);

fn get(world: &mut World, node: &'static str, object: usize) -> Result<(), String> {
    world.run(client::get(node, Door::Http, object, 0)).map(drop).map_err(|error| error.to_string())
}

/// A node has two connections to a peer: one for objects, and one for probes.
#[test]
fn a_dead_connection_to_a_peer_is_replaced_though_the_other_still_works() {
    const LARGE: usize = 5;
    const EARLIER: usize = 2;
    const LATER: usize = 3;

    // The holder has three objects before the asker joins it.
    let mut world = World::new(1);
    world.add("holder", "--disk=0");
    world.pass(SECOND);
    for object in [LARGE, EARLIER, LATER] {
        get(&mut world, "holder", object).unwrap();
    }
    world.add("asker", "--disk=0 --join=holder:7072");
    world.sim.set_link_latency("asker", "holder", Duration::from_millis(1));
    world.wait_until("they are one site", 10 * SECOND, |world| world.agree(&["asker", "holder"]));
    world.pass(2 * SECOND);

    // The large object singles out the connection for objects, which then dies.
    get(&mut world, "asker", LARGE).unwrap();
    kill_busiest_connection(world.sim.lookup("asker"), world.sim.lookup("holder"));

    // A long call hangs on it, and meanwhile keeps probing the holder on the other connection.
    world.spawn(client::list_states("asker"));
    world.pass(SECOND / 10);

    // A request misses its acknowledgement. The holder counts as silent, until the next probe.
    get(&mut world, "asker", EARLIER).unwrap();
    world.pass(SECOND);
    assert!(world.agree(&["asker", "holder"]));

    // Long before the keep-alive would notice, the holder's copies are in reach again.
    world.sim.crash("cloud");
    assert_eq!(get(&mut world, "asker", LATER), Ok(()));
}

#[test]
fn a_home_whose_link_returns_at_the_last_moment_does_not_blame_the_origin() {
    let mut world = World::new(1);
    world.add("home", "--disk=0 --origin-timeout=2s");
    world.add("asker", "--disk=0 --origin-timeout=2s --join=home:7072");
    world.wait_until("they are one site", 10 * SECOND, |world| world.agree(&["asker", "home"]));
    world.pass(2 * SECOND);

    // Only the home loses its link. It is asked for the objects that it is home to.
    world.sim.set_link_latency("home", "cloud", Duration::from_millis(400));
    world.sim.hold("home", "cloud");
    let requests =
        world.spawn(join_all((0..5).map(|object| client::get("asker", Door::Http, object, 0))));
    world.pass(Duration::from_millis(1750));
    assert!(world.parts("home").unwrap().gateway.traffic().requests() > 0);

    // The link returns in time for a new connection, but too late for a reply.
    world.sim.release("home", "cloud");

    // The home reports that it was cut off, so the asker goes to the origin by its own link.
    for reply in world.finish(requests) {
        reply.unwrap();
    }
}
