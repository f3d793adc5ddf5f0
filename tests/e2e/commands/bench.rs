//! `cloudlet bench`, against sites and against other servers.

use std::{fs, path::Path};

use crate::harness::*;

#[tokio::test]
async fn a_trace_through_four_nodes_fetches_each_object_once() {
    let dir = tempfile::tempdir().unwrap();
    let size = |key: usize| if key == 7 { 2 * MIB + 1 } else { key * 100 };
    let rows: String = (0..600)
        .map(|row| format!("{row},{},{},{}\n", row * 7, row / 3 % 50, size(row / 3 % 50)))
        .collect();
    fs::write(dir.path().join("trace.csv"), format!("time,client,key,size\n{rows}")).unwrap();
    for how in ["--door grpc", "--door http --rate 1000"] {
        let line = format!(
            "bench --trace trace.csv --nodes 4 --delay 5ms --json {how} -- --peer-timeout 10s"
        );
        let (status, report) = report(dir.path(), &line).await;
        assert_eq!(
            (status, &report["correct"], &report["origin_fetches"]),
            (0, &600.into(), &50.into())
        );
        assert_eq!(report["origin_bytes"], (0..50).map(size).sum::<usize>());
    }
}

#[tokio::test]
async fn bench_fails_a_cache_that_gives_wrong_bodies() {
    let counter = std::sync::Mutex::new(0u8..);
    let liar =
        Origin::new(move |_| fresh().sized(content(counter.lock().unwrap().next().unwrap(), 10)))
            .await;
    let bench = format!("bench --http {} --objects 1 --requests 5 --size 10 --json", liar.url);
    for (origin, correct) in
        [("--origin-listen 127.0.0.1:0", 0), ("--url http://shop.test/{key}", 1)]
    {
        let (status, report) = report(Path::new("."), &format!("{bench} {origin}")).await;
        assert_eq!((status, &report["correct"]), (1, &correct.into()));
        assert!(report["first_failure"].as_str().unwrap().ends_with("wrong body"));
    }
}

#[tokio::test]
async fn an_open_loop_keeps_sending_while_no_reply_comes() {
    let gate = Gate::closed();
    let held = gate.clone();
    let stalled =
        Origin::new(move |_| fresh().streaming(held.between("a".into(), Ok("b".into())))).await;
    let line = format!(
        "bench --http {} --url http://shop.test/{{key}} --requests 100 --rate 500 --json",
        stalled.url
    );
    let release = async {
        eventually("all are sent", async || stalled.fetches() == 100).await;
        gate.set_open(true);
    };
    let ((_, report), ()) = tokio::join!(report(Path::new("."), &line), release);
    assert_eq!(report["correct"], 100);
    assert!(report["max_ms"].as_f64().unwrap() >= 198.0, "the first waited until the last was due");
}

#[tokio::test]
async fn a_list_of_paces_gives_a_page_and_a_broken_bound_fails_the_command() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("<b>.csv"), "key,size\na,10\nb,10\na,10\na,10\n").unwrap();
    let line = "bench --trace <b>.csv --nodes 1 --delay 0s --html page.html --require hit>=0.6";
    let (status, stdout, stderr) = run(dir.path(), &format!("{line} --rate 100,200 --json")).await;
    let runs = &serde_json::from_str::<serde_json::Value>(&stdout).unwrap()["runs"];
    assert_eq!((&runs[1]["pace"], &runs[1]["origin_fetches"]), (&"200 a second".into(), &2.into()));
    assert!(status == 1 && stderr.contains("hit must be >= 0.6, and at 100 a second it is 0.5"));
    let page = fs::read_to_string(dir.path().join("page.html")).unwrap();
    assert_eq!((page.matches("<svg").count(), page.matches("class=problem").count()), (2, 2));
    assert!(page.contains("&lt;b&gt;.csv") && !page.contains("<b>.csv"));
    assert!(!["<script", "src=", "href=", "url("].iter().any(|outside| page.contains(outside)));

    assert_eq!(run(dir.path(), &format!("{line} --warm")).await.0, 0);
    assert!(fs::read_to_string(dir.path().join("page.html")).unwrap().contains("local 100.0%"));
}
