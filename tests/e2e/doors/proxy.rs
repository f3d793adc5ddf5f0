//! The reverse proxy: routes, origins, and what passes through.

use std::{fs, io};

use futures_util::{StreamExt, TryStreamExt};
use http::Response;
use http_body_util::BodyExt;
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
};
use tonic::Code;

use crate::harness::*;

#[tokio::test]
async fn only_what_a_route_covers_is_served() {
    let origin = echo().await;
    let other = echo().await;
    let site = Site::new(&origin);
    let config = site.dir().join("routes.toml");
    fs::write(
        &config,
        format!("[[route]]\nhost = 'shop.test'\nprefix = '/img'\norigin = '{}/base'", origin.url),
    )
    .unwrap();
    let node = site.bare("a", &["--config", config.to_str().unwrap()]).await;

    assert_eq!(
        node.get(Door::Http1, "/img/a", &[("host", "shop.test")]).await.summary().await,
        "origin: /base/img/a"
    );
    assert_eq!(
        node.get(Door::Grpc, "/base/img/a", &[]).await.summary().await,
        "local: /base/img/a"
    );

    let elsewhere = other.url.trim_start_matches("http://");
    for (request, status) in [
        ("GET /img/a HTTP/1.1\r\nHost: other.test".to_owned(), "404"),
        ("GET /secret HTTP/1.1\r\nHost: shop.test".to_owned(), "404"),
        ("GET /img/../secret HTTP/1.1\r\nHost: shop.test".to_owned(), "400"),
        (format!("GET /img/{} HTTP/1.1\r\nHost: shop.test", "a".repeat(20_000)), "414"),
        (format!("GET http://{elsewhere}/img/a HTTP/1.1\r\nHost: shop.test"), "404"),
        (format!("CONNECT {elsewhere} HTTP/1.1\r\nHost: {elsewhere}"), "405"),
    ] {
        assert_eq!(
            &raw(&node, &format!("{request}\r\n\r\n")).await.0[9..12],
            status,
            "{request:.60}"
        );
    }
    let mut request = node.request("", &[]);
    request.url = format!("{}/img/a", other.url);
    assert_eq!(node.grpc_get(request).await.err().unwrap().code(), Code::FailedPrecondition);
    assert_eq!((origin.fetches(), other.fetches()), (1, 0));
}

#[tokio::test]
async fn the_default_route_ignores_the_host_and_reuses_its_connection() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    for key in 0..20 {
        let path = format!("/{key}");
        assert_eq!(node.get(Door::Http1, &path, &[("host", "one.test")]).await.text().await, path);
        assert_eq!(node.get(Door::Http1, &path, &[("host", "two.test")]).await.source(), "local");
    }
    assert_eq!(format!("http://{}", origin.last_headers()["host"].to_str().unwrap()), origin.url);
    assert!(origin.connections() < 5, "{} connections", origin.connections());

    let got = send(node.process.addresses().http, false, "HEAD", "/10", &[], "").await;
    assert_eq!((got.source(), got.header("content-length")), ("local", "3"));
}

#[tokio::test]
async fn other_methods_pass_through_with_their_bodies() {
    let origin = Origin::new(|request| {
        let head = fresh().header("x-method", request.method().as_str());
        head.streaming(request.into_body().into_data_stream().map_err(io::Error::other).boxed())
    });
    let origin = origin.await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    for (http2, method) in
        [(false, "POST"), (true, "POST"), (false, "PATCH"), (false, "GET"), (true, "GET")]
    {
        let body = format!("{method} {http2} ").repeat(20_000);
        let got = send(node.process.addresses().http, http2, method, "/a", &[], &body).await;
        assert_eq!(
            (got.header("x-method"), got.header("cache-status")),
            (method, "cloudlet; fwd=bypass")
        );
        assert!(got.text().await == body);
    }
}

#[tokio::test]
async fn a_websocket_is_tunnelled_both_ways() {
    let origin = Origin::new(|request| {
        assert_eq!(request.headers()["upgrade"], "websocket");
        tokio::spawn(async {
            let (mut from, mut to) =
                tokio::io::split(TokioIo::new(hyper::upgrade::on(request).await.unwrap()));
            tokio::io::copy(&mut from, &mut to).await
        });
        let head = Response::builder()
            .status(101)
            .header("connection", "upgrade")
            .header("upgrade", "websocket");
        head.streaming(futures_util::stream::empty().boxed())
    });
    let origin = origin.await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    let (status, mut socket) = raw(
        node,
        "GET /ws HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n",
    )
    .await;
    assert_eq!(status, "HTTP/1.1 101 Switching Protocols");
    for message in [1, 2] {
        socket.write_u64(message).await.unwrap();
        assert_eq!(socket.read_u64().await.unwrap(), message);
    }
}

