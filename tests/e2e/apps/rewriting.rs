//! The origin's own name in what goes back.

use super::*;

/// Sends back the header that the request's `X-Say` has, with its own root for `OWN`.
async fn parrot() -> WireOrigin {
    WireOrigin::new(async |heard| {
        let line =
            heard.header("x-say").replace("OWN", &format!("http://{}", heard.header("host")));
        on_the_wire(&format!("301 Moved\nCache-Control: max-age=60\n{line}"), "")
    })
    .await
}

#[tokio::test]
async fn each_client_of_a_stored_redirect_stays_on_its_own_name() {
    let origin = parrot().await;
    let ([edge, home], _site) = pair_before(&origin.url, "trusted-proxy = '10.0.0.0/8'").await;
    let say = ("x-say", "Location: OWN/docs/?a=b#c");
    for (node, host) in [(&edge, "one.test"), (&edge, "two.test:8080"), (&home, "[::1]")] {
        let got = node.get(Door::Http1, "/docs", &[say, ("host", host)]).await;
        assert_eq!(got.header("location"), format!("http://{host}/docs/?a=b#c"));
    }
    let location = async |door, headers: Headers<'_>| {
        edge.get(door, "/docs", headers).await.header("location").to_owned()
    };
    let own = edge.process.addresses().http;
    assert_eq!(location(Door::Http2, &[]).await, format!("http://{own}/docs/?a=b#c"));
    assert_eq!(location(Door::Http1, &[("x-forwarded-host", "evil.test")]).await, "/docs/?a=b#c");
    assert_eq!(origin.heard().len(), 1);
    assert_eq!(location(Door::Grpc, &[say]).await, format!("{}/docs/?a=b#c", origin.url));
}

#[tokio::test]
async fn urls_and_cookies_follow_the_routes_name_and_prefix() {
    let origin = parrot().await;
    let url = &origin.url;
    let config = format!(
        "[[route]]\nprefix = '/app'\nstrip-prefix = true\norigin = '{url}/v2'\nbackup-origin = 'http://mirror.test/m'\n\
         [[route]]\norigin = '{url}/base'\n\
         [[route]]\nprefix = '/login'\norigin = '{url}'\n\
         [[route]]\nprefix = '/own'\norigin = '{url}'\npreserve-host = true\n\
         [[route]]\nprefix = '/raw'\norigin = '{url}'\nrewrite-origin = false"
    );
    let site = Site::before(url);
    let [node, _home] = pair_with(&site, &config).await;
    let port = url.rsplit(':').next().unwrap();
    for (path, said, wanted) in [
        ("/app", "Location: OWN/v2/a?b=\"c\"", "http://site.test/app/a?b=\"c\""),
        ("/app", "Location: OWN/v2", "http://site.test/app"),
        ("/app", "Location: OWN/v2?a", "http://site.test/app?a"),
        ("/app", "Location: /v2/a", "/app/a"),
        ("/app", "Location: /m/a", "/app/a"),
        ("/app", "Location: OWN/v2/a/../b/.?c=/..", "http://site.test/app/b/?c=/.."),
        ("/app", "Location: /v2/../login", "/login"),
        ("/", "Location: /base//evil.test/", "/.//evil.test/"),
        ("/app", "Location: ../a//b", "../a//b"),
        ("/app", &format!("Location: //127.0.0.1:{port}/v2/a"), "http://site.test/app/a"),
        ("/app", "Location: http://mirror.test/m/a", "http://site.test/app/a"),
        ("/app", "Location: OWN/login?next=/v2/a", "http://site.test/login?next=/v2/a"),
        ("/app", "Location: OWN/unrouted", &format!("{url}/unrouted")),
        ("/app", "Location: OWN.evil.test/v2/a", &format!("{url}.evil.test/v2/a")),
        ("/app", "Location: http://elsewhere.test/v2/a", "http://elsewhere.test/v2/a"),
        (
            "/app",
            &format!("Location: https://127.0.0.1:{port}/v2/a"),
            &format!("https://127.0.0.1:{port}/v2/a"),
        ),
        ("/app", "Content-Location: OWN/v2/a", "http://site.test/app/a"),
        ("/app", "Refresh: 5; URL='OWN/v2/a'", "5; URL='http://site.test/app/a'"),
        ("/app", "Refresh: 0; url = /v2/a", "0; url = /app/a"),
        ("/app", "Refresh: 0,/v2/a?url=b", "0,/app/a?url=b"),
        ("/app", "Link: <a>; anchor=\"/v2/b\"", "<a>; anchor=\"/app/b\""),
        (
            "/app",
            "Link: <OWN/v2/a>; rel=next, </v2/b>, <b>",
            "<http://site.test/app/a>; rel=next, </app/b>, <b>",
        ),
        (
            "/app",
            "WWW-Authenticate: Bearer realm=\"OWN/login\",a=\"b\"",
            "Bearer realm=\"http://site.test/login\",a=\"b\"",
        ),
        (
            "/app",
            "Set-Cookie: path=/v2; domain=127.0.0.1; Path=/v2/a; Secure",
            "path=/v2; Path=/app/a; Secure",
        ),
        ("/app", "Set-Cookie: a=b; Domain=site.test; Path=/", "a=b; Domain=site.test; Path=/"),
        ("/app", "Alt-Svc: h3=\":443\"", ""),
        ("/own", &format!("Location: http://site.test:{port}/own/"), "http://site.test/own/"),
        ("/raw", "Location: OWN/raw/", &format!("{url}/raw/")),
    ] {
        let got = node.send("POST", path, &[("x-say", said), ("host", "site.test")], "").await;
        assert_eq!(got.header(said.split(':').next().unwrap()), wanted, "{said}");
    }

    let headers =
        [("x-say", "A: b"), ("host", "site.test"), ("destination", "http://site.test/app/new")];
    node.send("MOVE", "/app/old", &headers, "").await;
    assert_eq!(origin.heard().pop().unwrap().header("destination"), format!("{url}/v2/new"));
}

