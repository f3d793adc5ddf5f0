//! Nodes finding each other, and going on without each other.

use std::{
    slice,
    time::{Duration, Instant},
};

use cloudlet_proto::v1::{BatchGetRequest, cache_service_client::CacheServiceClient};
use futures_util::{StreamExt, future::join_all};

use crate::harness::*;

#[tokio::test]
async fn an_object_crosses_the_link_once_in_every_mode_of_discovery() {
    let origin = echo().await;
    for (round, modes) in
        [["digest"; 3], ["query"; 3], ["digest", "query", "digest"]].into_iter().enumerate()
    {
        let site = Site::new(&origin);
        let mut nodes = Vec::new();
        for (name, mode) in ["a", "b", "c"].into_iter().zip(modes) {
            nodes.push(site.node(name, &nodes, &["--discovery", mode]).await);
        }
        all_see(&nodes, &["a", "b", "c"]).await;

        let everywhere = (0..30)
            .flat_map(|key| nodes.iter().zip(DOORS).map(move |(node, door)| (key, node, door)));
        join_all(everywhere.map(async |(key, node, door)| {
            let path = format!("/{key}");
            assert_eq!(node.get(door, &path, &[]).await.text().await, path);
        }))
        .await;
        assert_eq!(origin.fetches(), 30 * (round + 1), "{modes:?}");
    }
}

#[tokio::test]
async fn a_newcomer_finds_ten_thousand_keys_whose_home_it_has_become() {
    let origin = echo().await;
    let fetch_all = async |node: &Node| {
        for thousand in 0..10 {
            let requests =
                (0..1000).map(|n| node.request(&format!("/{thousand}/{n}"), &[])).collect();
            let events = CacheServiceClient::new(node.channel())
                .batch_get(BatchGetRequest { requests })
                .await;
            events.unwrap().into_inner().for_each(async |event| drop(event.unwrap())).await;
        }
    };
    let site = Site::new(&origin);
    let old = [site.node("a", &[], &["--memory=32MiB", "--disk=0"]).await];
    fetch_all(&old[0]).await;

    // With this capacity, it is the home of nearly every key.
    let new = site.node("b", &old, &["--memory=32GiB", "--disk=0"]).await;
    new.sees(&["a", "b"]).await;
    assert_eq!(new.get(Door::Http1, "/9/999", &[]).await.summary().await, "peer: /9/999");
    fetch_all(&new).await;
    assert_eq!(origin.fetches(), 10_000);
    assert_eq!(new.metric("cloudlet_requests_total{source=\"peer\"}").await, 10_000);
}

#[tokio::test]
async fn a_node_of_another_site_at_a_dead_nodes_address_gets_and_gives_nothing() {
    let origin = echo().await;
    let ours = Site::new(&origin);
    let theirs = Site::new(&origin);
    let port = ReservedPort::new();
    let address = port.flag("peer-listen");
    let a = ours.node("a", &[], &[]).await;
    let mut b = ours.node("b", slice::from_ref(&a), &[&address]).await;
    all_see([&a, &b], &["a", "b"]).await;
    b.end(Signal::KILL).await;
    let stranger = theirs.node("b", slice::from_ref(&a), &[&address]).await;

    for (key, door) in DOORS.into_iter().cycle().take(12).enumerate() {
        let order = if key % 2 == 0 { [&a, &stranger] } else { [&stranger, &a] };
        for node in order {
            assert_eq!(node.get(door, &format!("/{key}"), &[]).await.source(), "origin");
        }
    }
    assert_eq!(origin.fetches(), 24);
    eventually("the stranger says why", async || theirs.log("b").contains("another cluster key"))
        .await;
    eventually("the dead node is dropped", async || ours.log("a").contains("has left")).await;
    a.sees(&["a"]).await;
    stranger.sees(&["b"]).await;
}

/// The promise of 500 ms is twice the default timeout. A longer one keeps a busy machine out of it.
#[tokio::test]
async fn a_frozen_peer_costs_a_request_one_timeout_and_is_used_again_once_it_thaws() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let [a, b, frozen] = &site.nodes(&["--peer-timeout=1500ms"]).await;
    for key in 0..10 {
        frozen.get(Door::Http1, &format!("/{key}"), &[]).await.text().await;
    }

    frozen.signal(Signal::STOP);
    let requests = (0..20).flat_map(|key| [(key, a, Door::Http1), (key, b, Door::Grpc)]);
    let began = Instant::now();
    join_all(requests.map(async |(key, node, door)| {
        assert_eq!(node.get(door, &format!("/{key}"), &[]).await.text().await, format!("/{key}"));
    }))
    .await;
    assert!(began.elapsed() < Duration::from_secs(3));
    assert_eq!(a.process.members().await.unwrap(), ["a", "b"]);

    frozen.signal(Signal::CONT);
    a.sees(&["a", "b", "c"]).await;
}

#[tokio::test]
async fn a_body_outlives_a_peer_that_freezes_while_sending_it() {
    let gate = Gate::closed();
    let held = gate.clone();
    let body = content(1, 2 * MIB);
    let origin = Origin::new(move |_| {
        fresh().streaming(held.between(body.slice(..MIB / 2), Ok(body.slice(MIB / 2..))))
    })
    .await;
    let site = Site::new(&origin);
    let home = [site.node("a", &[], &["--disk=1000TiB"]).await];
    let node = site.node("b", &home, &["--disk=0", "--peer-timeout=1s"]).await;
    node.sees(&["a", "b"]).await;

    let got = node.get(Door::Grpc, "/a", &[]).await;
    home[0].signal(Signal::STOP);
    gate.set_open(true);
    assert!(got.bytes().await.unwrap() == content(1, 2 * MIB));
    assert_eq!(origin.fetches(), 2);
}

