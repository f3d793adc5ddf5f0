//! Faults that need a hand inside the node: a name server that lags, and views that disagree.

use super::{identity::Identity, *};
use crate::{
    config::Secret,
    net::{Shutdown, socket},
    simulation::{Door, World, get},
};

#[test]
fn nodes_whose_join_name_has_no_records_for_ten_seconds_merge_afterwards() {
    let mut world = World::new(1);
    let names = ["a", "b", "c"];
    socket::RECORDS.with_borrow_mut(|records| records.insert("site", Vec::new()));
    for name in names {
        world.add(name, "--disk=0 --join=site:7072");
    }
    world.pass(Duration::from_secs(10));
    assert!(names.iter().all(|name| world.agree(&[name])));

    socket::RECORDS.with_borrow_mut(|records| records.insert("site", names.into()));
    world.wait_until("they merge", Duration::from_secs(3), |world| world.agree(&names));
}

#[test]
fn two_nodes_that_take_each_other_for_the_home_answer_through_both_doors() {
    let mut world = World::new(1);
    world.add("a", "--disk=0");
    world.add("b", "--disk=0");
    world.pass(Duration::from_secs(1));
    for (node, other) in [("a", "b"), ("b", "a")] {
        let site = world.parts(node).unwrap().site.clone();
        let key = world.key();
        // Its connections are then the client's, which makes no difference.
        world.run(async move {
            let tls =
                PeerTls::new(vec![Secret::read(&key, 32).unwrap()], &Shutdown::default()).unwrap();
            let address = format!("{other}:7072");
            let giant = Identity { name: other.into(), address, generation: 1, capacity: 1 << 60 };
            let link = Arc::new(PeerLink::new(giant, &tls).unwrap());
            site.change(|links| _ = links.insert(link.member.name.clone(), link));
        });
    }
    for object in 0..5 {
        let both = async move {
            tokio::join!(get("a", Door::Http, object, 0), get("b", Door::Grpc, object, 0))
        };
        let (by_http, by_grpc) = world.run(both);
        assert_eq!(by_http.unwrap(), by_grpc.unwrap());
    }
    assert!(["a", "b"].iter().all(|node| !world.parts(node).unwrap().site.links()[0].is_silent()));
}
