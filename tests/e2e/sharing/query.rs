//! `ignore-query` and `keep-query`

use std::time::Duration;

use cloudlet_sdk::{Client, DeviceCache};

use super::*;

/// Answers with what it was asked for.
async fn repeating() -> Origin {
    Origin::new(|request| match (request.uri().path(), request.uri().query()) {
        ("/tidy", Some(_)) => fresh().status(301).header("location", "/tidy").sized(""),
        ("/picky", Some(_)) => fresh().status(404).sized(""),
        _ => fresh().sized(request.uri().to_string()),
    })
    .await
}

async fn text(node: &Node, path: &str) -> String {
    get_as(node, "", path, &[]).await.text().await
}

#[tokio::test]
async fn the_origin_gets_the_whole_query_and_the_site_one_copy() {
    for flag in ["--ignore-query=utm_*,id", "--keep-query=page"] {
        let origin = repeating().await;
        let site = Site::new(&origin);
        let nodes: [_; 3] = site.nodes(&[flag]).await;
        for (page, first) in nodes.iter().enumerate() {
            let asked = format!("/a?utm_source=x&page={page}");
            assert_eq!(text(first, &asked).await, asked);
            for (node, door) in nodes.iter().zip(DOORS) {
                let got = node
                    .get(door, &format!("/a?page={page}&id=0123456789abcdef0123456789"), &[])
                    .await;
                assert_eq!(got.text().await, asked);
            }
        }
        assert_eq!(origin.fetches(), 3);
        assert_eq!(
            nodes[0].send("PUT", "/a?page=0&utm_id=1", &[], "").await.text().await,
            "/a?page=0&utm_id=1"
        );
        assert_eq!(text(&nodes[1], "/a?page=0").await, "/a?page=0");
    }
}

#[tokio::test]
async fn a_reply_that_may_be_about_an_ignored_parameter_is_not_kept_for_others() {
    let origin = repeating().await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&["--ignore-query=utm_*"]).await;
    for (path, status) in [("/tidy", 301), ("/picky", 404)] {
        assert_eq!(get_as(node, "", &format!("{path}?utm_id=1"), &[]).await.status, status);
        assert_eq!(text(node, path).await, path);
    }
}

#[tokio::test]
async fn commands_and_devices_find_an_object_by_any_of_its_urls() {
    let origin = repeating().await;
    let site = Site::new(&origin);
    let [a, b] = &site.nodes(&["--ignore-query=utm_*"]).await;
    let warm = format!("warm {}/a?utm_id=1 --copies 2", origin.url);
    assert_eq!(a.command(&site, &warm).await.0, 0);
    assert!(b.command(&site, "explain /a?utm_id=2").await.1.starts_with("Stored and fresh on"));

    let phone = Client::builder().cloudlet(b.process.addresses().grpc.to_string());
    let phone =
        phone.device_cache(DeviceCache::new(MIB as u64).recheck(Duration::ZERO)).build().unwrap();
    let on_phone = async || {
        phone.get(format!("{}/a?utm_id=3", origin.url)).await.unwrap().bytes().await.unwrap()
    };
    assert_eq!(on_phone().await, "/a?utm_id=1");
    for (n, purge) in
        ["purge /a?utm_id=4", "purge /a", "purge --prefix /a?utm_id=5", ""].into_iter().enumerate()
    {
        match purge {
            "" => _ = a.send("DELETE", "/a?utm_id=6", &[], "").await,
            _ => assert_eq!(a.command(&site, purge).await.0, 0),
        }
        let asked = format!("/a?utm_n={n}");
        assert_eq!(text(b, &asked).await, asked, "{purge}");
        assert_eq!(on_phone().await, asked, "{purge}");
    }
}

#[tokio::test]
async fn leaving_out_a_signature_gets_a_warning_unless_access_is_checked() {
    let origin = repeating().await;
    let site = Site::new(&origin);
    let warning = "Without check-access, anyone gets the stored copy with no signature";
    for (flags, warns) in [("X-Amz-*", true), ("X-Amz-* --check-access", false), ("utm_*", false)] {
        let line = format!("check-config --origin {} --ignore-query {flags}", origin.url);
        let (status, _, error) = run(site.dir(), &line).await;
        assert_eq!((status, error.contains(warning)), (0, warns), "{flags}: {error}");
    }
    let [node] = &site.nodes(&["--keep-query=page"]).await;
    for _ in 0..2 {
        text(node, "/a?api_key=secret-value").await;
    }
    let log = site.log("a");
    assert!(
        log.matches(warning).count() == 1
            && log.contains("api_key")
            && !log.contains("secret-value"),
        "{log}"
    );
}
