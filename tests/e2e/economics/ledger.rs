//! The ledger and its receipts.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, prelude::BASE64_STANDARD};

use super::*;

const PRICES: [&str; 4] =
    ["--price=1000", "--price-per-byte=7", "--rebate=100", "--rebate-per-byte=2"];

async fn total(site: &Site, node: &Node, more: &str) -> Value {
    let (status, ledger) = report(site.dir(), &format!("ledger --json {}{more}", at(node))).await;
    assert_eq!(status, 0);
    ledger["total"].clone()
}

/// Exports the keys and the receipts, and settles them.
async fn settled(site: &Site, node: &Node) -> Value {
    for what in ["keys", "receipts"] {
        fs::write(
            site.dir().join(what),
            run(site.dir(), &format!("ledger {what} {}", at(node))).await.1,
        )
        .unwrap();
    }
    let (status, settlement) =
        report(site.dir(), "ledger verify receipts --keys keys --json").await;
    assert_eq!(status, 0, "{settlement}");
    settlement["owed"].clone()
}

#[tokio::test]
async fn after_a_replay_through_four_nodes_it_equals_the_origins_and_the_clients_own_counts() {
    let billed = Arc::new(AtomicU64::new(0));
    let bill = billed.clone();
    let (origin, _) = versioned(move |head, body| {
        bill.fetch_add(1000 + 7 * body.len() as u64, SeqCst);
        head.sized(body)
    })
    .await;
    let site = Site::new(&origin);
    let nodes: [_; 4] = site.nodes(&[&PRICES[..], &["--disk=0", "--memory=1MiB"]].concat()).await;

    let mut rebates = 0;
    let mut spared = 0;
    let mut random = 1_u64;
    for row in 0..600 {
        random = random.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        let object = (random >> 33) % 150 * ((random >> 50) % 150) / 150;
        let reply =
            nodes[row % 4].get(DOORS[row % 3], &format!("/{}/{object}", object * 1000), &[]).await;
        if reply.source() == "peer" {
            rebates += 100 + 2000 * object;
            spared += 1000 + 7000 * object;
        }
        assert_eq!(reply.bytes().await.unwrap().len() as u64, object * 1000);
    }
    all_committed(&nodes).await;
    let billed = billed.load(SeqCst);
    let all = total(&site, &nodes[0], "").await;
    assert!(rebates > 0 && all["relayed_by_peers"] != 0);
    let figures = ["download_cost", "earned", "paid", "alone", "downloads"]
        .map(|name| all[name].as_u64().unwrap());
    assert_eq!(
        figures,
        [billed, rebates, billed + rebates, billed + spared, origin.fetches() as u64]
    );

    let owed = settled(&site, &nodes[1]).await;
    assert_eq!(owed["b"]["rebate"], total(&site, &nodes[2], " --node=b --route=/").await["earned"]);
    assert_eq!(total(&site, &nodes[2], " --to=2020-01-01").await["paid"], 0);
    assert_eq!(run(site.dir(), &format!("ledger --from=1.1.2020 {}", at(&nodes[0]))).await.0, 2);
}