#[tokio::test]
async fn a_node_leaves_cleanly_on_sigterm_and_finishes_what_it_was_sending() {
    let gate = Gate::closed();
    let held = gate.clone();
    let origin =
        Origin::new(move |_| fresh().streaming(held.between("first, ".into(), Ok("last".into()))))
            .await;
    let site = Site::new(&origin);
    let [a, mut b] = site.nodes(&[]).await;
    let got = b.get(Door::Http1, "/a", &[]).await;

    b.signal(Signal::TERM);
    eventually("b has left", async || site.log("a").contains("has left")).await;
    assert!(
        !site.log("a").contains("does not answer"),
        "it was told, and did not have to find out"
    );
    assert_eq!(b.admin("/readyz", &[]).await.status, 503);
    gate.set_open(true);
    assert_eq!(got.text().await, "first, last");
    assert!(b.process.wait().await.unwrap().success());
    a.sees(&["a"]).await;
}

#[tokio::test]
async fn a_node_that_joins_nobody_is_found_again_after_it_restarts() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let port = ReservedPort::new();
    let address = port.flag("peer-listen");
    let mut a = site.node("a", &[], &[&address]).await;
    let b = site.node("b", slice::from_ref(&a), &[]).await;
    all_see([&a, &b], &["a", "b"]).await;
    a.end(Signal::KILL).await;
    let a = site.node("a", &[], &[&address]).await;
    a.sees(&["a", "b"]).await;
    b.sees(&["a", "b"]).await;
}

#[tokio::test]
async fn two_nodes_with_one_name_are_told_so() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let [a, b] = site.nodes(&[]).await;
    let _joins_its_twin = site.node("twin", slice::from_ref(&b), &["--name=b"]).await;
    eventually("it says why", async || site.log("twin").contains("is also named b")).await;
    let _joins_a_third = site.node("triplet", slice::from_ref(&a), &["--name=b"]).await;
    eventually("that one says why", async || site.log("a").contains("two nodes are named b")).await;
}

#[tokio::test]
async fn a_second_node_of_one_name_is_refused_entry_and_the_first_keeps_its_place() {
    let (origin, version) = versioned(WithBody::sized).await;
    let site = Site::new(&origin);
    let nodes = site.nodes::<3>(&[]).await;
    for through in [&nodes[..1], &nodes[1..2], &nodes[..]] {
        let mut twin = site.node("twin", through, &["--name=b"]).await;
        assert_eq!(twin.process.wait().await.unwrap().code(), Some(1));
        let first = nodes[1].process.addresses().peer.unwrap();
        assert!(site.log("twin").contains(&format!("error: the node at {first} is also named b")));

        all_see(&nodes, &["a", "b", "c"]).await;
        nodes[1].get(Door::Http1, "/10", &[]).await.bytes().await.unwrap();
        let new = version.next();
        assert_eq!(nodes[0].purge(r#"{"prefix": "/"}"#).await.0, 200);
        assert!(
            nodes[1].get(Door::Http1, "/10", &[]).await.bytes().await.unwrap() == content(new, 10)
        );
    }
}

#[tokio::test]
async fn a_killed_node_is_missing_until_it_returns_or_is_forgotten() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let [a, b, mut c] = site.nodes(&[]).await;
    let mut others = [a, b];
    let missing = async |node: &Node| {
        let status = node.admin("/api/v1/status", &[]).await.text().await;
        let status: serde_json::Value = serde_json::from_str(&status).unwrap();
        Vec::from_iter(
            status["missing"].as_array().unwrap().iter().map(|it| it["name"].to_string()),
        )
    };
    let all_miss = async |nodes: &[Node], names: &[&str]| {
        for node in nodes {
            eventually(&format!("{names:?} are missing"), async || missing(node).await == names)
                .await;
            assert_eq!(node.metric("cloudlet_site_missing_members").await, names.len() as u64);
        }
    };
    let (status, _, why) = others[0].command(&site, "forget c").await;
    assert!(status == 1 && why.contains("c is alive"), "{why}");

    c.end(Signal::KILL).await;
    all_miss(&others, &[r#""c""#]).await;
    let (_, shown, _) = others[0].command(&site, "status").await;
    assert!(
        shown.starts_with("2 of 3 nodes alive") && shown.contains("cloudlet forget c"),
        "{shown}"
    );
    let mut c = site.node("c", &others, &[]).await;
    all_miss(&others, &[]).await;

    // A node that is down at the time hears of it later, and one that leaves is not missed.
    c.end(Signal::KILL).await;
    assert!(others[1].end(Signal::TERM).await.success());
    all_miss(&others[..1], &[r#""c""#]).await;
    let (status, _, why) = others[0].command(&site, "forget x").await;
    assert!(status == 1 && why.contains("no member x; missing: c"), "{why}");
    assert_eq!(others[0].command(&site, "forget c").await.0, 0);
    others[1] = site.node("b", &others[..1], &[]).await;
    all_see(&others, &["a", "b"]).await;
    all_miss(&others, &[]).await;
    assert_eq!(others[1].purge(r#"{"tag": "any"}"#).await.0, 200);
}
