//! Large objects: slices from several holders, and objects that no one node can hold.

use crate::harness::*;

async fn get(node: &Node, path: &str, headers: Headers<'_>) -> Vec<u8> {
    node.get(Door::Http1, path, headers).await.bytes().await.unwrap()
}

#[tokio::test]
async fn an_object_larger_than_any_disk_is_spread_and_crosses_the_link_once() {
    let (origin, version) = versioned(WithBody::sized).await;
    let (site, size) = (Site::new(&origin), 24 * MIB + 5);
    let (nodes, path) = (site.nodes::<4>(&["--disk=16MiB", "--memory=4MiB"]).await, format!("/{size}"));
    for round in 1..=2 {
        let body = content(version.get(), size);
        for node in &nodes {
            assert!(get(node, &path, &[]).await == body);
            assert!(get(node, &path, &[("range", "bytes=9000000-19999999")]).await == body[9_000_000..20_000_000]);
        }
        assert_eq!(origin.fetches(), round);
        version.next();
        assert_eq!(nodes[0].purge(&format!(r#"{{"url": "ORIGIN{path}"}}"#)).await.0, 200);
    }

    // A node's share is fetched again if the node is lost.
    let ([a, b, c, mut d], body) = (nodes, content(version.get(), size));
    assert!(get(&a, &path, &[]).await == body);
    d.end(Signal::KILL).await;
    for node in [a, b, c] {
        assert!(get(&node, &path, &[]).await == body);
    }
}
