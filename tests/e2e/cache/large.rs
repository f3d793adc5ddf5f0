//! Large objects: slices from several holders, and objects that no one node can hold.

use futures_util::{StreamExt, future::join_all};

use crate::harness::*;

async fn get(node: &Node, path: &str, headers: Headers<'_>) -> Vec<u8> {
    node.get(Door::Http1, path, headers).await.bytes().await.unwrap()
}

#[tokio::test]
async fn an_object_larger_than_any_disk_is_spread_and_crosses_the_link_once() {
    let (origin, version) = versioned(WithBody::sized).await;
    let site = Site::new(&origin);
    let size = 24 * MIB + 5;
    let nodes = site.nodes::<4>(&["--disk=16MiB", "--memory=4MiB"]).await;
    let path = format!("/{size}");
    for round in 1..=2 {
        let body = content(version.get(), size);
        for node in &nodes {
            assert!(get(node, &path, &[]).await == body);
            all_committed(&nodes).await;
            assert!(
                get(node, &path, &[("range", "bytes=9000000-19999999")]).await
                    == body[9_000_000..20_000_000]
            );
        }
        assert_eq!(origin.fetches(), round);
        version.next();
        assert_eq!(nodes[0].purge(&format!(r#"{{"url": "ORIGIN{path}"}}"#)).await.0, 200);
    }
}

#[tokio::test]
async fn only_the_share_of_a_lost_node_is_fetched_again() {
    let (origin, _) = versioned(WithBody::sized).await;
    let site = Site::new(&origin);
    let size = 24 * MIB;
    let [a, b, c, mut d] = site.nodes(&["--disk=20MiB", "--memory=4MiB"]).await;
    let path = format!("/{size}");
    let body = content(0, size);
    assert!(get(&a, &path, &[]).await == body);
    all_committed([&a, &b, &c, &d]).await;
    assert!(get(&b, &path, &[]).await == body);
    all_committed([&a, &b, &c, &d]).await;
    let share = d.metric("cloudlet_store_used_bytes").await as usize / MIB;
    d.end(Signal::KILL).await;
    // At once, so that each is asked for slices while it waits for the others'.
    let bodies = join_all([&a, &b, &c].map(|node| get(node, &path, &[]))).await;
    assert!(bodies.iter().all(|got| *got == body));
    assert_eq!(origin.fetches(), 1 + share, "{:?}", origin.ranges());
}

#[tokio::test]
async fn slices_come_from_every_holder() {
    let (origin, _) = versioned(WithBody::sized).await;
    let site = Site::new(&origin);
    let size = 32 * MIB;
    let holders = site.nodes::<2>(&[]).await;
    let path = format!("/{size}");
    let body = content(0, size);
    for node in &holders {
        assert!(get(node, &path, &[]).await == body);
    }
    all_committed(&holders).await;
    let c = site.node("c", &holders, &["--disk=0", "--memory=0"]).await;
    c.sees(&["a", "b", "c"]).await;
    // Each holder sends at least a tenth, once the digests have shown that there are two.
    let sent = || holders.each_ref().map(Node::bytes_written);
    eventually("both holders take part", async || {
        let before = sent();
        assert!(get(&c, &path, &[]).await == body);
        before.into_iter().zip(sent()).all(|(before, after)| after - before > size / 10)
    })
    .await;
    assert_eq!(origin.fetches(), 1);
}

#[tokio::test]
async fn a_download_that_a_purge_overtakes_does_not_bring_the_old_head_back() {
    let (origin, version) = versioned(WithBody::sized).await;
    let site = Site::new(&origin);
    let size = 64 * MIB;
    let small = site.nodes::<3>(&["--disk=40MiB"]).await;
    let path = format!("/{size}");
    get(&small[0], &path, &[]).await;
    all_committed(&small).await;
    let other = site.node("d", &small, &["--disk=1GiB"]).await;
    all_see(small.iter().chain([&other]), &["a", "b", "c", "d"]).await;
    for node in [&small[1], &other] {
        let old = version.get();
        let mut download = node.get(Door::Http1, &path, &[]).await;
        download.body.next().await.unwrap().unwrap();
        let new = version.next();
        assert_eq!(node.purge(&format!(r#"{{"url": "ORIGIN{path}"}}"#)).await.0, 200);
        assert!(download.bytes().await.map_or(true, |rest| content(old, size).ends_with(&rest)));
        assert!(get(node, &path, &[]).await == content(new, size));
    }
}
