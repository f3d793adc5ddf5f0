//! `check-access`

use futures_util::future::join_all;

use super::*;

const USERS: [&str; 3] = ["ann", "bob", "cy"];

async fn checked<const N: usize>(vault: &Vault, more: &[&str]) -> ([Node; N], Site) {
    let site = Site::new(&vault.origin);
    (site.nodes(&[&["--check-access"], more].concat()).await, site)
}

#[tokio::test]
async fn one_body_serves_all_whom_the_origin_lets_in_under_their_own_headers() {
    let vault = Vault::new("private").await;
    let (nodes, _site) = checked::<3>(&vault, &[]).await;
    for ((node, user), door) in nodes.iter().zip(USERS).zip(DOORS) {
        let got = node.get(door, "/file", &[("authorization", user)]).await;
        let of_first = |text| if user == "ann" { text } else { "" };
        let names = ["x-user", "content-type", "set-cookie", "x-first", "surrogate-key"];
        let expected = [
            user,
            "application/x-secret",
            of_first("session=ann"),
            of_first("ann"),
            of_first("all ann"),
        ];
        assert_eq!(names.map(|name| got.header(name)), expected);
        assert!(body_of(got).await == content(0, 2 * MIB));
    }
    assert_eq!((vault.take_sent(), vault.origin.fetches()), (2 * MIB, 3));

    vault.state().users.remove("bob");
    for node in &nodes {
        for (user, status) in [("bob", 403), ("", 401)] {
            let got = get_as(node, user, "/file", &[]).await;
            assert_eq!((got.status, &*got.text().await), (status, "no"));
        }
        vault.download(node, "cy", "/file").await;
    }
    assert_eq!(vault.take_sent(), 0, "a refusal costs the others nothing");
}

#[tokio::test]
async fn three_signatures_of_one_url_share_a_body() {
    let vault = Vault::new("public, max-age=600").await;
    let (nodes, site) = checked::<3>(&vault, &["--ignore-query=sig"]).await;
    for (node, user) in nodes.iter().zip(USERS) {
        let got = get_as(node, "", &format!("/file?sig={user}"), &[]).await;
        assert!(body_of(got).await == content(0, 2 * MIB));
        assert_eq!(get_as(node, "", "/file?sig=wrong", &[]).await.status, 403);
        assert_eq!(get_as(node, "", "/file", &[]).await.status, 401);
    }
    assert_eq!(vault.take_sent(), 2 * MIB);
    assert!(!site.log("a").contains("looks like a signature"));
}

#[tokio::test]
async fn the_nodes_own_addresses_share_a_body_and_other_hosts_do_not() {
    for (flag, told) in [("--preserve-host", "host"), ("--forwarded", "x-forwarded-host")] {
        let origin = Origin::new(move |request| {
            let host = header(&request, told).to_owned();
            let head = Response::builder().header("etag", "\"1\"").header("x-told", &host);
            match header(&request, "if-none-match") {
                "" => head.sized(host),
                _ => head.status(304).sized(""),
            }
        })
        .await;
        let site = Site::new(&origin);
        let nodes: [_; 3] = site.nodes(&["--check-access", flag]).await;
        let address = |node: &Node| node.process.addresses().http.to_string();
        for node in &nodes {
            for host in ["a.example", "b.example", "192.0.2.1"] {
                let got = get_as(node, "ann", "/file", &[("host", host)]).await;
                assert_eq!(got.text().await, host);
            }
            let got = get_as(node, "ann", "/file", &[]).await;
            assert_eq!(got.header("x-told"), address(node));
            assert_eq!(got.text().await, address(&nodes[0]));
        }
    }
}

#[tokio::test]
async fn a_body_without_a_coding_serves_whatever_codings_a_client_takes() {
    let origin = Origin::new(|request| {
        let head = Response::builder().header("etag", "\"1\"").header("vary", "accept-encoding");
        match (header(&request, "if-none-match"), header(&request, "accept-encoding")) {
            ("", "gzip") if request.uri() == "/coded" => {
                head.header("content-encoding", "gzip").sized("gzip")
            }
            ("", coding) => head.sized(coding.to_owned()),
            _ => head.status(304).sized(""),
        }
    })
    .await;
    let site = Site::new(&origin);
    let nodes: [_; 2] = site.nodes(&["--check-access"]).await;
    for (path, bodies) in [("/plain", ["gzip", "gzip"]), ("/coded", ["gzip", "identity"])] {
        for ((node, coding), body) in nodes.iter().zip(["gzip", "identity"]).zip(bodies) {
            let got = get_as(node, "ann", path, &[("accept-encoding", coding)]).await;
            assert_eq!(got.text().await, body, "{path}");
        }
    }
}

