//! The log and the access log.

use std::time::Instant;

use super::*;

#[tokio::test]
async fn the_simulator_reads_the_access_log_and_no_log_has_a_secret() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let path = site.dir().join("access");
    let rotated = site.dir().join("access.1");
    let flags =
        [&format!("--access-log={}", path.display()), "--log-format=json", "--log-level=trace"];
    let [mut node] = site.nodes(&flags).await;

    let began = Instant::now();
    node.get(Door::Http1, "/\"first\"", &[]).await.text().await;
    eventually("it is logged", async || fs::read_to_string(&path).unwrap().ends_with('\n')).await;
    fs::rename(&path, &rotated).unwrap();
    let first = fs::read_to_string(&rotated).unwrap();
    let expected = format!(r#" +0000] "GET {}/\"first\" HTTP/1.1" 200 8 origin "#, origin.url);
    assert!(first.starts_with("127.0.0.1 - - [") && first.contains(&expected), "{first}");
    let seconds: f64 = first.split_once(&expected).unwrap().1.trim_end().parse().unwrap();
    assert!(0.0 < seconds && seconds <= began.elapsed().as_secs_f64(), "{first}");

    for door in DOORS {
        for target in ["/a?token=sesame-1", "/a?token=sesame-2"] {
            node.get(door, target, &[("cookie", "id=sesame")]).await.text().await;
        }
    }
    node.get(Door::Grpc, "/b", &[("authorization", "Bearer sesame")]).await.text().await;
    let mut unrouted = node.request("", &[]);
    unrouted.url = "http://user:sesame@other.example/\n".into();
    assert!(node.grpc_get(unrouted).await.is_err());
    node.end(Signal::TERM).await;

    let access = fs::read_to_string(&path).unwrap();
    let log = site.log("a");
    assert_eq!(access.lines().count(), 8, "{access}");
    assert!(!access.contains("sesame") && !log.contains("sesame"), "{access}{log}");
    let events: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(events.iter().any(|event| event["message"] == "ready" && event["level"] == "INFO"));

    let simulate = "simulate --trace access --nodes 1 --capacity 1MiB --rebate-ratio 0.1 --json";
    let (_, report) = report(site.dir(), simulate).await;
    assert!((report["local_hit"].as_f64().unwrap() - 4.0 / 7.0).abs() < 1e-3, "{report}");
}
