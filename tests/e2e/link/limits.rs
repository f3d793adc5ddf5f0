//! `--link-rate` and `--background-hours`, and what operators see of the link.

use std::{
    process::Stdio,
    time::{Duration, Instant, UNIX_EPOCH},
};

use futures_util::future::join_all;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader};

use super::*;

async fn link_of(node: &Node) -> Value {
    serde_json::from_str(&node.admin("/api/v1/link", &[]).await.text().await).unwrap()
}

/// A busy machine can only make this slower, so the bound cannot fail by chance.
#[tokio::test]
async fn the_rate_holds_for_the_site_as_a_whole() {
    let origin = Origin::new(|_| Response::builder().sized(content(1, 250_000))).await;
    let site = Site::new(&origin);
    let nodes: [_; 3] = site.nodes(&["--link-rate=1600kbit", "--consistency=never"]).await;
    let began = Instant::now();
    let get = async |node: &Node| node.get(Door::Http1, "/a", &[]).await.bytes().await.unwrap();
    assert!(join_all(nodes.iter().map(get)).await.iter().all(|body| *body == content(1, 250_000)));
    // One node alone would take 1.3 s for its part, and the site takes 3.9 s.
    assert!(began.elapsed() > Duration::from_secs(2), "{:?}", began.elapsed());
}

#[tokio::test]
async fn a_hit_is_not_held_to_the_rate_which_a_reload_changes() {
    let origin = Origin::new(|_| fresh().sized(content(1, 4 * MIB))).await;
    let site = Site::new(&origin);
    let config = site.dir().join("config.toml");
    fs::write(&config, "").unwrap();
    let [node] = &site.nodes(&["--config", config.to_str().unwrap()]).await;
    node.get(Door::Http1, "/held", &[]).await.bytes().await.unwrap();
    fs::write(&config, "link-rate = '16kbit'").unwrap();
    eventually("the limit", async || link_of(node).await["limit_bits_per_second"] == 16_000).await;

    // At that rate, either would take more than half an hour.
    let miss = node.get(Door::Http1, "/missing", &[]).await;
    assert!(node.get(Door::Http1, "/held", &[]).await.bytes().await.unwrap().len() == 4 * MIB);
    assert!(link_of(node).await["downloads"][0]["received_bytes"].as_u64().unwrap() < MIB as u64);
    fs::write(&config, "").unwrap();
    assert!(miss.bytes().await.unwrap() == content(1, 4 * MIB));
}

#[tokio::test]
async fn warming_waits_for_its_hours_and_clients_do_not() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let config = site.dir().join("config.toml");
    // Time zones differ by quarters of an hour, so this minute is minutes away in each of them.
    let minute = (UNIX_EPOCH.elapsed().unwrap().as_secs() / 60 + 12) % 15;
    let hours = format!("03:{minute:02}-03:{:02}", minute + 1);
    fs::write(&config, format!("background-hours = '{hours}'")).unwrap();
    let [node] = &site.nodes(&["--config", config.to_str().unwrap()]).await;
    assert_eq!(link_of(node).await["waits_for_hours"], hours);

    let mut warm = tokio::process::Command::new(BINARY);
    warm.args(["warm", "--cloudlet", &node.process.addresses().grpc.to_string()]);
    warm.arg(format!("{}/warmed", origin.url));
    let mut warm =
        warm.stdout(Stdio::null()).stderr(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let mut notes = BufReader::new(warm.stderr.take().unwrap()).lines();
    assert!(notes.next_line().await.unwrap().unwrap().contains(&hours));
    for path in ["/a", "/b", "/c"] {
        assert_eq!(node.get(Door::Http1, path, &[]).await.text().await, path);
    }
    assert_eq!(origin.fetches(), 3);

    fs::write(&config, "background-hours = '00:00-24:00'").unwrap();
    assert!(warm.wait().await.unwrap().success());
    assert_eq!(origin.fetches(), 4);
}

#[tokio::test]
async fn the_status_and_the_metrics_show_what_is_crossing() {
    let gate = Gate::closed();
    let held = gate.clone();
    let origin = Origin::new(move |_| {
        let body = held.between(content(1, 100_000), Ok(content(2, 900_000)));
        tagged("\"1\"").header("content-length", 1_000_000).streaming(body)
    })
    .await;
    let site = Site::new(&origin);
    let [fetching, asked] = &site.nodes(&["--consistency=never", "--link-rate=1Gbit"]).await;
    let download = fetching.get(Door::Http1, "/film.mp4?token=secret", &[]).await;
    let has_arrived = async || link_of(asked).await["downloads"][0]["received_bytes"] == 100_000;
    eventually("the first piece", has_arrived).await;

    let status = format!("status --cloudlet {}", asked.process.addresses().grpc);
    let (_, text, _) = run(site.dir(), &status).await;
    assert!(text.contains("of at most 1000.0 Mbit/s, round trip "), "{text}");
    assert!(
        text.contains("Crossing now: requests 1, awaited downloads 1, background downloads 0"),
        "{text}"
    );
    assert!(text.contains("/film.mp4") && !text.contains("secret"), "{text}");
    let (_, json) = report(site.dir(), &format!("{status} --json")).await;
    assert_eq!(json["link"]["downloads"][0]["total_bytes"], 1_000_000);
    assert_eq!(fetching.metric("cloudlet_link_awaited_downloads").await, 1);
    assert!(fetching.metric("cloudlet_link_received_bytes_total").await > 100_000);

    gate.set_open(true);
    download.bytes().await.unwrap();
    eventually("an idle link", async || link_of(asked).await["requests"] == 0).await;
    assert_eq!(link_of(asked).await["downloads"], Value::Array(Vec::new()));
}
