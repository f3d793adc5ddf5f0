//! What `status` says of the downloads that were not shared, and of those that were.

use serde_json::json;

use super::*;

#[tokio::test]
async fn the_costliest_prefixes_come_first_each_with_the_setting_that_would_help() {
    let origin = Origin::new(|request| {
        let head = Response::builder().header("etag", "\"1\"");
        match request.uri().path().split('/').nth(1).unwrap() {
            "v2" => head.sized(content(0, 4000)),
            "bucket" => head.sized(content(0, 3000)),
            "news" => head.header("cache-control", "max-age=60").sized(content(0, 2000)),
            "agents" => {
                fresh().header("etag", "\"1\"").header("vary", "user-agent").sized(content(0, 500))
            }
            "live" => head.header("cache-control", "no-store").sized(content(0, 100)),
            "away" => {
                head.status(302).header("location", "https://store.example/x?sig=secret").sized("")
            }
            _ => fresh().sized(content(0, 9000)),
        }
    })
    .await;
    let site = Site::new(&origin);
    let nodes: [_; 2] = site.nodes(&[]).await;
    for n in 0..6 {
        let node = &nodes[n % 2];
        get_as(node, "ann", &format!("/v2/app/blobs/{n}"), &[]).await.bytes().await.unwrap();
        for path in [
            format!("/bucket/a?X-Amz-Signature=secret{n}&X-Amz-Date=1&Expires=2&id=3"),
            format!("/news/a?id=1&utm_id={n}"),
        ] {
            get_as(node, "", &path, &[]).await.bytes().await.unwrap();
        }
        get_as(node, "", "/agents/a", &[("user-agent", &n.to_string())])
            .await
            .bytes()
            .await
            .unwrap();
        for path in ["/live/a", "/away/a", "/public/a"] {
            get_as(node, "", path, &[]).await.bytes().await.unwrap();
        }
    }
    let status = nodes[0].command(&site, "status --json").await.1;
    let link = &serde_json::from_str::<serde_json::Value>(&status).unwrap()["link"];
    let rows = link["unshared"].as_array().unwrap();
    let found: Vec<_> = rows.iter().map(|row| json!([row["prefix"], row["setting"]])).collect();
    let expected = [
        ("/v2/app/", "check-access"),
        ("/bucket/", r#"check-access, ignore-query = ["Expires", "X-Amz-*"]"#),
        ("/news/", r#"ignore-query = ["utm_id"]"#),
        ("/agents/", r#"remove-request-header = ["user-agent"]"#),
        ("/live/", ""),
        ("/away/", r#"follow-redirects = ["store.example"]"#),
    ];
    assert_eq!(
        found,
        expected.map(|(prefix, setting)| json!([format!("{}{prefix}", origin.url), setting]))
    );
    assert_eq!([&rows[0]["bytes"], &rows[0]["requests"]], [24_000, 6]);
    assert!(!link.to_string().contains("secret"));
    let text = nodes[1].command(&site, "status").await.1;
    assert!(
        text.lines()
            .any(|it| it.contains("the request has Authorization") && it.ends_with("check-access")),
        "{text}"
    );
}

#[tokio::test]
async fn savings_are_told_apart_by_their_cause() {
    let vault = Vault::new("private").await;
    let site = Site::new(&vault.origin);
    let nodes: [_; 3] = site.nodes(&["--check-access"]).await;
    for (node, user) in nodes.iter().zip(["ann", "bob", "cy"]) {
        vault.download(node, user, "/file").await;
    }
    let text = nodes[0].command(&site, "status").await.1;
    assert!(text.contains("Saved by: hits 0 B, checked access 4.0 MiB, differences 0 B"), "{text}");

    let warm = "warm /other --copies 3 -H Authorization:ann";
    assert!(nodes[0].command(&site, warm).await.1.contains("3 copies"));
    let text = nodes[0].command(&site, "status").await.1;
    assert!(text.contains("checked access 4.0 MiB"), "no client was sent anything: {text}");
    let text = nodes[0].command(&site, "explain /other").await.1;
    assert!(
        text.contains("access is checked for each request") && !text.contains("grant"),
        "{text}"
    );
}
