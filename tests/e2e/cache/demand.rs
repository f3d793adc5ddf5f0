//! What crosses the link follows what clients want.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use futures_util::{StreamExt, stream};
use tokio::process::{Child, Command};

use crate::harness::*;

const SIZE: usize = 4 * MIB;

/// An origin whose whole bodies stop after their first MiB until the gate opens.
struct Held {
    origin: Origin,
    gate: Gate,
    /// Each body under way has a share of this.
    bodies: Arc<()>,
}

impl Held {
    async fn start() -> Self {
        let gate = Gate::closed();
        let bodies = Arc::new(());
        let (held, share) = (gate.clone(), Arc::downgrade(&bodies));
        let (origin, _) = versioned(move |head, body| {
            if body.len() < SIZE {
                return head.sized(body);
            }
            let share = share.upgrade();
            let chunks = held.between(body.slice(..MIB), Ok(body.slice(MIB..)));
            head.header("content-length", SIZE)
                .streaming(chunks.inspect(move |_| _ = &share).boxed())
        })
        .await;
        Self { origin, gate, bodies }
    }

    async fn has_bodies(&self, count: usize) {
        let has = async || Arc::strong_count(&self.bodies) == count + 1;
        eventually(&format!("{count} bodies are under way"), has).await;
    }
}

/// Two nodes, of which the second is the home of every key.
async fn pair(site: &Site, flags: &[&str]) -> [Node; 2] {
    let home = [site.node("home", &[], &["--disk=1000TiB", "--log-level=debug"]).await];
    let edge = site.node("edge", &home, &[flags, &["--disk=64MiB"]].concat()).await;
    let [home] = home;
    all_see([&edge, &home], &["edge", "home"]).await;
    [edge, home]
}

/// Starts to put `urls` on both nodes.
fn warm(node: &Node, urls: &[String]) -> Child {
    let address = node.process.addresses().grpc.to_string();
    let mut warm = Command::new(BINARY);
    warm.args(["warm", "--copies=2", "--cloudlet", &address]).args(urls);
    warm.kill_on_drop(true).spawn().unwrap()
}

#[tokio::test]
async fn cold_ranges_cross_the_link_as_they_came_and_only_once() {
    let sent = Arc::new(AtomicUsize::new(0));
    let counter = sent.clone();
    let (origin, _) = versioned(move |head, body| {
        counter.fetch_add(body.len(), SeqCst);
        head.streaming(stream::iter([Ok(body)]).boxed())
    })
    .await;
    let site = Site::new(&origin);
    let nodes = pair(&site, &[]).await;
    for node in &nodes {
        for start in (1..=10).map(|n| n * 345_678) {
            let range = format!("bytes={start}-{}", start + 19_999);
            let headers = [("range", &*range), ("priority", "u=1, i")];
            let got = node.get(Door::Http1, &format!("/{SIZE}"), &headers).await;
            assert!(got.bytes().await.unwrap() == content(0, SIZE)[start..][..20_000]);
        }
    }
    assert_eq!(origin.last_headers()["priority"], "u=1, i");
    // Another priority makes no other copy.
    let headers = [("range", "bytes=345678-345679"), ("priority", "u=7")];
    nodes[0].get(Door::Http1, &format!("/{SIZE}"), &headers).await.bytes().await.unwrap();
    assert_eq!((origin.fetches(), sent.load(SeqCst)), (10, 200_000));
}

#[tokio::test]
async fn a_download_ends_with_its_client_unless_the_route_has_it_finished() {
    for flags in [&[][..], &["--finish-downloads"]] {
        let held = Held::start().await;
        let site = Site::new(&held.origin);
        let nodes = pair(&site, flags).await;
        let path = format!("/{SIZE}");
        let mut download = nodes[0].get(Door::Http2, &path, &[]).await;
        let mut got = 0;
        while got < MIB {
            got += download.body.next().await.unwrap().unwrap().len();
        }
        drop(download);
        held.gate.set_open(!flags.is_empty());
        held.has_bodies(0).await;
        all_committed(&nodes).await;

        let body = nodes[0].get(Door::Http1, &path, &[]).await.bytes().await.unwrap();
        assert!(body == content(0, SIZE));
        let rest = held.origin.last_headers().remove("range");
        assert_eq!(rest.is_some_and(|it| it == "bytes=1048576-4194303"), flags.is_empty());
        assert_eq!(held.origin.fetches(), 2 - flags.len());
    }
}

#[tokio::test]
async fn to_end_warm_is_to_stop_its_fetches_on_every_node() {
    let held = Held::start().await;
    let site = Site::new(&held.origin);
    let nodes = pair(&site, &["--finish-downloads"]).await;
    for (name, signal) in [("a", Signal::INT), ("b", Signal::KILL)] {
        let urls = [1, 2].map(|n| format!("{}/{SIZE}/{name}{n}", held.origin.url));
        let warm = warm(&nodes[0], &urls);
        held.has_bodies(2).await;
        let pid = rustix::process::Pid::from_raw(warm.id().unwrap() as i32).unwrap();
        rustix::process::kill_process(pid, signal).unwrap();
        held.has_bodies(0).await;
        all_committed(&nodes).await;
    }
}

#[tokio::test]
async fn a_home_hears_when_a_client_joins_a_background_fetch_and_when_it_leaves() {
    let held = Held::start().await;
    let site = Site::new(&held.origin);
    let [edge, _home] = &pair(&site, &["--finish-downloads"]).await;
    let path = format!("/{SIZE}");
    let news = || -> Vec<_> {
        let log = site.log("home");
        let lines = log.lines().filter(|line| line.contains("news of who waits"));
        lines.map(|line| line.contains("true")).collect()
    };
    let first = edge.get(Door::Http2, &path, &[]).await;
    drop(first);
    eventually("the download is background work", async || news() == [false]).await;

    let second = edge.get(Door::Http2, &path, &[]).await;
    eventually("it is awaited again", async || news() == [false, true]).await;
    held.gate.set_open(true);
    assert!(second.bytes().await.unwrap() == content(0, SIZE));
    assert_eq!(held.origin.fetches(), 1);
}
