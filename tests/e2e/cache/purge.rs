//! Purges, and the other ways in which an old version must not come back.

use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use cloudlet_lab::{Cloud, Link};
use cloudlet_proto::v1::{
    PurgeRequest, WatchInvalidationsRequest, cache_service_client::CacheServiceClient,
    invalidation, purge_request::Target, site_service_client::SiteServiceClient,
};
use futures_util::{StreamExt, stream};
use serde_json::json;

use crate::harness::*;

const ALL_CONFIRMED: &str = r#"{"confirmed":["a","b","c"],"unreachable":[]}"#;

/// Each of these applies to `/10/menu`.
const WAYS: [&str; 3] =
    [r#"{"url": "ORIGIN/10/menu"}"#, r#"{"prefix": "ORIGIN/10/"}"#, r#"{"tag": "menu"}"#];

/// The version of a body from a [`versioned`] origin.
async fn version_of(got: Got) -> u8 {
    got.bytes().await.unwrap()[0]
}

#[tokio::test]
async fn once_a_purge_returns_no_node_serves_its_copy_of_a_hot_object() {
    let (origin, version) = versioned(WithBody::sized).await;
    let site = Site::new(&origin);
    let nodes = &site.nodes::<3>(&[]).await;
    for (way, purger) in WAYS.into_iter().zip(nodes) {
        for node in nodes {
            let is_local = async || node.get(Door::Grpc, "/10/menu", &[]).await.source() == "local";
            eventually("it has a copy", is_local).await;
        }
        let new = version.next();
        let fetches = origin.fetches();
        assert_eq!(purger.purge(way).await, (200, ALL_CONFIRMED.into()));
        for (node, door) in nodes.iter().zip(DOORS) {
            assert_eq!(version_of(node.get(door, "/10/menu", &[]).await).await, new, "{way}");
        }
        assert_eq!(origin.fetches(), fetches + 1);
    }
}

#[tokio::test]
async fn a_request_after_a_purge_does_not_join_the_fill_that_was_in_flight() {
    let gate = Gate::closed();
    let held = gate.clone();
    let (origin, version) = versioned(move |head, mut body| {
        head.header("content-length", 10).streaming(held.between(body.split_to(5), Ok(body)))
    })
    .await;
    let site = Site::new(&origin);
    let [a, b, c] = &site.nodes(&[]).await;
    for (way, door) in WAYS.into_iter().zip(DOORS) {
        a.purge(way).await;
        gate.set_open(false);
        let old = version.get();
        let before = a.get(door, "/10/menu", &[]).await;
        let new = version.next();
        b.purge(way).await;
        let after = [a.get(door, "/10/menu", &[]).await, c.get(door, "/10/menu", &[]).await];
        gate.set_open(true);
        assert_eq!(before.bytes().await.unwrap(), content(old, 10));
        for got in after.into_iter().chain([b.get(door, "/10/menu", &[]).await]) {
            assert_eq!(got.bytes().await.unwrap(), content(new, 10), "{way}");
        }
    }
}

#[tokio::test]
async fn a_node_that_was_frozen_through_ten_thousand_purges_heals_through_one_that_lags() {
    let (origin, version) = versioned(WithBody::sized).await;
    let site = Site::new(&origin);
    let [a, b, c] = &site.nodes(&["--peer-timeout=2s"]).await;
    let paths = || (0..10_000).step_by(1111).map(|n| format!("/10/{n}"));
    for (node, path) in [b, c].into_iter().flat_map(|node| paths().map(move |path| (node, path))) {
        node.get(Door::Http1, &path, &[]).await.bytes().await.unwrap();
    }
    version.next();
    let client = SiteServiceClient::new(a.channel());
    for (frozen, tags, unreachable) in [(c, 0..5000, &["c"][..]), (b, 5000..10_000, &["b", "c"])] {
        frozen.signal(Signal::STOP);
        let purge = async |tag: u32| {
            let request = PurgeRequest { target: Some(Target::Tag(tag.to_string())), soft: false };
            assert_eq!(
                client.clone().purge(request).await.unwrap().get_ref().unreachable,
                unreachable
            );
        };
        stream::iter(tags).for_each_concurrent(64, purge).await;
    }
    a.signal(Signal::STOP);
    for (thawed, purges) in [(&[b, c][..], 5000), (&[a], 10_000)] {
        thawed.iter().for_each(|node| node.signal(Signal::CONT));
        eventually("c has caught up", async || c.metric("cloudlet_purges_total").await >= purges)
            .await;
        for (path, door) in paths().take(purges as usize / 1000).zip(DOORS.into_iter().cycle()) {
            assert_eq!(version_of(c.get(door, &path, &[]).await).await, 1, "{path}");
        }
    }
}

#[tokio::test]
async fn a_node_that_was_down_is_named_and_does_not_bring_its_copy_back() {
    let (origin, version) = versioned(WithBody::sized).await;
    let site = Site::new(&origin);
    let [a, mut b] = site.nodes(&[]).await;
    for path in ["/10/menu", "/10/form", "/11/kept"] {
        b.get(Door::Http1, path, &[]).await.bytes().await.unwrap();
    }
    b.committed().await;
    b.end(Signal::KILL).await;
    version.next();
    assert_eq!(a.purge(WAYS[2]).await, (202, r#"{"confirmed":["a"],"unreachable":["b"]}"#.into()));
    assert_eq!(a.send("PUT", "/10/form", &[], "").await.status, 200);

    let mut b = site.node("b", std::slice::from_ref(&a), &[]).await;
    assert_eq!(
        b.purge(r#"{"tag": "at-once"}"#).await.1,
        r#"{"confirmed":["a","b"],"unreachable":[]}"#
    );
    for (path, door, version) in
        [("/10/menu", Door::Grpc, 1), ("/10/form", Door::Http1, 1), ("/11/kept", Door::Http2, 0)]
    {
        assert_eq!(version_of(b.get(door, path, &[]).await).await, version, "{path}");
    }
    b.end(Signal::TERM).await;
    a.sees(&["a"]).await;
    assert_eq!(a.purge(WAYS[2]).await.0, 200, "it has left the site");
}

#[tokio::test]
async fn a_purge_takes_every_slice_that_is_stored() {
    let (origin, version) = versioned(WithBody::sized).await;
    let site = Site::new(&origin);
    let [a, b] = &site.nodes(&[]).await;
    let path = format!("/{}/film", 5 * MIB);
    let slices = [0, 3 * MIB];
    for door in DOORS {
        for at in slices {
            let got = a.get(door, &path, &[("range", &format!("bytes={at}-{}", at + 9))]).await;
            assert_eq!(got.bytes().await.unwrap(), content(version.get(), at + 10)[at..]);
        }
        version.next();
        b.purge(&json!({ "url": path }).to_string()).await;
        for node in [a, b] {
            assert_eq!(node.metric("cloudlet_store_objects").await, 0);
        }
    }
}

#[tokio::test]
async fn no_body_of_two_versions_completes_and_a_retry_gets_the_new_one() {
    let (origin, version) = versioned(WithBody::sized).await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    for door in DOORS {
        let path = format!("/{}/{door:?}", 3 * MIB);
        node.get(door, &path, &[("range", "bytes=0-1048575")]).await.bytes().await.unwrap();
        let new = content(version.next(), 3 * MIB);
        // The node may notice before it has sent anything.
        assert!(node.get(door, &path, &[]).await.bytes().await.ok().is_none_or(|body| body == new));
        assert!(node.get(door, &path, &[]).await.bytes().await.unwrap() == new);
    }
}

#[tokio::test]
async fn the_old_version_stays_gone_when_the_new_one_is_refused_space() {
    let (origin, version) = versioned(|head, body| match body[0] {
        0 => head.sized(body),
        new => head.sized(content(new, 5 * MIB)),
    })
    .await;
    let site = Site::new(&origin);
    let flags = ["--memory=256KiB", "--disk=4MiB"];
    let [mut node] = site.nodes(&flags).await;
    let get =
        async |node: &Node, door, headers| version_of(node.get(door, "/10/a", headers).await).await;
    assert_eq!(get(&node, Door::Http1, &[]).await, 0);
    node.committed().await;
    version.next();
    assert_eq!(get(&node, Door::Http1, &[("cache-control", "no-cache")]).await, 1);
    for door in DOORS {
        assert_eq!(get(&node, door, &[]).await, 1);
    }
    // That empties RAM, and leaves only what the disk has.
    node.end(Signal::TERM).await;
    let [node] = site.nodes(&flags).await;
    assert_eq!(node.metric("cloudlet_store_objects").await, 0);
    assert_eq!(get(&node, Door::Grpc, &[("cache-control", "max-stale")]).await, 1);
}

#[tokio::test]
async fn a_mistaken_purge_is_refused_with_its_cause() {
    let (origin, _) = versioned(WithBody::sized).await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    for (json, cause) in [
        ("{}", "exactly one of"),
        (r#"{"url": "/a", "tag": "a"}"#, "exactly one of"),
        (r#"{"tags": ["a"]}"#, "unknown field `tags`"),
        (r#"{"prefix": ""}"#, "is empty"),
        (r#"{"url": "http://elsewhere.test/a"}"#, "no route"),
        ("url=/a", "bad purge"),
    ] {
        let (status, text) = node.purge(json).await;
        assert!(status == 400 && text.contains(cause), "{json}: {status} {text}");
    }
    let admin = node.process.addresses().admin;
    let page = [("origin", "https://elsewhere.test")];
    assert_eq!(send(admin, false, "POST", "/api/v1/purge", &page, WAYS[2]).await.status, 403);
    assert_eq!(node.metric("cloudlet_purges_total").await, 0);
}

#[tokio::test]
async fn a_device_follows_the_commands_purges_from_any_node() {
    let (origin, _) = versioned(WithBody::sized).await;
    let site = Site::new(&origin);
    let [a, b] = &site.nodes(&[]).await;
    let watch = async |node: &Node, cursor| {
        let mut client = CacheServiceClient::new(node.channel());
        client.watch_invalidations(WatchInvalidationsRequest { cursor }).await.unwrap().into_inner()
    };
    let first = watch(a, Default::default()).await.message().await.unwrap().unwrap();
    assert!(first.reset);

    let purge = format!("purge --cloudlet {}", a.process.addresses().grpc);
    let done = report(site.dir(), &format!("{purge} --json /a?b --prefix {}/c", origin.url)).await;
    assert_eq!(done, (0, json!({"confirmed": ["a", "b"], "unreachable": []})));
    let mut reports = watch(b, first.cursor).await;
    let missed = reports.message().await.unwrap().unwrap();
    let hash = digest(&SHA256, b"127.0.0.1/a?b").as_ref().to_vec().into();
    let targets: Vec<_> = missed.invalidations.into_iter().filter_map(|one| one.target).collect();
    assert_eq!(
        targets,
        [invalidation::Target::UrlHash(hash), invalidation::Target::Prefix("127.0.0.1/c".into())]
    );

    assert_eq!(run(site.dir(), &format!("{purge} --soft --tag d")).await.1, "confirmed: a, b\n");
    let [live] = &reports.message().await.unwrap().unwrap().invalidations[..] else { panic!() };
    assert_eq!((live.soft, &live.target), (true, &Some(invalidation::Target::Tag("d".into()))));
}

#[tokio::test]
async fn a_change_at_the_cloud_reaches_a_child_site_through_its_parent() {
    let cloud = Cloud::start(None, Link::new(Duration::ZERO, None)).await.unwrap();
    let site = Site::new(&echo().await);
    let parent = site.bare("parent", &["--parent", "--origin", &cloud.url()]).await;
    let parents_url = format!("--origin=http://{}", parent.process.addresses().http);
    let child = site.bare("child", &[&parents_url]).await;
    let etag =
        async || child.get(Door::Http1, "/objects/1/10", &[]).await.header("etag").to_owned();
    assert_eq!(etag().await, "\"1\"");
    for node in [&parent, &child] {
        let has_cursor = async || node.metric("cloudlet_origin_bytes_total").await > 10;
        eventually("it has called the batch endpoint", has_cursor).await;
    }

    let held = |etag| json!({"path": "/objects/1/10", "headers": {"if-none-match": etag}});
    let call =
        json!({"requests": [held("\"1\""), held("\"0\""), {"path": "/objects/../x"}]}).to_string();
    let answer = parent.send("POST", "/.well-known/cloudlet/batch", &[], &call).await.text().await;
    let answer: serde_json::Value = serde_json::from_str(&answer).unwrap();
    assert_eq!([0, 1, 2].map(|at| answer["replies"][at]["status"].clone()), [304, 200, 0]);

    let address = cloud.url().trim_start_matches("http://").parse().unwrap();
    assert_eq!(send(address, false, "PUT", "/objects/1/10", &[], "").await.status, 204);
    eventually("the child has the new version", async || etag().await == "\"2\"").await;
}
