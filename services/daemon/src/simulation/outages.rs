//! A clock that is wrong, and a name server that is silent.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::{
    client::{self, Door},
    world::{CLOUD_LAG, EPOCH, World},
};
use crate::net::{
    Names,
    socket::{NAME_SERVER, RECORDS},
};

const SECOND: Duration = Duration::from_secs(1);
const HOUR: i64 = 3600;

/// Its lifetime is two seconds.
const SHORT_LIVED: usize = 1;

/// How many of two requests in a row go to the origin.
fn fetches(world: &mut World) -> u64 {
    let requests = |world: &World| world.parts("node").unwrap().gateway.traffic().requests();
    let before = requests(world);
    for _ in 0..2 {
        world.run(client::get("node", Door::Http, SHORT_LIVED, 0)).unwrap();
    }
    requests(world) - before
}

fn start_with_clock_off_by(seconds: i64) -> World {
    let mut world = World::new(1);
    CLOUD_LAG.set(seconds);
    world.add("node", "--disk=8MiB");
    world.pass(SECOND);
    world
}

fn correct_the_clock() {
    EPOCH.set(EPOCH.get().saturating_add_signed(-CLOUD_LAG.take()));
}

#[test]
fn a_node_recovers_when_its_clock_is_corrected_either_way() {
    for (error, fetches_while_wrong) in [(HOUR, 2), (-HOUR, 1)] {
        let mut world = start_with_clock_off_by(error);
        assert_eq!(fetches(&mut world), fetches_while_wrong);
        correct_the_clock();
        for _ in 0..2 {
            world.pass(3 * SECOND);
            assert_eq!(fetches(&mut world), 1, "copies are fresh, and expire");
        }
    }
}

#[test]
fn what_was_stored_after_the_clock_was_set_back_is_no_younger_after_a_restart() {
    let mut world = start_with_clock_off_by(HOUR);
    correct_the_clock();
    world.pass(3 * SECOND);
    fetches(&mut world);
    world.pass(SECOND / 2);
    world.crash("node");
    EPOCH.set(EPOCH.get() + HOUR as u64);
    world.sim.bounce("node");
    world.pass(SECOND / 4);
    assert_eq!(fetches(&mut world), 1, "it has expired an hour ago");
}

#[test]
fn a_name_has_one_lookup_at_a_time_and_its_last_answer_outlasts_a_silent_name_server() {
    let mut world = World::new(1);
    world.add("other", "--disk=0");
    world.run(async {
        let names = Names::default();
        let timed = async |host| {
            let began = Instant::now();
            let found = join_all((0..40).map(|_| names.resolve(host))).await;
            let took = began.elapsed().as_secs();
            sleep(SECOND / 10).await;
            (found.iter().all(Result::is_ok), took, NAME_SERVER.get().0)
        };
        RECORDS.with_borrow_mut(|records| records.insert("origin", vec!["cloud", "other"]));
        assert_eq!([timed("origin").await, timed("origin").await], [(true, 0, 1); 2]);

        NAME_SERVER.set((0, true));
        sleep(10 * SECOND).await;
        assert_eq!(timed("origin").await, (true, 0, 1));
        sleep(100 * SECOND).await;
        assert_eq!([timed("origin").await, timed("origin").await], [(true, 1, 2), (true, 0, 2)]);
        assert_eq!([timed("new").await, timed("new").await], [(false, 10, 3), (false, 0, 3)]);

        NAME_SERVER.set((0, false));
        RECORDS.with_borrow_mut(|records| records.insert("origin", vec!["other"]));
        sleep(60 * SECOND).await;
        assert_eq!(timed("origin").await, (true, 0, 1));
        let is_withdrawn = |host| names.has_withdrawn("origin", turmoil::lookup(host));
        assert!(is_withdrawn("cloud") && !is_withdrawn("other"));
    });
}
