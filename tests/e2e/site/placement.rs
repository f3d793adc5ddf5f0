//! What a live site keeps, and where.

use std::fs;

use futures_util::future::join_all;

use crate::harness::*;

fn warm(node: &Node, rest: &str) -> String {
    format!("warm --json --cloudlet {} {rest}", node.process.addresses().grpc)
}

#[tokio::test]
async fn warming_fetches_each_url_once_and_keeps_the_copies_asked_for() {
    let origin = Origin::new(|request| {
        fresh().status(if request.uri() == "/gone" { 404 } else { 200 }).sized("body")
    })
    .await;
    let site = Site::new(&origin);
    let nodes = site.nodes::<3>(&[]).await;
    let list: String = (0..10).map(|n| format!("{}/{n}\r\n\r\n", origin.url)).collect();
    let utf16: Vec<u8> = format!("\u{feff}# Saved on Windows\r\n{list}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    fs::write(site.dir().join("urls.txt"), utf16).unwrap();

    let (status, summary) =
        report(site.dir(), &warm(&nodes[0], "--file urls.txt --copies 2")).await;
    assert_eq!(
        (status, &summary["done"], &summary["bytes"], origin.fetches()),
        (0, &10.into(), &40.into(), 10)
    );
    let held = join_all(nodes.iter().map(|node| node.metric("cloudlet_store_objects"))).await;
    assert_eq!(held.iter().sum::<u64>(), 20);

    let (status, _, stderr) =
        run(site.dir(), &warm(&nodes[0], &format!("{}/gone http://127.0.0.1:1/", origin.url)))
            .await;
    assert!(
        status == 1 && stderr.contains("answered 404") && stderr.contains("no route"),
        "{stderr}"
    );
}

#[tokio::test]
async fn a_pinned_object_outlasts_popular_ones_and_a_restart_until_it_is_unpinned() {
    let origin = Origin::new(|_| fresh().sized(content(1, 400_000))).await;
    let site = Site::new(&origin);
    let flags = ["--memory=0", "--disk=1MiB"];
    let [mut node] = site.nodes(&flags).await;
    let url = format!("{}/pinned", origin.url);
    assert_eq!(run(site.dir(), &warm(&node, &format!("--pin {url}"))).await.0, 0);
    // The pin is on the URL, and outlasts the copy.
    send(node.process.addresses().http, false, "PUT", "/pinned", &[], "").await;
    node.end(Signal::TERM).await;

    let [node] = site.nodes(&flags).await;
    assert_eq!(node.get(Door::Http1, "/pinned", &[]).await.bytes().await.unwrap().len(), 400_000);
    let survives_traffic = async || {
        for path in ["/a", "/b"].repeat(10) {
            node.get(Door::Http1, path, &[]).await.bytes().await.unwrap();
        }
        node.get(Door::Http1, "/pinned", &[]).await.source() == "local"
    };
    assert!(survives_traffic().await);
    assert_eq!(run(site.dir(), &warm(&node, &format!("--unpin {url}"))).await.0, 0);
    assert!(!survives_traffic().await);
}

#[tokio::test]
async fn a_leaving_node_hands_over_its_most_valuable_unique_objects() {
    let origin = Origin::new(|_| fresh().sized(content(1, 100_000))).await;
    let site = Site::new(&origin);
    let mut leaver = [site.node("a", &[], &[]).await];
    let paths = |range: std::ops::Range<u32>| range.map(|n| format!("/{n}"));
    for path in paths(0..40).chain(paths(30..35).cycle().take(25)) {
        leaver[0].get(Door::Http1, &path, &[]).await.bytes().await.unwrap();
    }
    leaver[0].committed().await;
    let heir = site.node("b", &leaver, &["--memory=1MiB", "--disk=0"]).await;
    leaver[0].sees(&["a", "b"]).await;
    heir.sees(&["a", "b"]).await;

    assert!(leaver[0].end(Signal::TERM).await.success());
    assert_eq!(heir.metric("cloudlet_store_objects").await, 10);
    for path in paths(30..35) {
        assert_eq!(heir.get(Door::Grpc, &path, &[]).await.source(), "local", "{path}");
    }
    assert_eq!(origin.fetches(), 40);
}

#[tokio::test]
async fn nodes_that_all_stop_at_once_do_not_wait_for_each_other() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let mut nodes = site.nodes::<3>(&[]).await;
    for key in 0..60 {
        nodes[key % 3].get(Door::Http1, &format!("/{key}"), &[]).await.text().await;
    }
    assert!(
        join_all(nodes.iter_mut().map(|node| node.end(Signal::TERM)))
            .await
            .iter()
            .all(|status| status.success())
    );
    assert!(["a", "b", "c"].iter().all(|name| !site.log(name).contains("out_of_time=true")));
    assert_eq!(origin.fetches(), 60);
}

#[tokio::test]
async fn a_live_site_and_the_simulator_agree_within_two_points() {
    let dir = tempfile::tempdir().unwrap();
    let traffic = "--zipf 0.8 --objects 600 --requests 6000 --nodes 4 --json";
    // Thirty objects a node, with the 2,860 bytes that the store adds to each.
    let node = "--memory 392000 --disk 0 --rebate-ratio 0.2 --peer-timeout 10s";
    let bench = format!("bench {traffic} --size 10000 --delay 0s --concurrency 1 -- {node}");
    // Where keys have their homes, and when timers fire, move a run by about half a point.
    let runs = join_all([(); 2].map(|()| report(dir.path(), &bench))).await;
    let (_, simulated) =
        report(dir.path(), &format!("simulate {traffic} --capacity 30 --rebate-ratio 0.2")).await;
    for share in ["local_hit", "peer_hit", "miss"] {
        let live = runs.iter().map(|(_, run)| run[share].as_f64().unwrap()).sum::<f64>() / 2.0;
        let gap = live - simulated[share].as_f64().unwrap();
        assert!(gap.abs() < 0.02, "{share}: {runs:?} {simulated}");
    }
}

#[tokio::test]
async fn warming_more_than_fits_names_what_did_not_stay() {
    let origin = Origin::new(|_| fresh().sized(content(1, 100_000))).await;
    let site = Site::new(&origin);
    let nodes = site.nodes::<2>(&["--memory=1MiB", "--disk=0"]).await;
    let urls: Vec<_> = (0..40).map(|n| format!("{}/{n}", origin.url)).collect();
    let (status, summary) = report(site.dir(), &warm(&nodes[0], &urls.join(" "))).await;
    let failed: Vec<_> =
        summary["failed"].as_array().unwrap().iter().map(|it| &it["url"]).collect();
    assert!(status == 1 && summary["did_not_stay"].as_u64() >= Some(10), "{summary}");
    for url in &urls {
        let only_stored = [("cache-control", "only-if-cached")];
        let got = nodes[0].get(Door::Http1, &url[origin.url.len()..], &only_stored).await;
        assert_eq!(got.status == 504, failed.iter().any(|it| *it == url), "{url}");
    }
}
