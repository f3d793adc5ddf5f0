//! The protocol for thin clients, on the proxy address.

use std::fs;

use cloudlet_sdk::Client;
use http::Response;

use crate::harness::*;

const PREFIX: &str = "/.well-known/cloudlet";
const MARK: (&str, &str) = ("cloudlet-app", "?1");
const HTTP: [Door; 2] = [Door::Http1, Door::Http2];

/// Gets `what` below the prefix, as an app.
async fn ask(node: &Node, door: Door, what: &str, headers: Headers<'_>) -> Got {
    node.get(door, &format!("{PREFIX}/{what}"), &[&[MARK], headers].concat()).await
}

/// Gets a whole URL.
async fn get(node: &Node, door: Door, url: &str, headers: Headers<'_>) -> Got {
    ask(node, door, &url.replacen("://", "/", 1), headers).await
}

/// Writes a config file, in which `ORIGIN` stands for the origin's URL, and returns the flag for it.
fn configure(site: &Site, origin: &Origin, config: &str) -> String {
    let file = site.dir().join("config.toml");
    fs::write(&file, config.replace("ORIGIN", &origin.url)).unwrap();
    format!("--config={}", file.display())
}

/// The status and the type of one of the node's own errors.
fn own_error(reply: &Got) -> String {
    assert_eq!(reply.source(), "");
    let kind = reply.header("proxy-status").strip_prefix("cloudlet; error=").unwrap();
    format!("{} {kind}", reply.status)
}

#[tokio::test]
async fn a_ping_and_the_site_are_answered_by_the_node_and_not_counted() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let log = site.dir().join("access");
    let [mut node] = site.nodes(&[&format!("--access-log={}", log.display())]).await;
    for door in HTTP {
        let pong = ask(&node, door, "ping?1", &[]).await;
        assert_eq!((pong.status, pong.header("cache-control")), (204, "no-store"));
        let listed = ask(&node, door, "site", &[]).await;
        assert_eq!((listed.status, listed.header("cache-control")), (200, "no-store"));
        assert_eq!(listed.header("content-type"), "text/plain; charset=utf-8");
        assert_eq!(listed.text().await, format!("cloudlet 1\nserves {}\n", origin.url));
    }
    let posted = node.send("POST", &format!("{PREFIX}/ping"), &[MARK], "").await;
    assert_eq!(own_error(&posted), "405 http_request_denied");
    assert_eq!(origin.fetches(), 0);

    let metrics = node.admin("/metrics", &[]).await.text().await;
    let mut counts = metrics.lines().filter(|line| line.starts_with("cloudlet_requests_total"));
    assert!(counts.clone().count() > 0 && counts.all(|line| line.ends_with(" 0")), "{metrics}");

    get(&node, Door::Http2, &format!("{}/a", origin.url), &[]).await.text().await;
    get(&node, Door::Http1, "http://user:sesame@other.test/", &[]).await.text().await;
    node.end(Signal::TERM).await;
    let log = fs::read_to_string(log).unwrap();
    assert!(log.contains(&format!("\"GET {}/a HTTP/2.0\" 200 2 origin ", origin.url)), "{log}");
    assert!(log.lines().count() == 2 && !log.contains("sesame"), "{log}");
}

#[tokio::test]
async fn the_site_lists_the_members_that_answer_and_the_live_routes() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let routes = "[[route]]\nhost = 'API.test'\nprefix = '/v1/'\norigin = 'https://Backend.test:443/base'\n\
        [[route]]\nprefix = '/tiles'\nstrip-prefix = true\norigin = 'http://[::1]:81/v2/'\n\
        [[route]]\nsuffix = '.jpg'\norigin = 'ORIGIN'";
    let [a, mut b] = site.nodes(&[&configure(&site, &origin, routes)]).await;
    let lists = async |lines: &[&str]| {
        let expected = format!("cloudlet 1\n{}\n", lines.join("\n"));
        let is_listed = async || ask(&a, Door::Http1, "site", &[]).await.text().await == expected;
        eventually(&expected, is_listed).await;
    };
    let by_default = &format!("serves {}", origin.url);
    lists(&[
        &format!("member {}", b.process.addresses().http),
        "serves //api.test/v1",
        by_default,
        "serves http://[::1]:81/v2",
        "serves https://backend.test/base/v1",
    ])
    .await;

    b.end(Signal::KILL).await;
    configure(&site, &origin, "");
    lists(&[by_default]).await;
}