#[tokio::test]
async fn early_hints_are_rewritten_and_filtered_too() {
    let origin = WireOrigin::new(async |heard| {
        let hints = format!("Link: <http://{}/a.css>\r\nX-Quota: 1", heard.header("host"));
        Some(format!("HTTP/1.1 103 Hints\r\n{hints}\r\n\r\n{}", on_the_wire("200 OK", "")?))
    })
    .await;
    let (node, _site) = node_before(&origin.url, &["--remove-response-header=x-quota"]).await;
    for method in ["GET", "POST"] {
        let request = format!("{method} / HTTP/1.1\r\nHost: site.test\r\n\r\n");
        let (hints, _) = exchange(&mut connect(&node).await, &request).await;
        assert_eq!(
            ["link", "x-quota"].map(|name| header_in(&hints, name)),
            ["<http://site.test/a.css>", ""]
        );
        assert!(hints.contains("\nLink: "), "{hints}");
    }
}

#[tokio::test]
async fn text_outside_ascii_is_rewritten_and_set_like_any_other() {
    let origin = parrot().await;
    let (node, _site) = node_before(&origin.url, &["--set-response-header=X-Site: Café"]).await;
    let request = "GET / HTTP/1.1\r\nHost: site.test\r\nX-Say: Location: OWN/día uno\r\n\r\n";
    let (head, _) = exchange(&mut connect(&node).await, request).await;
    let got = ["location", "x-site"].map(|name| header_in(&head, name));
    assert_eq!(got, ["http://site.test/día uno", "Café"]);
}

#[tokio::test]
async fn a_header_in_latin_1_is_rewritten_and_stays_in_it() {
    let origin = Origin::new(|request| {
        let location = [b"http://", header(&request, "host").as_bytes(), b"/caf\xe9"].concat();
        let head = Response::builder().status(302).header("location", location);
        head.header("set-cookie", &b"a=\xe9; Domain=127.0.0.1"[..]).sized("")
    })
    .await;
    let (node, _site) = node_before(&origin.url, &[]).await;
    let got = node.get(Door::Http1, "/", &[("host", "site.test")]).await;
    assert_eq!(got.headers["location"].as_bytes(), b"http://site.test/caf\xe9");
    assert_eq!(got.headers["set-cookie"].as_bytes(), b"a=\xe9");
}