#[tokio::test]
async fn users_own_files_are_not_told_apart_by_a_tag_that_is_a_date() {
    let origin = Origin::new(|request| {
        let head = Response::builder()
            .header("etag", "\"3b9aca00-3\"")
            .header("last-modified", "Sun, 09 Sep 2001 01:46:40 GMT")
            .header("vary", "Authorization");
        match header(&request, "if-none-match") {
            "" => head.sized(header(&request, "authorization").to_owned()),
            _ => head.status(304).sized(""),
        }
    })
    .await;
    let site = Site::new(&origin);
    let nodes: [_; 2] = site.nodes(&["--check-access"]).await;
    for (node, user) in nodes.iter().flat_map(|node| [(node, "ann"), (node, "bob")]) {
        assert_eq!(get_as(node, user, "/mine", &[]).await.text().await, user);
    }
    let told = nodes[0].command(&site, "explain /mine").await.1;
    assert!(told.contains("its ETag is made of a date"), "{told}");
}

#[tokio::test]
async fn a_files_name_reaches_another_user_only_if_the_url_has_it() {
    const NAMED: &str = "attachment; filename=\"a b.pdf\"";
    let origin = Origin::new(|request| match header(&request, "if-none-match") {
        "" => Response::builder()
            .header("etag", "\"1\"")
            .header("content-disposition", NAMED)
            .sized("pdf"),
        _ => Response::builder().status(304).sized(""),
    })
    .await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&["--check-access"]).await;
    for (path, second) in
        [("/a", "attachment"), ("/a?as=attachment%3B+filename%3D%22a%20b.pdf%22", NAMED)]
    {
        for (user, expected) in [("ann", NAMED), ("bob", second)] {
            assert_eq!(get_as(node, user, path, &[]).await.header("content-disposition"), expected);
        }
    }
}

#[tokio::test]
async fn a_crowd_with_strangers_in_it_causes_one_download_of_each_version() {
    let vault = Vault::new("private").await;
    vault.state().takes_lists = false;
    let (nodes, _site) = checked::<3>(&vault, &[]).await;
    for version in 0..3 {
        vault.state().version = version;
        let strangers = (0..6).map(async |n| {
            assert_eq!(
                get_as(&nodes[n % 3], &format!("mallory{n}"), "/file", &[]).await.status,
                403
            );
        });
        let users = (0..9).map(|n| vault.download(&nodes[n % 3], USERS[n / 3], "/file"));
        tokio::join!(join_all(strangers), join_all(users));
        assert_eq!(vault.take_sent(), 2 * MIB, "version {version}");
    }
}

#[tokio::test]
async fn ranges_cross_once_whether_or_not_a_signature_covers_them() {
    let vault = Vault::new("private").await;
    let (nodes, _site) = checked::<3>(&vault, &[]).await;
    let whole = content(0, 2 * MIB);
    let parts = [
        ("bytes=0-99999", 0..100_000),
        ("bytes=100000-", 100_000..2 * MIB),
        ("bytes=-10", 2 * MIB - 10..2 * MIB),
    ];
    for (node, user) in nodes.iter().zip(USERS) {
        for (range, span) in parts.clone() {
            let signed = format!("{user} range {range}");
            let got =
                get_as(node, &signed, "/file", &[("range", range), ("if-match", "\"0\"")]).await;
            assert_eq!(got.status, 206);
            assert!(body_of(got).await == whole[span]);
        }
        vault.download(node, user, "/file").await;
        let stale = get_as(node, user, "/file", &[("if-match", "\"7\"")]).await;
        let known = get_as(node, user, "/file", &[("if-none-match", "\"0\"")]).await;
        let beyond = get_as(node, user, "/file", &[("range", "bytes=9999999-")]).await;
        assert_eq!([stale.status, known.status, beyond.status], [412, 304, 416]);
    }
    assert_eq!(vault.take_sent(), 2 * MIB);

    body_of(get_as(&nodes[0], "ann", "/other", &[("range", "bytes=0-1048575")]).await).await;
    all_committed(&nodes).await;
    vault.download(&nodes[1], "bob", "/other").await;
    assert_eq!(vault.take_sent(), 2 * MIB, "only the rest is fetched");
}

#[tokio::test]
async fn users_with_bodies_of_their_own_each_get_theirs() {
    let vault = Vault::new("private").await;
    let (nodes, _site) = checked::<2>(&vault, &[]).await;
    for round in 0..3 {
        for path in ["/weak", "/own"] {
            vault.take_sent();
            for (n, user) in USERS.into_iter().enumerate() {
                vault.download(&nodes[(n + round) % 2], user, path).await;
            }
        }
    }
    assert_eq!(vault.take_sent(), 0, "by now the origin is offered each user's tag");
}