#[tokio::test]
async fn without_the_mark_or_through_another_site_the_paths_are_the_origins() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&["--parent"]).await;
    let by_child = [MARK, ("cdn-loop", "some-cdn, cloudlet-0123")];
    for headers in [&[][..], &[("cloudlet-app", "?0")], &by_child] {
        for what in ["ping", "site", "https/other.test/a"] {
            let path = format!("{PREFIX}/{what}");
            assert_eq!(node.get(Door::Http1, &path, headers).await.text().await, path);
        }
    }
    assert_eq!(ask(node, Door::Http1, "ping", &[("cdn-loop", "some-cdn")]).await.status, 204);
    let batch = node.send("POST", &format!("{PREFIX}/batch"), &[MARK], r#"{"requests": []}"#).await;
    assert_eq!((batch.status, batch.header("content-type")), (200, "application/json"));
}

#[tokio::test]
async fn a_whole_url_has_the_key_and_the_sharing_rules_of_a_grpc_get() {
    let origin = Origin::new(|request| fresh().sized(request.uri().to_string())).await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    for (door, path) in HTTP.into_iter().zip(["/a%2Fb?c=%5B/", "/https/d?"]) {
        let url = format!("{}{path}", origin.url);
        assert_eq!(get(node, door, &url, &[]).await.summary().await, format!("origin: {path}"));
        assert_eq!(
            format!("http://{}", origin.last_headers()["host"].to_str().unwrap()),
            origin.url
        );
        assert_eq!(get(node, door, &url, &[]).await.source(), "local");
        assert_eq!(node.get(Door::Grpc, path, &[]).await.source(), "local");
    }
    assert_eq!(get(node, Door::Http1, &format!("{}?a", origin.url), &[]).await.text().await, "/?a");

    // A lifetime without `public` would let a browser's copy be shared.
    for user in ["user=a", "user=b"] {
        let headers = [("cookie", user), ("connection", "cloudlet-app")];
        let reply = get(node, Door::Http1, &format!("{}/me", origin.url), &headers).await;
        assert_eq!(reply.summary().await, "origin: /me");
    }
}

#[tokio::test]
async fn the_origin_and_the_client_see_the_urls_name_and_never_the_nodes() {
    let origin = Origin::new(|request| {
        let own = request.headers()["host"].to_str().unwrap();
        fresh().status(302).header("location", format!("http://{own}/next")).sized("")
    })
    .await;
    let site = Site::new(&origin);
    let routes = "[[route]]\nhost = 'api.test'\norigin = 'ORIGIN'\nprefix = '/told'\n\
        preserve-host = true\nforwarded = true\n\
        [[route]]\nhost = '[::1]'\norigin = 'ORIGIN'";
    let node = &site.bare("a", &[&configure(&site, &origin, routes)]).await;
    for door in HTTP {
        get(node, door, &format!("https://api.test:8443/told/{door:?}"), &[]).await;
        let told = origin.last_headers();
        let names = ["host", "x-forwarded-host", "x-forwarded-proto", "x-forwarded-for"];
        assert_eq!(
            names.map(|it| &told[it]),
            ["api.test:8443", "api.test:8443", "https", "127.0.0.1"]
        );

        for url in ["https://[::1]:8443/a", "https://%5B::1%5D:8443/a"] {
            let reply = get(node, door, url, &[]).await;
            assert_eq!(reply.header("location"), "https://[::1]:8443/next");
        }
    }
}

