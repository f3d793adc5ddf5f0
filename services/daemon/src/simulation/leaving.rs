//! Nodes that leave or join at almost the same moment.

use std::time::Duration;

use super::{client, keeping::state, world::World};

const SECOND: Duration = Duration::from_secs(1);

fn site(seed: u64, names: &[&str]) -> World {
    let mut world = World::new(seed);
    for name in names {
        world.add(name, &format!("--disk=16MiB --join={}:7072", names[0]));
    }
    world.wait_until("the members agree", 10 * SECOND, |world| world.agree(names));
    world
}

#[test]
fn whenever_the_second_of_two_begins_to_leave_the_third_ends_up_with_every_state_and_pin() {
    for gap in [0, 10, 20, 40, 60, 90, 130, 200, 300] {
        let mut world = site(1, &["a", "b", "c"]);
        for number in 0..6 {
            world.run(async move {
                client::push("a", &format!("s{number}"), state(number)).await.unwrap();
                client::pin("a", &format!("http://cloud/1?{number}")).await.unwrap();
            });
        }
        // The pinned copies have expired, and cannot be had again.
        world.sim.crash("cloud");
        world.pass(3 * SECOND);
        world.stop("a");
        world.pass(Duration::from_millis(gap));
        world.stop("b");
        world.wait_until("they have left", 20 * SECOND, |world| {
            world.parts("a").or(world.parts("b")).is_none()
        });
        assert!(world.wipe_if_emptied("a") && world.wipe_if_emptied("b"), "after {gap} ms");
        assert_eq!(world.parts("c").unwrap().cache.pins().len(), 6);
        for number in 0..6 {
            world.run(async move {
                assert!(client::pull("c", &format!("s{number}")).await.unwrap() == state(number));
                let request = http::Request::get(format!("http://c:7070/1?{number}"));
                let reply = client::send(request, String::new()).await.unwrap();
                assert_eq!(reply.headers()["cloudlet-source"], "stale");
            });
        }
    }
}

#[test]
fn of_two_namesakes_that_join_at_once_through_different_members_one_stays() {
    let gaps = [0, 10, 20, 30, 50, 70, 100, 500].into_iter().cycle();
    for (seed, gap) in (0..16).zip(gaps) {
        let mut world = site(seed, &["a", "b"]);
        // Which of the two has the lower address must make no difference.
        world.sim.lookup(["one", "two"][seed as usize / 8 % 2]);
        world.add_as("one", "twin", "--disk=0 --join=a:7072");
        world.pass(Duration::from_millis(gap));
        world.add_as("two", "twin", "--disk=0 --join=b:7072");
        world.pass(15 * SECOND);
        let staying: Vec<_> =
            ["one", "two"].into_iter().filter(|host| world.parts(host).is_some()).collect();
        assert_eq!(staying.len(), 1, "after {gap} ms");
        let address = format!("{}:7072", world.sim.lookup(staying[0]));
        for node in ["a", "b", staying[0]] {
            let members = world.parts(node).unwrap().inspector.members();
            assert!(members.iter().all(|member| member.state == "alive"), "{members:?}");
            let twins = Vec::from_iter(members.iter().skip(2).map(|member| &member.address));
            assert_eq!(twins, [&address], "as {node} sees it, after {gap} ms");
        }
    }
}

#[test]
fn a_member_keeps_its_name_though_it_is_slow_to_answer_a_namesake() {
    let mut world = site(1, &["a"]);
    world.add_as("one", "twin", "--disk=0 --join=a:7072 --join=two:7072");
    world.pass(5 * SECOND);
    world.add_as("two", "twin", "--disk=0");
    world.sim.set_link_latency("one", "two", SECOND / 5);
    world.pass(15 * SECOND);
    assert!(world.parts("one").is_some());
}
