//! A route's settings for proxying.

use super::*;

/// Answers with the values of these request headers.
async fn reflecting(names: &'static [&str]) -> Origin {
    Origin::new(move |request| {
        let values: Vec<_> = names.iter().map(|name| header(&request, name)).collect();
        fresh().header("etag", "\"1\"").sized(values.join("|"))
    })
    .await
}

#[tokio::test]
async fn each_host_that_the_origin_is_told_has_copies_of_its_own_and_one_purge_drops_all() {
    let origin = reflecting(&["host"]).await;
    let ([edge, home], site) = pair_before(&origin.url, "preserve-host = true").await;
    let get = async |node: &Node, host: &str| {
        node.get(Door::Http1, "/a", &[("host", host)]).await.summary().await
    };
    let hosts: Vec<_> = (0..20).map(|n| format!("site-{n}.test:81")).collect();
    for host in &hosts {
        assert_eq!(get(&edge, &host.to_uppercase()).await, format!("origin: {host}"));
    }
    for host in &hosts {
        assert_eq!(get(&home, host).await, format!("local: {host}"));
    }
    assert_eq!(edge.purge(r#"{"url": "/a"}"#).await.0, 200);
    assert_eq!(get(&home, &hosts[0]).await, format!("origin: {}", hosts[0]));

    let at =
        format!("{}/a -H Host:new.test --cloudlet {}", origin.url, edge.process.addresses().grpc);
    for (flag, is_pinned) in [("--pin", true), ("--unpin", false)] {
        assert_eq!(run(site.dir(), &format!("warm {at} {flag}")).await.0, 0);
        assert_eq!(run(site.dir(), &format!("explain {at}")).await.1.contains("pinned"), is_pinned);
    }
    assert_eq!(get(&home, "new.test").await, "local: new.test");
    edge.send("PUT", "/a", &[("host", "other.test")], "").await;
    assert_eq!(get(&home, "new.test").await, "origin: new.test");
}

#[tokio::test]
async fn forwarded_headers_are_the_nodes_own_unless_a_trusted_proxy_has_sent_them() {
    let names = &[
        "x-forwarded-for",
        "x-forwarded-proto",
        "x-forwarded-host",
        "x_forwarded_for",
        "forwarded",
    ];
    let origin = reflecting(names).await;
    let claims = [
        ("host", "site.test"),
        ("x-forwarded-for", "192.0.2.1"),
        ("x-forwarded-proto", "https"),
        ("x-forwarded-host", "public.test"),
        ("x_forwarded_for", "192.0.2.2"),
        ("forwarded", "for=192.0.2.3"),
    ];
    let own = "127.0.0.1|http|site.test||";
    for (trusted, told) in
        [("10.0.0.0/8", own), ("127.0.0.0/8", "192.0.2.1, 127.0.0.1|https|public.test||")]
    {
        let settings = format!("forwarded = true\ntrusted-proxy = ['::1', '{trusted}']");
        let ([edge, _home], _site) = pair_before(&origin.url, &settings).await;
        for method in ["POST", "GET"] {
            assert_eq!(edge.send(method, "/a", &claims, "").await.text().await, told);
        }
        assert_eq!(edge.send("GET", "/a", &claims[..1], "").await.text().await, own);
        assert!(
            edge.get(Door::Grpc, "/a", &[]).await.text().await.starts_with("127.0.0.1|http|127.")
        );
    }
}

#[tokio::test]
async fn a_reply_without_a_lifetime_stays_with_the_address_that_the_origin_was_told() {
    let origin = Origin::new(|request| {
        Response::builder().sized(header(&request, "x-forwarded-for").to_owned())
    })
    .await;
    let flags = ["--forwarded", "--trusted-proxy=127.0.0.1", "--consistency=fixed"];
    let (node, _site) = node_before(&origin.url, &flags).await;
    for (address, source) in
        [("192.0.2.1", "origin"), ("192.0.2.1", "local"), ("192.0.2.2", "origin")]
    {
        let got = node.get(Door::Http1, "/a", &[("x-forwarded-for", address)]).await;
        assert_eq!(got.summary().await, format!("{source}: {address}, 127.0.0.1"));
    }
}

#[tokio::test]
async fn what_one_route_fetches_with_its_secret_is_not_served_by_another() {
    let origin = reflecting(&["x-key", "x_key", "x-debug-a"]).await;
    let site = Site::new(&origin);
    let secret = site.dir().join("secret");
    fs::write(&secret, "\u{feff}first\r\n").unwrap();
    let route = |host, setting| {
        format!("[[route]]\nhost = '{host}'\norigin = '{}'\n{setting}\n", origin.url)
    };
    let config = [
        route("open.test", ""),
        route(
            "paid.test",
            "request-header-file = 'X-Key: secret'\nremove-request-header = 'x-debug-*'",
        ),
        route("trial.test", "set-request-header = 'X-Key: a, b'"),
    ];
    let [edge, home] = pair_with(&site, &config.concat()).await;
    let get = async |host, path| {
        let forged = [("host", host), ("x-key", "mine"), ("x_key", "mine"), ("x-debug-a", "1")];
        let headers = if host == "paid.test" { &forged[..] } else { &forged[..1] };
        edge.get(Door::Http1, path, headers).await.text().await
    };
    assert_eq!(get("paid.test", "/a").await, "first||");
    assert_eq!(get("trial.test", "/a").await, "a, b||");
    assert_eq!(get("open.test", "/a").await, "||");
    assert_eq!(home.get(Door::Http1, "/a", &[("host", "paid.test")]).await.source(), "local");

    assert_eq!(edge.send("TRACE", "/a", &[("host", "paid.test")], "").await.status, 405);

    fs::write(&secret, "second").unwrap();
    eventually("it is reloaded", async || site.log("home").contains("reloaded")).await;
    assert_eq!(
        [get("paid.test", "/a").await, get("paid.test", "/b").await],
        ["first||", "second||"]
    );
    assert!(!site.log("home").contains("second"));
}

#[tokio::test]
async fn cookies_are_dropped_only_from_what_can_then_be_shared() {
    let origin = Origin::new(|request| {
        let head = Response::builder().header("set-cookie", "id=1");
        head.header("cache-control", &request.uri().path()[1..]).sized("")
    })
    .await;
    let (nodes, site) = pair_before(&origin.url, "drop-set-cookie = true").await;
    for (path, cookie, fetches) in
        [("/max-age=60", "", 1), ("/private", "id=1", 2), ("/none", "id=1", 2)]
    {
        origin.forget();
        for node in &nodes {
            assert_eq!(node.get(Door::Http1, path, &[]).await.header("set-cookie"), cookie);
        }
        assert_eq!(origin.fetches(), fetches, "{path}");
    }
    assert_eq!(nodes[0].send("POST", "/max-age=60", &[], "").await.header("set-cookie"), "id=1");
    let grpc = nodes[0].process.addresses().grpc;
    let (_, said, _) = run(site.dir(), &format!("explain /none --cloudlet {grpc}")).await;
    assert!(said.contains("only off one that has a lifetime"), "{said}");
}

#[tokio::test]
async fn the_most_specific_route_takes_a_path_through_every_door() {
    let origin = echo().await;
    let route = |(name, keys)| {
        format!(
            "[[route]]\norigin = '{}'\nset-response-header = 'X-Route: {name}'\n{keys}\n",
            origin.url
        )
    };
    let routes = [
        ("images", "suffix = ['.jpg', '.png']"),
        ("admin", "prefix = '/admin'\nconsistency = 'never'"),
        ("avatars", "glob = ['*.ico', '/admin/*/avatar']"),
    ];
    let site = Site::new(&origin);
    let [node, _home] = pair_with(&site, &routes.map(route).concat()).await;
    for (path, name, fetches) in [
        ("/a/b.jpg?c", "images", 1),
        ("/b.%70ng", "images", 1),
        ("/admin/a.jpg", "admin", 3),
        ("/admin/ann/avatar", "avatars", 1),
    ] {
        origin.forget();
        for door in DOORS {
            assert_eq!(node.get(door, path, &[]).await.header("x-route"), name, "{path}");
        }
        assert_eq!(origin.fetches(), fetches, "{path}");
    }
    assert_eq!(node.get(Door::Http1, "/a?b.jpg", &[]).await.status, 404);
    assert!(node.grpc_get(node.request("/a?b.jpg", &[])).await.is_err());
}

#[tokio::test]
async fn a_route_has_a_timeout_of_its_own_on_the_node_that_fetches() {
    let origin = WireOrigin::new(|_| std::future::pending()).await;
    let settings = format!(
        "[[route]]\nprefix = '/quick'\norigin = '{}'\norigin-timeout = '200ms'",
        origin.url
    );
    let ([edge, _home], _site) = pair_before(&origin.url, &settings).await;
    for method in ["GET", "POST"] {
        let got = edge.send(method, "/quick", &[], "").await;
        assert_eq!(got.status, 504);
        assert!(got.text().await.contains("silent for 200ms"));
    }
}

#[tokio::test]
async fn a_backup_answers_when_the_origin_cannot_but_never_repeats_a_change() {
    let backup = WireOrigin::new(async |heard| {
        on_the_wire("200 OK", &[heard.target(), &heard.body].concat())
    })
    .await;
    let setting = format!("backup-origin = '{}/copy'", backup.url);
    let dead = ReservedPort::new();
    let ([edge, _home], _site) =
        pair_before(&format!("http://{}/v1", dead.address()), &setting).await;
    assert_eq!(edge.send("POST", "/a", &[], " body").await.text().await, "/copy/a body");
    assert_eq!(edge.get(Door::Grpc, "/a", &[]).await.text().await, "/copy/a");

    let origin = WireOrigin::new(async |heard| {
        on_the_wire(&heard.target()[1..], "").filter(|_| heard.target() != "/die")
    })
    .await;
    let ([edge, _home], _site) = pair_before(&origin.url, &setting).await;
    for (method, path, status) in [
        ("GET", "/404", 404),
        ("GET", "/503", 200),
        ("POST", "/503", 503),
        ("POST", "/die", 502),
        ("GET", "/die", 200),
        ("GET", "/410", 410),
    ] {
        assert_eq!(edge.send(method, path, &[], "").await.status, status, "{method} {path}");
    }
}

#[tokio::test]
async fn a_rule_that_cannot_work_is_refused_with_its_line() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("two-lines"), "hunter2\nX-Admin: 1").unwrap();
    fs::write(dir.path().join("empty"), "\n").unwrap();
    for (rule, cause) in [
        (r#"set-request-header = "A: b\r\nX-Admin: 1""#, "line break"),
        (r#"set-response-header = ["A: b", "C d"]"#, "expected a header"),
        ("set-request-header = 'Content-Length: 5'", "cannot be set"),
        ("set-response-header = 'Transfer-Encoding: chunked'", "cannot be set"),
        ("set-request-header = 'Host: a b'", "host name"),
        ("set-request-header = 'Host: a'\npreserve-host = true", "preserve-host"),
        ("request-header-file = 'X-Key: two-lines'", "line break"),
        ("request-header-file = 'X-Key: empty'", "empty"),
        ("response-header-file = 'X-Key: missing'", "missing"),
        ("remove-request-header = 'Host'", "without host"),
        ("set-request-header = ['Host: a', 'Host: b']", "only one Host"),
        ("set-request-header = 'Accept-Encoding: gzip'", "decompress"),
        ("set-response-header = 'Cloudlet-Restricted: ?0'", "cannot be set"),
        ("remove-request-header = 'x-forwarded-*'\nforwarded = true", "X-Forwarded-For"),
        ("glob = '/a/*,/b/*'", "array"),
        ("glob = '/a/../*'", "segment"),
        ("suffix = '.jpg .png'", "array"),
        ("harmless-header = 'X-App: 1'", "header's name"),
        ("trusted-proxy = 'balancer'", "IP address"),
        ("drop-set-cookie = true\nstore-set-cookie = true", "exclude"),
        ("backup-origin = 'http://o/'", "origin itself"),
        ("origin-timeout = '0s'", "above zero"),
        ("glob = 'img/*'", "expected a path"),
        ("glob = '/img/*'\nprefix = '/css'", "matches nothing"),
        ("suffix = '*.jpg'", "end of a path"),
        ("cache-post = '1KiB'\nconsistency = 'never'", "never"),
    ] {
        let is_for_routes_alone = ["glob", "suffix"].iter().any(|key| rule.starts_with(key));
        for start in
            ["[[route]]", "# all routes"].into_iter().take(if is_for_routes_alone { 1 } else { 2 })
        {
            fs::write(dir.path().join("c.toml"), format!("{start}\norigin = 'http://o'\n{rule}"))
                .unwrap();
            let (status, _, error) = run(dir.path(), "check-config --config c.toml").await;
            assert!(
                status == 2 && error.contains("c.toml:3: ") && error.contains(cause),
                "{rule}: {error}"
            );
            assert!(error.lines().count() == 1 && !error.contains("hunter2"), "{error}");
        }
    }
    let route = |suffix| format!("[[route]]\norigin = 'http://o'\nsuffix = '{suffix}'\n");
    fs::write(dir.path().join("c.toml"), [".gz", ".tar.gz"].map(route).concat()).unwrap();
    assert!(
        run(dir.path(), "check-config --config c.toml").await.2.contains("c.toml:4: an earlier")
    );
    let injected = "check-config --origin http://o --set-request-header A:b\nX-Admin:1";
    assert_eq!(run(dir.path(), injected).await.0, 2);
}

#[tokio::test]
async fn no_spelling_of_a_path_or_a_host_gets_round_a_stricter_route() {
    let origin = echo().await;
    let url = &origin.url;
    let alias = url.replace("127.0.0.1", "localhost");
    let keys = format!("token-keys = '{url}/keys'");
    let routes = [
        format!("origin = '{url}'\nprefix = '/docs'"),
        format!("origin = '{url}'\nglob = ['/docs/paid/*', '*.key']\n{keys}"),
        format!("origin = '{url}'\nprefix = '/account'\nconsistency = 'never'"),
        format!("origin = '{alias}'\nprefix = '/admin'\n{keys}"),
        format!("origin = '{url}/paid'\nhost = 'paid.test'\n{keys}"),
    ];
    let settings =
        format!("trusted-proxy = '127.0.0.1'\n[[route]]\n{}", routes.join("\n[[route]]\n"));
    let ([node, _home], _site) = pair_before(url, &settings).await;
    for (target, line, status) in [
        ("/docs/a%20b//c;d", "A: b", "200"),
        ("/docs/paid/a", "A: b", "401"),
        ("/docs//paid/a", "A: b", "400"),
        ("/./docs/paid/a", "A: b", "400"),
        ("/a.key;x", "A: b", "400"),
        ("/%61ccount/a", "A: b", "400"),
        (&format!("{url}//account/a"), "A: b", "400"),
        (&format!("{url}/admin/a"), "A: b", "404"),
        ("/a", "X-Forwarded-Host: paid.test", "401"),
    ] {
        let request = format!("GET {target} HTTP/1.1\r\nHost: open.test\r\n{line}\r\n\r\n");
        assert_eq!(
            &exchange(&mut connect(&node).await, &request).await.0[9..12],
            status,
            "{target}"
        );
    }
}

#[tokio::test]
async fn routes_to_one_origin_each_use_their_own_backup() {
    let dead = ReservedPort::new();
    let origin = format!("http://{}", dead.address());
    let backup = echo().await;
    let route = |host| {
        format!(
            "[[route]]\norigin = '{origin}'\nhost = '{host}'\nbackup-origin = '{}/{host}'\n",
            backup.url
        )
    };
    let ([edge, _home], _site) = pair_before(&origin, &["a", "b"].map(route).concat()).await;
    for host in ["a", "b"] {
        let got = edge.get(Door::Http1, "/x", &[("host", host)]).await;
        assert_eq!(got.text().await, format!("/{host}/x"));
    }
    assert_eq!(edge.get(Door::Http1, "/x", &[("host", "c")]).await.status, 502);
}