#[tokio::test]
async fn every_reply_but_the_nodes_own_errors_has_its_source() {
    let origin = Origin::new(|request| match request.uri().path() {
        "/broken" => {
            let as_a_nodes = "cloudlet; error=destination_unavailable";
            Response::builder().status(502).header("proxy-status", as_a_nodes).sized("")
        }
        _ => fresh().header("etag", "\"1\"").header("cloudlet-source", "peer").sized("body"),
    })
    .await;
    let closed = ReservedPort::new();
    let site = Site::new(&origin);
    let routes = format!(
        "origin = 'ORIGIN'\nremove-response-header = 'cloudlet-source'\n\
        [[route]]\nprefix = '/live'\norigin = 'ORIGIN'\nconsistency = 'never'\n\
        [[route]]\nhost = 'down.test'\norigin = 'http://{}'",
        closed.address()
    );
    let node = &site.bare("a", &[&configure(&site, &origin, &routes)]).await;
    let url = |path: &str| format!("{}{path}", origin.url);
    get(node, Door::Http1, &url("/a"), &[]).await.text().await;
    for door in HTTP {
        for (path, status, source) in
            [("/a", 304, "local"), ("/live/a", 200, "origin"), ("/broken", 502, "origin")]
        {
            let reply = get(node, door, &url(path), &[("if-none-match", "\"1\"")]).await;
            assert_eq!((reply.status, reply.source()), (status, source), "{path}");
            assert_eq!(reply.headers[MARK.0], MARK.1, "{path}");
        }
        let unreachable = get(node, door, "http://down.test/a", &[]).await;
        assert_eq!(own_error(&unreachable), "502 destination_unavailable");
        let absent = get(node, door, &url("/b"), &[("cache-control", "only-if-cached")]).await;
        assert_eq!(own_error(&absent), "504 proxy_internal_response");
    }
    let path = format!("{PREFIX}/{}", url("/form").replacen("://", "/", 1));
    assert_eq!(node.send("POST", &path, &[MARK], "a=1").await.summary().await, "origin: body");
    assert_eq!(origin.last_headers()["content-length"], "3");
}

#[tokio::test]
async fn what_no_path_reaches_or_is_malformed_is_refused_with_its_cause() {
    const NOT_FOUND: &str = "404 destination_not_found";
    const BAD: &str = "400 http_request_error";
    let origin = echo().await;
    let hidden = echo().await;
    let site = Site::new(&origin);
    let routes =
        format!("origin = '{}'\n[[route]]\nprefix = '/img'\norigin = 'ORIGIN'", hidden.url);
    let node = &site.bare("a", &[&configure(&site, &origin, &routes)]).await;
    let at = |origin: &Origin, path| format!("{}{path}", origin.url.replacen("://", "/", 1));
    for (what, error, cause) in [
        ("https/other.test/img/a".into(), NOT_FOUND, "no route"),
        (format!("http/{}/img/a", node.process.addresses().http), NOT_FOUND, "no route"),
        (at(&origin, "/secret"), NOT_FOUND, "no route"),
        (at(&hidden, "/img/a"), NOT_FOUND, "no route"),
        (at(&origin, "/img/%2e%2e/secret"), BAD, "`..`"),
        ("https/".into(), BAD, "expected an http or https URL"),
        ("https/%5B::1/a".into(), BAD, "expected an http or https URL"),
        ("https/other.test:99999/".into(), BAD, "port"),
        ("https/user@other.test/".into(), BAD, "user name"),
        (format!("https/other.test/{}", "a".repeat(20_000)), "414 http_request_error", "16 KiB"),
        ("ftp/other.test/a".into(), NOT_FOUND, "has only ping, site"),
        ("batch".into(), NOT_FOUND, "has only ping, site"),
        (String::new(), NOT_FOUND, "has only ping, site"),
    ] {
        for door in HTTP {
            let reply = ask(node, door, &what, &[]).await;
            assert_eq!(own_error(&reply), error, "{what:.60}");
            let text = reply.text().await;
            assert!(text.contains(cause), "{what:.60}: {text}");
        }
    }
    assert_eq!((origin.fetches(), hidden.fetches()), (0, 0));
}

#[tokio::test]
async fn over_tls_the_origin_is_told_the_urls_scheme() {
    let origin = echo().await;
    let ca = Ca::new();
    let site = Site::new(&origin);
    let pem = site.dir().join("node.pem");
    fs::write(&pem, ca.issue("localhost")).unwrap();
    let pem = pem.to_str().unwrap();
    let flags = ["--tls-cert-file", pem, "--tls-key-file", pem, "--forwarded"];
    let node = site.node("a", &[], &flags).await;

    // Without cloudlets, the SDK is a plain HTTPS client.
    let client = Client::builder().trust_for_cloud(ca.0.pem()).build().unwrap();
    let base = format!("https://localhost:{}{PREFIX}", node.process.addresses().http.port());
    let ask = |what: &str| client.get(format!("{base}/{what}")).header(MARK.0, MARK.1);
    assert_eq!(ask("ping").await.unwrap().status(), 204);
    let reply = ask(&format!("{}/a", origin.url.replacen("://", "/", 1))).await.unwrap();
    assert_eq!(reply.bytes().await.unwrap(), "/a");
    assert_eq!(origin.last_headers()["x-forwarded-proto"], "http");
}