#[tokio::test]
async fn an_https_origin_is_used_only_if_its_certificate_is_trusted() {
    for protocol in ["http/1.1", "h2"] {
        let ca = Ca::new();
        let origin = Origin::start(Some(ca.acceptor("127.0.0.1", protocol)), |request| {
            fresh().sized(format!("{:?}", request.version()))
        })
        .await;
        let site = Site::new(&origin);
        let authority = site.dir().join("ca.pem");
        fs::write(&authority, ca.0.pem()).unwrap();

        let refused = site.node("wary", &[], &[]).await.get(Door::Http1, "/a", &[]).await;
        assert_eq!(refused.status, 502);
        assert!(refused.text().await.contains("certificate"));

        let node = site.node("a", &[], &["--origin-ca-file", authority.to_str().unwrap()]).await;
        let version = if protocol == "h2" { "HTTP/2.0" } else { "HTTP/1.1" };
        assert_eq!(node.get(Door::Grpc, "/a", &[]).await.text().await, version);
    }
}

#[tokio::test]
async fn an_origin_that_is_down_or_silent_gives_502_or_504() {
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    for (address, timeout, status, code) in [
        (closed.local_addr().unwrap(), "--origin-timeout=1h", 502, Code::Unavailable),
        (silent.local_addr().unwrap(), "--origin-timeout=200ms", 504, Code::DeadlineExceeded),
    ] {
        let mut origin = echo().await;
        origin.url = format!("http://{address}");
        let site = Site::new(&origin);
        for node in &site.nodes::<2>(&[timeout]).await {
            let got = node.get(Door::Http1, "/a", &[]).await;
            assert_eq!(got.status, status);
            assert!(got.text().await.contains(&address.to_string()));
            assert_eq!(
                send(node.process.addresses().http, false, "POST", "/a", &[], "x").await.status,
                status
            );
            assert_eq!(node.grpc_get(node.request("/a", &[])).await.err().unwrap().code(), code);
        }
    }
}

#[tokio::test]
async fn a_request_that_comes_back_to_its_own_site_is_refused() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let [a, b] = &site.nodes(&[]).await;
    a.get(Door::Http1, "/a", &[]).await.text().await;
    let mark = origin.last_headers()["cdn-loop"].to_str().unwrap().to_owned();
    assert_eq!(b.get(Door::Http1, "/b", &[("cdn-loop", &mark)]).await.status, 508);
}

#[tokio::test]
async fn the_admin_api_wants_its_token_and_the_probes_do_not() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let token = site.dir().join("token");
    fs::write(&token, "sesame\r\n").unwrap();
    let node = site.bare("a", &["--admin-token-file", token.to_str().unwrap()]).await;
    assert_eq!(node.process.addresses().peer, None);
    for (path, token, status) in [
        ("/healthz", "", 200),
        ("/readyz", "", 200),
        ("/api/v1/status", "", 401),
        ("/api/v1/status", "Bearer sesam", 401),
        ("/api/v1/status", "Bearer sesame", 200),
    ] {
        assert_eq!(
            node.admin(path, &[("authorization", token)]).await.status,
            status,
            "{path} {token}"
        );
    }
}

#[tokio::test]
async fn a_chunked_get_keeps_its_body() {
    let origin = Origin::new(|request| {
        let body = request.into_body().into_data_stream().map_err(io::Error::other);
        fresh().header("content-length", 2).streaming(body.boxed())
    });
    let origin = origin.await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    let request =
        "GET /a HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n";
    assert_eq!(raw(node, request).await.1.read_u16().await.unwrap().to_be_bytes(), *b"hi");
}

#[tokio::test]
async fn a_change_invalidates_even_if_its_client_has_hung_up() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut origin = echo().await;
    origin.url = format!("http://{}", listener.local_addr().unwrap());
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    let next_request = async || {
        let mut stream = listener.accept().await.unwrap().0;
        assert_ne!(stream.read(&mut [0; 4096]).await.unwrap(), 0);
        stream
    };
    let reply = b"HTTP/1.1 200 OK\r\nConnection: close\r\nCache-Control: max-age=600\r\nContent-Length: 0\r\n\r\n";
    tokio::join!(node.get(Door::Http1, "/a", &[]), async {
        next_request().await.write_all(reply).await.unwrap()
    });
    assert_eq!(node.metric("cloudlet_store_objects").await, 1);

    // Only in HTTP/2 can a node tell a client that has gone from one that has merely finished sending.
    let (mut client, connection) = h2::client::handshake(connect(node).await).await.unwrap();
    tokio::spawn(connection);
    let delete = |path| http::Request::delete(format!("http://a{path}")).body(()).unwrap();
    let (_, mut stream) = client.send_request(delete("/a"), true).unwrap();
    let mut at_origin = next_request().await;
    stream.send_reset(h2::Reason::CANCEL);
    let refused = client.send_request(delete("/.."), true).unwrap().0.await.unwrap();
    assert_eq!(refused.status(), 400, "the node has read past the reset");
    at_origin.write_all(reply).await.unwrap();
    eventually("the copy is gone", async || node.metric("cloudlet_store_objects").await == 0).await;
}
