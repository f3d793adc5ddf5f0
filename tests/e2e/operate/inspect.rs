//! `cloudlet status`, `cloudlet explain`, and the admin API behind the dashboard.

use super::*;

async fn command(node: &Node, args: &[&str]) -> String {
    let at = format!("--cloudlet={}", node.process.addresses().grpc);
    let (code, out, error) = run(&std::env::temp_dir(), &[args, &[&at]].concat().join(" ")).await;
    assert_eq!(code, 0, "{error}");
    out
}

#[tokio::test]
async fn the_status_adds_up_the_site_and_names_a_member_that_is_silent() {
    let (origin, _) = versioned(|head, body| head.sized(body)).await;
    let site = Site::new(&origin);
    let [a, b] = &site.nodes(&[]).await;
    for (node, path) in [(a, "/5000/hot"), (b, "/5000/hot"), (b, "/5000/hot"), (a, "/10/cold")] {
        node.get(Door::Grpc, path, &[]).await.bytes().await.unwrap();
    }
    assert_eq!(a.get(Door::Http1, "/../a", &[]).await.status, 400);

    let has_settled = async || {
        let site = json(a, "/api/v1/site").await;
        site["last_minute"]["error"] == 1
            && site["members"][1]["report"]["duplicate_bytes"].as_u64() > Some(5000)
    };
    eventually("the history and the digests have it", has_settled).await;
    let status: Value = serde_json::from_str(&command(b, &["status", "--json"]).await).unwrap();
    let count = |source: &str| status["total"][source].as_u64().unwrap();
    assert_eq!((count("origin"), count("local") + count("peer"), count("error")), (2, 2, 1));
    assert_eq!(count("origin_bytes"), 5010);
    assert_eq!(status["hot"][0]["url"], format!("{}/5000/hot", origin.url));
    assert_eq!(status["hot"][0]["recent_requests"], 3);
    assert!(command(b, &["status"]).await.starts_with("2 of 2 nodes alive, as b sees it"));

    b.signal(Signal::STOP);
    let status = json(a, "/api/v1/site").await;
    assert!(status["members"][0]["report"].is_object() && status["members"][1]["report"].is_null());
}

#[tokio::test]
async fn explain_says_where_a_url_is_stored_or_why_not_and_fetches_nothing() {
    let origin = Origin::new(|request| {
        let bare = http::Response::builder();
        match request.uri().path() {
            "/no-store" => bare.header("cache-control", "no-store"),
            "/private" => bare.header("cache-control", "private"),
            "/cookie" => fresh().header("set-cookie", "a=1"),
            "/star" => fresh().header("vary", "*"),
            "/broken" => bare.status(500),
            "/bare" => bare,
            "/large" => return fresh().sized(content(0, 3 * MIB)),
            _ => fresh().header("vary", "accept").header("cache-tag", "drinks"),
        }
        .sized("x")
    })
    .await;
    let site = Site::new(&origin);
    let [a, b] = &site.nodes(&["--disk=0", "--memory=1MiB"]).await;
    let summary = async |path: &str| {
        json(b, &format!("/api/v1/explain?url={path}")).await["summary"].to_string()
    };

    for (path, why) in [
        ("/no-store", "Cache-Control: no-store"),
        ("/private", "Cache-Control: private"),
        ("/cookie", "Set-Cookie"),
        ("/star", "Vary: *"),
        ("/broken", "its status"),
        ("/bare", "neither a lifetime"),
        ("/signed-in", "Authorization"),
        ("/large", "Not stored"),
    ] {
        assert!(summary(path).await.contains("no node remembers"));
        let credentials = [("authorization", "a")];
        a.get(Door::Http1, path, &credentials[..usize::from(path == "/signed-in")])
            .await
            .bytes()
            .await
            .unwrap();
        eventually(path, async || !summary(path).await.contains("no node remembers")).await;
        assert!(summary(path).await.contains(why), "{}", summary(path).await);
    }

    a.get(Door::Http1, "/menu", &[]).await.text().await;
    all_committed([a, b]).await;
    let fetches = origin.fetches();
    let url = format!("{}/menu", origin.url);
    let shown = command(b, &["explain", &url]).await;
    for fact in [
        "Stored and fresh on ",
        "home ",
        "on a ",
        "status 200, 1 B, age ",
        "TTL ",
        "varies on accept, tags drinks",
    ] {
        assert!(shown.contains(fact), "{shown}");
    }
    assert!(
        command(b, &["explain", "/menu", "-H", "accept:a/b"]).await.contains("another variant")
    );
    a.purge(r#"{"tag": "drinks"}"#).await;
    assert!(summary("/menu").await.contains("has since been purged"));
    assert_eq!(origin.fetches(), fetches);
    assert_eq!(b.admin("/api/v1/explain?url=http://other.example/", &[]).await.status, 400);
}
