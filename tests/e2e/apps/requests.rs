//! Requests and replies as real clients and servers write them.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

#[tokio::test]
async fn a_target_with_raw_punctuation_is_served_and_a_body_is_left_alone() {
    let origin = WireOrigin::new(async |heard| {
        on_the_wire("200 OK", &[heard.target(), &heard.body].concat())
    })
    .await;
    let (node, _site) = node_before(&origin.url, &[]).await;
    let mut client = connect(&node).await;
    for (request, wanted) in [
        ("GET /s?f={\"a\":1} HTTP/1.1\r\nHost: a\r\n\r\n", "/s?f={%22a%22:1}"),
        ("PUT /<?` HTTP/1.1\r\nHost: a\r\nContent-Length: 7\r\n\r\nGET /<\"", "/%3C?`GET /<\""),
        ("GET /s?q=a<b>c|^[é] HTTP/1.1\r\nHost: a\r\n\r\n", "/s?q=a%3Cb%3Ec|^[é]"),
    ] {
        assert_eq!(exchange(&mut client, request).await.1, wanted);
    }
}

#[tokio::test]
async fn a_url_with_raw_punctuation_is_one_object_at_every_door() {
    let origin = Origin::new(|request| fresh().sized(request.uri().to_string())).await;
    let (node, site) = node_before(&origin.url, &[]).await;
    let (target, grpc) = (r#"/<s>?f={"a":1}"#, node.process.addresses().grpc);
    raw(&node, &format!("GET {target} HTTP/1.1\r\nHost: a\r\n\r\n")).await;
    node.committed().await;
    let by_api = node.get(Door::Grpc, target, &[]).await;
    assert_eq!(by_api.source(), "local");
    assert_eq!(by_api.text().await, "/%3Cs%3E?f={%22a%22:1}");
    let sdk = cloudlet_sdk::Client::builder().build().unwrap();
    let direct = sdk.get(format!("{}{target}", origin.url)).await.unwrap();
    assert_eq!(direct.bytes().await.unwrap(), "/%3Cs%3E?f={%22a%22:1}");

    let is_stored = async || {
        run(site.dir(), &format!("explain {target} --cloudlet {grpc}"))
            .await
            .1
            .starts_with("Stored")
    };
    assert!(is_stored().await);
    assert_eq!(node.purge(&serde_json::json!({ "url": target }).to_string()).await.0, 200);
    assert!(!is_stored().await);
}

#[tokio::test]
async fn a_whole_url_and_the_host_are_checked() {
    let origin = echo().await;
    let (node, _site) = node_before(&origin.url, &[]).await;
    let own = node.process.addresses().http;
    for (request, status) in [
        ("GET http://elsewhere.invalid/a HTTP/1.1\r\nHost: elsewhere.invalid", "404"),
        (&format!("POST http://elsewhere.invalid/a HTTP/1.1\r\nHost: {own}"), "404"),
        ("GET http://elsewhere.invalid/a HTTP/1.0", "404"),
        ("GET /a HTTP/1.1", "400"),
        (&format!("GET {}/a HTTP/1.1", origin.url), "400"),
        ("GET /a HTTP/1.1\r\nHost: a\r\nHost: a", "400"),
        ("GET /a HTTP/1.0\r\nHost: a\r\nHost: b", "400"),
        ("GET /a HTTP/1.1\r\nHost: ", "400"),
        ("GET /a HTTP/1.1\r\nHost: a, b", "400"),
        ("GET /a HTTP/1.1\r\nHost: user@a", "400"),
        ("GET /a HTTP/1.1\r\nHost: a/b", "400"),
        ("GET /a HTTP/1.1\r\nHost: a:port", "400"),
        ("GET /a HTTP/1.1\r\nHost: a:65536", "400"),
        ("GET /a HTTP/1.1\r\nHost: :80", "400"),
        ("GET /a HTTP/1.1\r\nHost: [::1]a", "400"),
        ("GET /a HTTP/1.1\r\nHost: [::1]", "200"),
        (&format!("GET {}/a HTTP/1.1\r\nHost: any", origin.url), "200"),
        (&format!("GET http://{own}/a HTTP/1.1\r\nHost: {own}"), "200"),
        ("GET /a HTTP/1.1\r\nHost: [::1]:80", "200"),
        ("GET /a HTTP/1.0", "200"),
    ] {
        let (head, _) = exchange(&mut connect(&node).await, &format!("{request}\r\n\r\n")).await;
        assert_eq!(&head[9..12], status, "{request}");
        assert_eq!(
            header_in(&head, "proxy-status").starts_with("cloudlet; error="),
            status != "200"
        );
    }
    assert_eq!(origin.fetches(), 1);
    assert_eq!(node.get(Door::Http2, "/a", &[("host", "other")]).await.status, 400);
}

#[tokio::test]
async fn a_client_that_has_closed_its_sending_side_gets_its_reply() {
    let origin = Origin::new(|_| fresh().sized("x".repeat(4 * MIB))).await;
    let (node, _site) = node_before(&origin.url, &[]).await;
    for request in [
        "GET /a HTTP/1.1\r\nHost: a\r\n\r\n",
        "GET /a HTTP/1.0\r\n\r\n",
        "POST /a HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\n1",
    ] {
        let mut client = connect(&node).await;
        client.write_all(request.as_bytes()).await.unwrap();
        client.shutdown().await.unwrap();
        let head = read_head(&mut client).await;
        assert_eq!(read_body(&mut client, &head).await.len(), 4 * MIB, "{request}");
    }
}

#[tokio::test]
async fn header_names_keep_their_letter_case_in_both_directions() {
    const REPLY: &str =
        "200 OK\nCACHE-CONTROL: public, max-age=60\nETag: \"1\"\nx-amz-meta-a: 1\nEXT:";
    let origin = WireOrigin::new(async |_| on_the_wire(REPLY, "ok")).await;
    let settings =
        "set-request-header = 'X-API-key: 1'\nset-response-header = 'X-XSS-Protection: 0'";
    for settings in ["", settings] {
        let ([edge, home], _site) = pair_before(&origin.url, settings).await;
        for (node, method) in [(&edge, "POST"), (&edge, "GET"), (&edge, "GET"), (&home, "GET")] {
            let lines = "Host: a\r\nSOAPAction: go\r\nx-low: 1\r\nContent-Length: 0";
            let request = format!("{method} /a HTTP/1.1\r\n{lines}\r\n\r\n");
            let (head, _) = exchange(&mut connect(node).await, &request).await;
            for name in ["CACHE-CONTROL", "ETag", "x-amz-meta-a", "EXT", "Content-Length"] {
                assert!(head.contains(&format!("\n{name}:")), "{name} in {head}");
            }
            let asked = origin.heard().pop().unwrap().head;
            for name in ["Host", "SOAPAction", "x-low"] {
                assert!(asked.contains(&format!("\n{name}:")), "{name} in {asked}");
            }
            let has_own = [head.contains("\nX-XSS-Protection:"), asked.contains("\nX-API-key:")];
            assert_eq!(has_own, [!settings.is_empty(); 2]);
            assert!(![head, asked].concat().to_lowercase().contains("spelling"));
        }
    }
}

#[tokio::test]
async fn a_reply_may_have_many_header_lines_up_to_a_limit() {
    let origin = WireOrigin::new(async |heard| {
        let links =
            "\nLink: <https://elsewhere.example/a>".repeat(heard.target()[1..].parse().unwrap());
        on_the_wire(&format!("200 OK\nCache-Control: max-age=60{links}"), "")
    })
    .await;
    let (nodes, _site) = pair_before(&origin.url, "").await;
    for (node, method) in [(&nodes[0], "GET"), (&nodes[1], "GET"), (&nodes[0], "POST")] {
        for (count, status) in [(120, "200"), (990, "200"), (1001, "502")] {
            let request = format!("{method} /{count} HTTP/1.1\r\nHost: a\r\n\r\n");
            let (head, _) = exchange(&mut connect(node).await, &request).await;
            let wanted = if status == "200" { count } else { 0 };
            assert_eq!((&head[9..12], head.matches("\nLink: ").count()), (status, wanted));
        }
    }
}

#[tokio::test]
async fn a_reply_with_an_untidy_head_is_passed_on_tidy() {
    const LINES: [(&str, &str, &str); 6] = [
        ("GET", "Content-Length: 2, 2", "Content-Length: 2"),
        ("GET", "Content-Length: 2\r\nContent-Length: 2", "Content-Length: 2"),
        ("GET", "Content-Length : 2", "Content-Length: 2"),
        ("GET", "Content-Length: 2\r\nX-Note: a\r\n b", "X-Note: a b"),
        ("POST", "Content-Length: 2,2", "Content-Length: 2"),
        ("HEAD", "Content-Length: unknown", "Cache-Control: max-age=60"),
    ];
    let origin = WireOrigin::new(async |heard| {
        let (method, lines, _) = LINES[heard.target()[1..].parse::<usize>().unwrap()];
        let body = if method == "HEAD" { "" } else { "ok" };
        Some(format!("HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\n{lines}\r\n\r\n{body}"))
    })
    .await;
    let (nodes, _site) = pair_before(&origin.url, "").await;
    let doors = [(&nodes[0], ""), (&nodes[1], ""), (&nodes[0], "Authorization: NTLM a\r\n")];
    for (number, (method, lines, tidy)) in LINES.into_iter().enumerate() {
        for (node, login) in doors {
            let request = format!("{method} /{number} HTTP/1.1\r\nHost: a\r\n{login}\r\n");
            let (head, _) = exchange(&mut connect(node).await, &request).await;
            let is_tidy = head.matches(&format!("\n{tidy}\r")).count() == 1;
            assert!(head.starts_with("HTTP/1.1 200") && is_tidy, "{lines}: {head}");
        }
    }
}

#[tokio::test]
async fn all_who_take_gzip_share_one_fetch_and_warm_makes_it() {
    let origin = Origin::new(|request| {
        let head = fresh().header("vary", "accept-encoding");
        match ["br", "gzip"]
            .into_iter()
            .find(|it| header(&request, "accept-encoding").split(", ").any(|offer| offer == *it))
        {
            Some(coding) => head.header("content-encoding", coding).sized(coding),
            None => head.sized("plain"),
        }
    })
    .await;
    let (nodes, site) = pair_before(&origin.url, "").await;
    let grpc = nodes[0].process.addresses().grpc;
    assert_eq!(run(site.dir(), &format!("warm {}/warm --cloudlet {grpc}", origin.url)).await.0, 0);
    let (_, said, _) = run(site.dir(), &format!("explain /warm --cloudlet {grpc}")).await;
    assert!(said.starts_with("Stored and fresh"), "{said}");

    let spellings =
        ["gzip, deflate, br, zstd", "gzip", "deflate,GZIP", "br;q=1.0, gzip;q=0.8", "x-gzip", "*"];
    for path in ["/warm", "/cold"] {
        for (turn, offers) in spellings.into_iter().enumerate() {
            let got =
                nodes[turn % 2].get(DOORS[turn % 3], path, &[("accept-encoding", offers)]).await;
            assert_eq!(got.text().await, "gzip", "{offers}");
        }
    }
    assert_eq!(origin.fetches(), 2);
    for (offers, wanted) in
        [("identity", "plain"), ("gzip;q=0", "plain"), ("br", "br"), ("gzip", "gzip")]
    {
        let got = nodes[0].get(Door::Http1, "/cold", &[("accept-encoding", offers)]).await;
        assert_eq!(got.text().await, wanted, "{offers}");
    }
}

#[tokio::test]
async fn an_origin_without_gzip_is_asked_for_the_clients_other_codings() {
    let origin = Origin::new(|request| {
        let head = fresh().header("vary", "accept-encoding");
        match header(&request, "accept-encoding").contains("br") {
            true => head.header("content-encoding", "br").sized("brotli"),
            false => head.status(406).sized(""),
        }
    })
    .await;
    let (nodes, _site) = pair_before(&origin.url, "").await;
    for (path, first) in [("/a", 0), ("/b", 1)] {
        for node in nodes.iter().cycle().skip(first).take(4) {
            let got = node.get(Door::Http1, path, &[("accept-encoding", "gzip, br")]).await;
            assert_eq!(got.text().await, "brotli", "{path}");
        }
    }
}

#[tokio::test]
async fn the_last_member_of_proxy_status_tells_whose_error_it_is() {
    let dead = ReservedPort::new();
    let (parent, _site) = node_before(&format!("http://{}", dead.address()), &[]).await;
    let (child, _site) =
        node_before(&format!("http://{}", parent.process.addresses().http), &[]).await;
    let failing = Origin::new(|_| Response::builder().status(502).sized("")).await;
    let (plain, _site) = node_before(&failing.url, &[]).await;
    for method in ["GET", "POST"] {
        let members = async |node: &Node| {
            let got = node.send(method, "/", &[], "").await;
            assert_eq!(got.status, 502);
            let lines = got.headers.get_all("proxy-status").into_iter();
            lines.map(|line| line.to_str().unwrap()).collect::<Vec<_>>().join(", ")
        };
        let own = "cloudlet; error=destination_unavailable";
        assert_eq!(members(&parent).await, own);
        assert_eq!(members(&child).await, format!("{own}, cloudlet; received-status=502"));
        assert_eq!(members(&plain).await, "");
    }
}

#[tokio::test]
async fn the_nodes_own_errors_have_no_body_for_a_head() {
    let origin = WireOrigin::new(async |_| None).await;
    let (node, _site) = node_before(&origin.url, &[]).await;
    let proxy = node.process.addresses().http;
    for (path, status) in [("/../a", 400), ("/a", 502)] {
        for http2 in [false, true] {
            let page = send(proxy, http2, "GET", path, &[], "").await.text().await;
            let got = send(proxy, http2, "HEAD", path, &[], "").await;
            assert_eq!(got.header("content-length"), page.len().to_string());
            assert_eq!((got.status, got.bytes().await), (status, Ok(vec![])));
        }
    }
}

#[tokio::test]
async fn what_follows_a_refused_connect_is_not_taken_for_a_request() {
    let origin = WireOrigin::new(async |_| on_the_wire("200 OK", "")).await;
    let (node, _site) = node_before(&origin.url, &[]).await;
    let tunnelled = "GET /a HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n";
    let request = format!("CONNECT a:80 HTTP/1.1\r\nHost: a:80\r\n\r\n{tunnelled}");
    let (status, mut client) = raw(&node, &request).await;
    let mut rest = String::new();
    client.read_to_string(&mut rest).await.unwrap();
    assert_eq!((&status[9..12], &*rest), ("405", "cloudlet: this is not a forward proxy\n"));
}

#[tokio::test]
async fn a_bad_body_is_the_clients_fault_and_a_bad_reply_the_origins() {
    let origin = WireOrigin::new(|heard| async move {
        match heard.target() {
            "/switch" => Some("HTTP/1.1 101 Switching\r\nUpgrade: tcp\r\n\r\n".into()),
            "/?a" => on_the_wire("200 OK", ""),
            _ => std::future::pending().await,
        }
    })
    .await;
    let (node, _site) = node_before(&origin.url, &[]).await;
    let own = node.process.addresses().http;
    for (request, status) in [
        ("POST /a HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\nzz", "400"),
        ("POST /a HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0", "501"),
        ("POST /a HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked, chunked\r\n\r\n0", "501"),
        ("GET /switch HTTP/1.1\r\nHost: a", "502"),
        (&format!("GET http://{own}?a HTTP/1.1\r\nHost: a"), "200"),
    ] {
        let (head, _) = exchange(&mut connect(&node).await, &format!("{request}\r\n\r\n")).await;
        assert_eq!(&head[9..12], status, "{request}");
    }
}

#[tokio::test]
async fn a_reply_that_breaks_off_still_has_its_head_and_one_that_ends_has_its_trailers() {
    const HEAD: &str = "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nTrailer: X-Sum\r\n";
    let origin = WireOrigin::new(async |heard| {
        let end = if heard.head.starts_with("POST") { "0\r\nX-Sum: 1\r\n\r\n" } else { "zz\r\n" };
        Some(format!("{HEAD}Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n{end}"))
    })
    .await;
    let (node, _site) = node_before(&origin.url, &[]).await;
    for (method, end) in [("GET", "1\r\na\r\n"), ("POST", "0\r\nX-Sum: 1\r\n\r\n")].repeat(10) {
        let mut client = connect(&node).await;
        let request =
            format!("{method} /a HTTP/1.1\r\nHost: a\r\nTE: trailers\r\nConnection: close\r\n\r\n");
        client.write_all(request.as_bytes()).await.unwrap();
        let mut reply = String::new();
        client.read_to_string(&mut reply).await.unwrap();
        assert!(reply.starts_with("HTTP/1.1 200") && reply.ends_with(end), "{reply}");
    }
}