#[tokio::test]
async fn only_a_304_gives_a_client_the_stored_body() {
    // It has one tag for all users' pages, and gives a part the status of the whole.
    let origin = Origin::new(|request| {
        let head = Response::builder().header("etag", "\"1\"");
        match (request.uri().path(), header(&request, "if-none-match"), header(&request, "range")) {
            ("/me", ..) => head.sized(header(&request, "authorization").to_owned()),
            (_, "\"1\"", _) => head.status(304).sized(""),
            (_, _, "bytes=0-3") => head.sized("part"),
            _ => head.sized("part and rest"),
        }
    })
    .await;
    let site = Site::new(&origin);
    let nodes: [_; 2] = site.nodes(&["--check-access"]).await;
    join_all((0..12).map(async |n| {
        let user = format!("user-{n:02}");
        for node in &nodes {
            assert_eq!(get_as(node, &user, "/me", &[]).await.text().await, user);
        }
    }))
    .await;
    let part = get_as(&nodes[0], "ann", "/file", &[("range", "bytes=0-3")]).await;
    assert_eq!(part.text().await, "part");
    assert_eq!(get_as(&nodes[0], "bob", "/file", &[]).await.text().await, "part and rest");
}

#[tokio::test]
async fn no_store_is_never_stored_and_nothing_is_served_without_the_origin() {
    let vault = Vault::new("no-store").await;
    let ([node], site) = checked(&vault, &["--serve-offline", "--consistency=push"]).await;
    for cache_control in ["no-store", "public, max-age=600, stale-if-error=600"] {
        vault.state().cache_control = cache_control;
        vault.download(&node, "ann", "/file").await;
        vault.download(&node, "bob", "/file").await;
        assert_eq!(vault.take_sent(), if cache_control == "no-store" { 4 * MIB } else { 2 * MIB });
    }
    let explained = node.command(&site, "explain /file").await.1;
    assert!(
        explained.starts_with("Stored on a, for each client that the origin lets in."),
        "{explained}"
    );
    let cached = get_as(&node, "ann", "/file", &[("cache-control", "only-if-cached")]).await;
    vault.state().is_down = true;
    assert_eq!((cached.status, get_as(&node, "ann", "/file", &[]).await.status), (504, 503));
}

#[tokio::test]
async fn a_remembered_grant_holds_for_the_same_credentials_until_a_purge() {
    let vault = Vault::new("private").await;
    let ([node], _site) = checked(&vault, &["--remember-access=1h"]).await;
    vault.download(&node, "ann", "/file").await;
    vault.download(&node, "bob", "/file").await;
    vault.state().users.clear();
    let got = get_as(&node, "ann", "/file", &[("range", "bytes=1-2")]).await;
    let names = ["cloudlet-source", "x-user", "set-cookie"];
    assert_eq!(names.map(|name| got.header(name)), ["local", "ann", ""]);
    assert_eq!(body_of(got).await, [1, 2]);

    assert_eq!(get_as(&node, "cy", "/file", &[]).await.status, 403);
    assert_eq!(get_as(&node, "ann", "/file", &[("cookie", "other")]).await.status, 403);
    assert_eq!(get_as(&node, "ann", "/file", &[("cache-control", "no-cache")]).await.status, 403);
    assert_eq!(get_as(&node, "ann", "/file", &[]).await.status, 403, "a refusal ends it");
    assert_eq!(get_as(&node, "bob", "/file", &[]).await.status, 200);
    node.purge(r#"{"tag": "all", "soft": true}"#).await;
    assert_eq!(get_as(&node, "bob", "/file", &[]).await.status, 403);
}

#[tokio::test]
async fn a_warmed_body_outlasts_a_restart_and_its_node_and_not_a_purge() {
    let vault = Vault::new("private").await;
    let ([mut a, mut b, mut c], site) = checked(&vault, &[]).await;
    let warm = format!("warm {}/file -H authorization:ann", vault.origin.url);
    let (status, _, error) = b.command(&site, &warm).await;
    assert_eq!(status, 0, "{error}");
    for node in [&mut b, &mut c, &mut a] {
        assert!(node.end(Signal::TERM).await.success());
    }
    let mut a = site.node("a", &[], &["--check-access"]).await;
    vault.download(&a, "bob", "/file").await;
    assert_eq!(vault.take_sent(), 2 * MIB);

    a.purge(r#"{"url": "/file"}"#).await;
    vault.download(&a, "bob", "/file").await;
    assert_eq!(vault.take_sent(), 2 * MIB);

    a.end(Signal::TERM).await;
    let unchecked = site.node("a", &[], &["--consistency=push"]).await;
    assert_eq!(get_as(&unchecked, "", "/file", &[]).await.status, 401);
}

#[tokio::test]
async fn an_object_that_is_too_large_for_one_node_is_shared_too() {
    let vault = Vault::new("private").await;
    vault.state().length = 12 * MIB;
    let (nodes, _site) = checked::<3>(&vault, &["--disk=0", "--memory=10MiB"]).await;
    for (node, user) in nodes.iter().zip(USERS) {
        vault.download(node, user, "/file").await;
        all_committed(&nodes).await;
        assert_eq!(get_as(node, "", "/file", &[("range", "bytes=0-9")]).await.status, 401);
    }
    let sent = vault.take_sent();
    assert!(sent <= 18 * MIB, "{sent}");
}