#[tokio::test]
async fn kill_9_of_either_side_loses_no_acknowledged_receipt_and_counts_none_twice() {
    let (origin, _) = versioned(|head, body| head.sized(body)).await;
    let site = Site::new(&origin);
    let flags = |disk: &'static str| [&PRICES[..], &[disk]].concat();
    let mut provider = [site.node("-a", &[], &flags("--disk=1000TiB")).await];
    let mut receiver = [site.node("b", &provider, &flags("--disk=0")).await];
    let mut delivered = 0;
    for round in 0..6 {
        receiver[0].sees(&["-a", "b"]).await;
        provider[0].sees(&["-a", "b"]).await;
        for object in 0..5 {
            let path = format!("/10/{round}-{object}");
            provider[0].get(Door::Http1, &path, &[]).await.text().await;
            assert_eq!(receiver[0].get(Door::Http1, &path, &[]).await.source(), "peer");
            delivered += 120;
        }
        // A delivery counts once the receiver has all of its body.
        receiver[0].committed().await;
        match round % 3 {
            // The receipt is signed, and on its way to a provider that never acknowledges it.
            0 => {
                provider[0].end(Signal::KILL).await;
                let ledger = receiver[0].admin("/api/v1/ledger", &[]).await.text().await;
                assert_eq!(
                    serde_json::from_str::<Value>(&ledger).unwrap()["total"]["taken_rebates"],
                    delivered
                );
            }
            _ => assert_eq!(total(&site, &provider[0], "").await["earned"], delivered),
        }
        if round % 3 != 2 {
            receiver[0].end(Signal::KILL).await;
        } else {
            provider[0].end(Signal::KILL).await;
        }
        if round % 3 != 1 {
            provider = [site.node("-a", &receiver, &flags("--disk=1000TiB")).await];
        }
        if round % 3 != 2 {
            receiver = [site.node("b", &provider, &flags("--disk=0")).await];
        }
    }
    let is_complete =
        async || run(site.dir(), &format!("ledger {}", at(&receiver[0]))).await.0 == 0;
    eventually("both answer", is_complete).await;
    assert_eq!(total(&site, &receiver[0], "").await["earned"], delivered);
    assert_eq!(settled(&site, &receiver[0]).await["-a"]["rebate"], delivered);
    let csv = run(site.dir(), &format!("ledger --csv {}", at(&receiver[0]))).await.1;
    assert!(csv.lines().nth(1).unwrap().starts_with(r#""'-a","/","#), "{csv}");
}

#[tokio::test]
async fn a_peers_body_that_fails_its_digest_is_never_whole_stored_or_receipted() {
    let is_honest = Arc::new(AtomicU64::new(0));
    let size = 5 * MIB;
    let honest = is_honest.clone();
    // The origin's one wrong reply stands in for a peer that has altered its copy.
    let origin = Origin::new(move |_| {
        let hash = BASE64_STANDARD.encode(digest(&SHA256, &content(1, size)));
        let head = fresh()
            .header("etag", "\"1\"")
            .header("repr-digest", format!("md5=:AA==:, sha-256=:{hash}:"));
        head.sized(content(honest.load(SeqCst) as u8, size))
    })
    .await;
    let site = Site::new(&origin);
    let peer = [site.node("a", &[], &[&PRICES[..], &["--disk=1000TiB"]].concat()).await];
    let node = site.node("b", &peer, &[&PRICES[..], &["--disk=0"]].concat()).await;
    node.sees(&["a", "b"]).await;

    let as_a_range = (Door::Http1, &[("range", "bytes=0-")][..]);
    for (door, headers) in DOORS.map(|door| (door, &[][..])).into_iter().chain([as_a_range]) {
        let path = format!("/{door:?}{}", headers.len());
        is_honest.store(0, SeqCst);
        peer[0].get(door, &path, &[]).await.bytes().await.unwrap();
        is_honest.store(1, SeqCst);
        assert!(node.get(door, &path, headers).await.bytes().await.is_err());
        let again = node.get(door, &path, &[]).await;
        // A client that lagged behind the wrong body has had the node fetch the right one already.
        assert!(["origin", "local"].contains(&again.source()), "from {}", again.source());
        assert!(again.bytes().await.unwrap() == content(1, size));
    }
    assert_eq!(total(&site, &node, "").await["earned"], 0);

    peer[0].get(Door::Http1, "/good", &[]).await.bytes().await.unwrap();
    assert!(node.get(Door::Http1, "/good", &[]).await.bytes().await.unwrap() == content(1, size));
    node.committed().await;
    assert_eq!(total(&site, &node, "").await["earned"], 100 + 2 * size);
}

#[tokio::test]
async fn the_dearer_route_gets_the_space_and_a_rebate_as_high_as_the_price_is_refused() {
    let origin = Origin::new(|_| fresh().sized(content(0, 100_000))).await;
    let site = Site::new(&origin);
    let config = |rebate| {
        format!(
            "price = 1\n[[route]]\nprefix = '/dear'\norigin = '{}'\nprice = 100\nrebate = {rebate}",
            origin.url
        )
    };
    fs::write(site.dir().join("bad"), config(100)).unwrap();
    let (status, _, error) = run(site.dir(), "check-config --config bad").await;
    assert!(
        status == 2 && error.contains("bad:2: a rebate must be less than the price"),
        "{error}"
    );

    fs::write(site.dir().join("good"), config(99)).unwrap();
    let [node] = &site
        .nodes(&[
            "--disk=0",
            "--memory=1MiB",
            &format!("--config={}", site.dir().join("good").display()),
        ])
        .await;
    let sources = async |route: &str| {
        let mut sources = Vec::new();
        for n in 0..8 {
            let reply = node.get(Door::Http1, &format!("/{route}/{n}"), &[]).await;
            sources.push(reply.source().to_owned());
            reply.bytes().await.unwrap();
        }
        sources
    };
    for route in ["cheap", "cheap", "cheap", "cheap", "dear", "cheap", "cheap"] {
        sources(route).await;
    }
    assert_eq!(sources("dear").await, ["local"; 8]);
}
