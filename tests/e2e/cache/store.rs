//! What a node keeps on disk.

use std::{
    fs,
    sync::{Arc, Mutex},
};

use crate::harness::*;

/// A [`versioned`] origin at version 1, which counts the bytes that it sends.
async fn origin_with_ranges() -> (Origin, Arc<Mutex<usize>>) {
    let sent = Arc::new(Mutex::new(0));
    let count = sent.clone();
    let (origin, version) = versioned(move |head, body| {
        *count.lock().unwrap() += body.len();
        head.sized(body)
    })
    .await;
    version.next();
    (origin, sent)
}

#[tokio::test]
async fn a_range_of_a_cold_object_is_fetched_once_for_the_whole_site() {
    let (origin, sent) = origin_with_ranges().await;
    let site = Site::new(&origin);
    let nodes = site.nodes::<3>(&[]).await;
    let path = format!("/{}", 8 * MIB);
    let body = content(1, 8 * MIB);
    for (node, door) in nodes.iter().zip(DOORS) {
        let got = node.get(door, &path, &[("range", "bytes=5242890-5242899")]).await;
        assert_eq!(
            (got.status, got.header("content-range")),
            (206, "bytes 5242890-5242899/8388608")
        );
        assert_eq!(got.bytes().await.unwrap(), body[5_242_890..][..10]);
    }
    all_committed(&nodes).await;
    assert_eq!(*sent.lock().unwrap(), 10);

    for (node, door) in nodes.iter().zip(DOORS) {
        assert!(node.get(door, &path, &[]).await.bytes().await.unwrap() == body);
        assert_eq!(node.get(door, &path, &[("range", "bytes=8388608-")]).await.status, 416);
    }
    // The ten bytes are not worth a second request.
    assert_eq!(*sent.lock().unwrap(), 8 * MIB + 10);
}

#[tokio::test]
async fn a_node_is_warm_after_kill_9_and_mends_what_is_damaged() {
    let (origin, sent) = origin_with_ranges().await;
    let site = Site::new(&origin);
    let sizes = [0, 1000, 3 * MIB];
    let fetch_all = async |node: &Node| {
        let mut sources = Vec::new();
        for size in sizes {
            let got = node.get(Door::Http1, &format!("/{size}"), &[]).await;
            sources.push(got.source().to_owned());
            assert!(got.bytes().await.unwrap() == content(1, size));
        }
        sources
    };
    let [mut node] = site.nodes(&[]).await;
    fetch_all(&node).await;
    node.committed().await;
    node.end(Signal::KILL).await;

    let [mut node] = site.nodes(&[]).await;
    assert_eq!(fetch_all(&node).await, ["local"; 3]);
    node.end(Signal::KILL).await;

    let path = site.dir().join("a/objects.data");
    let mut data = fs::read(&path).unwrap();
    data[3 * MIB / 2] ^= 1;
    fs::write(path, data).unwrap();
    *sent.lock().unwrap() = 0;
    let [node] = site.nodes(&[]).await;
    fetch_all(&node).await;
    assert_eq!(*sent.lock().unwrap(), MIB);
}

#[tokio::test]
async fn an_object_larger_than_the_node_still_streams_through() {
    let (origin, sent) = origin_with_ranges().await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&["--memory=1MiB", "--disk=4MiB"]).await;
    node.get(Door::Http1, "/1000", &[]).await.bytes().await.unwrap();
    let body = node.get(Door::Grpc, &format!("/{}", 12 * MIB), &[]).await.bytes().await.unwrap();
    assert!(body == content(1, 12 * MIB));
    assert_eq!(node.get(Door::Http1, "/1000", &[]).await.source(), "local");
    assert_eq!(*sent.lock().unwrap(), 12 * MIB + 1000);
}
