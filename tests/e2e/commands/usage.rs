//! The commands, as a user types them.

use std::{fs, path::Path};

use crate::harness::*;

#[tokio::test]
async fn a_mistake_gets_one_line_that_names_the_place_and_the_cause() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    fs::write(site.dir().join("bad.toml"), "\ndisk = 'lots'").unwrap();
    fs::write(site.dir().join("bad.csv"), "key,size\n1,1\n2,x\n").unwrap();
    let port_in_use = format!("serve --data-dir free --listen {}", node.process.addresses().http);
    for (line, status, words) in [
        ("serve --memroy 1g", 2, ["--memroy", "'--memory'"]),
        ("serve --memory lots", 2, ["--memory", "expected a size"]),
        ("CLOUDLET_THREADS=0 serve", 2, ["CLOUDLET_THREADS", "from 1 to 1024"]),
        ("serve --origin example.com", 2, ["--origin", "http or https URL"]),
        ("serve --config bad.toml", 2, ["bad.toml:2", "expected a size"]),
        ("serve --cluster-key-file none", 2, ["none", "No such file"]),
        ("serve --data-dir a", 1, ["data folder a", "locked by another node"]),
        (&port_in_use, 1, ["--listen", "in use"]),
        ("get nowhere", 2, ["nowhere", "invalid URL"]),
        ("bench --nodes 1 --trace bad.csv", 1, ["bad.csv:3", "\"x\""]),
        ("bench --nodes 1 --zipf=-1", 2, ["--zipf", "exponent"]),
        ("bench --nodes 1 --require p98<1", 2, ["--require", "p99_ms"]),
        ("bench --nodes 1 --html no/page.html", 2, ["--html", "no folder"]),
        ("bench --nodes 1 -- --disk x", 1, ["node-1", "expected a size"]),
        (
            "simulate --trace bad.csv --nodes 2 --capacity 9 --rebate-ratio 0",
            1,
            ["bad.csv:3", "\"x\""],
        ),
        (
            "simulate --trace bad.csv --nodes 2 --capacity 9 --rebate-ratio 2",
            2,
            ["--rebate-ratio", "0 to 1"],
        ),
        (
            "simulate --trace bad.csv --nodes 3 --capacity 1,2 --rebate-ratio 0",
            2,
            ["--capacity", "3 nodes"],
        ),
        ("warm --file bad.csv", 2, ["bad.csv:1", "not an http"]),
        ("bench --http 127.0.0.1:1", 2, ["--origin-listen", "--url"]),
    ] {
        let (code, stdout, stderr) = run(site.dir(), line).await;
        assert_eq!((code, &*stdout, stderr.lines().count()), (status, "", 1), "{line}: {stderr}");
        assert!(words.iter().all(|word| stderr.contains(word)), "{line}: {stderr}");
    }
}

#[tokio::test]
async fn a_flag_beats_its_variable_which_beats_the_file() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("c.toml"), "admin-listen = '0.0.0.0:1'").unwrap();
    for (line, port) in [
        ("check-config --config c.toml", ":1 "),
        ("CLOUDLET_ADMIN_LISTEN=0.0.0.0:2 CLOUDLET_CONFIG=c.toml check-config", ":2 "),
        (
            "CLOUDLET_ADMIN_LISTEN=0.0.0.0:2 check-config --config c.toml --admin-listen 0.0.0.0:3",
            ":3 ",
        ),
    ] {
        assert!(run(dir.path(), line).await.2.contains(port), "{line}");
    }
}

#[tokio::test]
async fn get_writes_the_body_and_nothing_on_a_failure() {
    let origin =
        Origin::new(|request| fresh().status(&request.uri().path()[1..]).sized("body")).await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    let get =
        |rest| format!("get --cloudlet {} {}/{rest}", node.process.addresses().grpc, origin.url);
    let (status, stdout, stderr) = run(site.dir(), &get("200")).await;
    assert_eq!((status, &*stdout), (0, "body"));
    assert!(stderr.contains("source: "));

    assert_eq!(run(site.dir(), &get("200 -o good")).await.0, 0);
    assert_eq!(run(site.dir(), &get("404 -o bad")).await.0, 1);
    assert_eq!(fs::read_to_string(site.dir().join("good")).unwrap(), "body");
    assert!(!site.dir().join("bad").exists());
}

#[tokio::test]
async fn the_demo_shows_each_way_using_less_backhaul_than_the_last() {
    let (status, demo) = report(Path::new("."), "demo --json").await;
    let [direct, separate, site] = ["direct", "separate", "cooperative"]
        .map(|way| demo[way]["origin_bytes"].as_u64().unwrap());
    assert!(status == 0 && direct > separate && separate > site, "{demo}");
    assert!(demo["link"].as_str().unwrap().starts_with("simulated"));
}
