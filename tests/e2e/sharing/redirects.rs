//! `follow-redirects`

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::*;

fn redirect(location: &str) -> http::response::Builder {
    Response::builder().status(307).header("location", location)
}

fn follows(origin: &Origin) -> String {
    format!("--follow-redirects={}", origin.url.strip_prefix("http://").unwrap())
}

/// Sends ann, bob and cy to the same path at `store`, with a new signature each time.
async fn registry(store: &Origin) -> Origin {
    let (store, serial) = (store.url.clone(), AtomicUsize::new(0));
    Origin::new(move |request| match header(&request, "authorization") {
        "ann" | "bob" | "cy" => {
            let location = format!(
                "{store}{}?sig=ann&n={}",
                request.uri().path(),
                serial.fetch_add(1, SeqCst)
            );
            redirect(&location)
                .header("cache-control", "no-store")
                .header("x-registry", "1")
                .sized("")
        }
        _ => Response::builder().status(401).sized(""),
    })
    .await
}

#[tokio::test]
async fn three_users_share_a_body_behind_a_redirect_only_with_checked_access() {
    for (checks, downloads) in [("true", 1), ("false", 3)] {
        let store = Vault::new("public, max-age=600").await;
        let registry = registry(&store.origin).await;
        let site = Site::new(&registry);
        let flags = [
            &follows(&store.origin),
            &format!("--check-access={checks}"),
            "--set-request-header=X-Key: ours",
            "--preserve-host",
        ];
        let nodes: [_; 3] = site.nodes(&flags).await;
        for (node, user) in nodes.iter().zip(["ann", "bob", "cy"]) {
            let got = get_as(node, user, "/blob", &[("cookie", "mine"), ("x-tenant", "1")]).await;
            assert_eq!([got.header("x-registry"), got.header("set-cookie")], ["1", ""]);
            assert!(body_of(got).await == content(0, 2 * MIB));
            let told = store.origin.last_headers();
            assert!(store.origin.url.ends_with(told["host"].to_str().unwrap()));
            assert!(
                !["authorization", "cookie", "x-tenant", "x-key"]
                    .iter()
                    .any(|it| told.contains_key(*it))
            );
            for refused in ["", "mallory"] {
                assert_eq!(get_as(node, refused, "/blob", &[]).await.status, 401);
            }
        }
        assert_eq!(store.take_sent(), downloads * 2 * MIB);
    }
}

#[tokio::test]
async fn one_tag_at_two_places_is_two_bodies() {
    let origin = Origin::new(|request| {
        let (head, user) =
            (Response::builder().header("etag", "\"1\""), header(&request, "authorization"));
        match (request.uri().path(), header(&request, "if-none-match")) {
            ("/by-path", _) => redirect(&format!("files/{user}?sig=1")).sized(""),
            ("/by-query", _) => redirect(&format!("files?sig=1&id={user}")).sized(""),
            ("/by-token", _) => redirect(&format!("files?token={user}")).sized(""),
            ("/for-some", _) if user != "ann" => redirect(&format!("files/{user}?sig=1")).sized(""),
            (_, "\"1\"") => head.status(304).sized(""),
            _ => head.sized(format!("{}{user}", request.uri())),
        }
    })
    .await;
    let site = Site::new(&origin);
    let nodes: [_; 2] = site.nodes(&[&follows(&origin), "--check-access"]).await;
    let paths = ["/by-path", "/by-query", "/by-token", "/for-some"];
    for (node, path) in nodes.iter().flat_map(|node| paths.map(|path| (node, path))) {
        for user in ["ann", "bob", "ann"] {
            let body = get_as(node, user, path, &[]).await.text().await;
            assert!(body.contains(user), "{user} has got {body}");
        }
    }
}

#[tokio::test]
async fn a_tag_that_is_a_hash_holds_wherever_the_signature_is() {
    const TAG: &str = "\"9e107d9d372bb6826bd81d3542a419d6\"";
    let serial = AtomicUsize::new(0);
    let origin = Origin::new(move |request| {
        match (request.uri().path(), header(&request, "if-none-match")) {
            ("/blob", _) => {
                redirect(&format!("/{}/blob?sig=1", serial.fetch_add(1, SeqCst))).sized("")
            }
            (_, TAG) => Response::builder().status(304).sized(""),
            _ => Response::builder().header("etag", TAG).sized(content(0, 1000)),
        }
    })
    .await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[&follows(&origin), "--check-access"]).await;
    for user in ["ann", "bob"] {
        assert!(body_of(get_as(node, user, "/blob", &[]).await).await == content(0, 1000));
    }
    assert_eq!(node.metric("cloudlet_origin_bytes_total").await, 1000);
}

#[tokio::test]
async fn a_login_at_the_origin_outlasts_its_redirects_to_itself() {
    let origin = Origin::new(|request| match (request.uri().path(), header(&request, "cookie")) {
        ("/login", _) => fresh().header("etag", "\"1\"").sized("please log in"),
        (_, "") => redirect("/login").sized(""),
        ("/latest", _) => redirect("/page").sized(""),
        _ => Response::builder().sized("welcome"),
    })
    .await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[&follows(&origin)]).await;
    assert_eq!(get_as(node, "", "/page", &[]).await.text().await, "please log in");
    node.committed().await;
    let ann = [("cookie", "ann")];
    assert_eq!(get_as(node, "", "/page", &ann).await.text().await, "welcome");
    assert_eq!(get_as(node, "", "/latest", &ann).await.header("location"), "/page");
}

#[tokio::test]
async fn only_listed_hosts_are_followed_and_a_loop_ends_in_an_error() {
    let unlisted = echo().await;
    let elsewhere = unlisted.url.clone();
    let store = Origin::new(move |request| match request.uri().path() {
        "/loop" => redirect("/loop").sized(""),
        "/away" => redirect(&elsewhere).sized(""),
        _ => fresh().header("etag", "\"1\"").sized("body"),
    })
    .await;
    let at_store = store.url.clone();
    let origin = Origin::new(move |request| {
        let lifetime = match request.uri().path() {
            "/latest" => "max-age=0",
            "/unsaid" => "",
            _ => "max-age=600",
        };
        redirect(&format!("{at_store}{}", request.uri()))
            .header("cache-control", lifetime)
            .sized("")
    })
    .await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[&follows(&store), "--ttl=5s"]).await;

    let looped = get_as(node, "", "/loop", &[]).await;
    assert_eq!((looped.status, store.fetches()), (502, 5));
    assert!(looped.text().await.contains("more than 5 redirects"));
    let away = get_as(node, "", "/away", &[]).await;
    assert_eq!(
        (away.status, away.header("location"), unlisted.fetches()),
        (307, &*format!("{}/", unlisted.url), 0)
    );
    assert_eq!(get_as(node, "", "/unsaid", &[]).await.header("cache-control"), "max-age=5");
    assert_eq!(node.send("POST", "/file", &[], "").await.status, 307);
    for (path, second) in [("/file", "local: body"), ("/latest", "origin: body")] {
        assert_eq!(get_as(node, "", path, &[]).await.summary().await, "origin: body");
        node.committed().await;
        assert_eq!(get_as(node, "", path, &[]).await.summary().await, second);
    }
}
