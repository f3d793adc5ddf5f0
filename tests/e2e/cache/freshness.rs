//! The HTTP rules that need real sockets: stale replies, interim replies, and cached POSTs.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use cloudlet_proto::v1::{ComputeRequest, Source, cache_service_client::CacheServiceClient};
use futures_util::{StreamExt, TryStreamExt};
use http::Response;
use http_body_util::BodyExt;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpListener,
};
use tonic::Code;

use crate::harness::*;

/// Answers every request with the bytes that `reply` gives, and closes the connection.
async fn raw_origin(reply: impl Fn() -> &'static str + Send + 'static) -> Origin {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut origin = echo().await;
    origin.url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        loop {
            let mut stream = BufReader::new(listener.accept().await.unwrap().0);
            let mut head = String::new();
            while !head.ends_with("\r\n\r\n")
                && stream.read_line(&mut head).await.is_ok_and(|n| n > 0)
            {}
            _ = stream.write_all(reply().as_bytes()).await;
        }
    });
    origin
}

#[tokio::test]
async fn awkward_headers_are_obeyed_or_kept_on_every_node() {
    let origin = Origin::new(|request| match request.uri().path() {
        "/no-store" => {
            Response::builder().header("cache-control", "max-age=60, No-Store").sized("x")
        }
        "/old" => fresh().header("age", u64::MAX).header("etag", "\"1\"").sized("x"),
        _ => fresh().header("link", "</1>").header("x", "-").header("link", "</2>").sized("x"),
    })
    .await;
    let site = Site::new(&origin);
    for (node, door) in site.nodes::<3>(&[]).await.iter().zip(DOORS).cycle().take(6) {
        for path in ["/no-store", "/old"] {
            assert_eq!(node.get(door, path, &[]).await.summary().await, "origin: x", "{path}");
        }
        let got = node.get(door, "/links", &[]).await;
        assert_eq!(Vec::from_iter(got.headers.get_all("link")), ["</1>", "</2>"]);
        got.text().await;
    }
    assert_eq!(origin.fetches(), 2 * 6 + 1);
}

#[tokio::test]
async fn without_the_cloud_every_node_serves_the_sites_stale_copy_up_to_the_routes_limit() {
    let is_down = Arc::new(AtomicBool::new(false));
    let down = is_down.clone();
    let origin = raw_origin(move || match down.load(SeqCst) {
        true => "",
        false => "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nAge: 600\r\nContent-Length: 1\r\nConnection: close\r\n\r\nx",
    })
    .await;
    let site = Site::new(&origin);
    let config = site.dir().join("routes.toml");
    let route =
        format!("[[route]]\nprefix = '/strict'\norigin = '{}'\nstale-limit = '5m'", origin.url);
    std::fs::write(&config, route).unwrap();
    let nodes =
        &site.nodes::<3>(&["--discovery=query", "--config", config.to_str().unwrap()]).await;
    for path in ["/a", "/strict"] {
        nodes[0].get(Door::Http1, path, &[]).await.text().await;
    }
    all_committed(nodes).await;
    is_down.store(true, SeqCst);
    for (node, door) in nodes.iter().zip(DOORS) {
        let got = node.get(door, "/a", &[]).await;
        assert!(
            got.header("cache-status")
                .starts_with("cloudlet; fwd=stale; detail=origin-unreachable; ttl=-5")
        );
        assert_eq!(got.summary().await, "stale: x");
        assert_eq!(node.get(Door::Http1, "/strict", &[]).await.status, 502);
        assert_eq!(node.metric("cloudlet_requests_total{source=\"stale\"}").await, 1);
    }
}

#[tokio::test]
async fn early_hints_reach_an_http_1_1_client_through_the_home_and_are_not_stored() {
    let origin = raw_origin(|| {
        "HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n\
        HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
    })
    .await;
    let site = Site::new(&origin);
    let [node, _other] = &site.nodes(&[]).await;
    for (n, method) in ["GET"; 8].into_iter().chain(["OPTIONS"]).enumerate() {
        let (first, mut rest) =
            raw(node, &format!("{method} /{n} HTTP/1.1\r\nHost: a\r\n\r\n")).await;
        let mut last = String::new();
        rest.read_line(&mut last).await.unwrap();
        assert_eq!((&*first, &*last), ("HTTP/1.1 103 Early Hints", "HTTP/1.1 200 OK\r\n"));
    }
    assert_eq!(raw(node, "GET /0 HTTP/1.1\r\nHost: a\r\n\r\n").await.0, "HTTP/1.1 200 OK");
    assert_eq!(raw(node, "GET /new HTTP/1.0\r\n\r\n").await.0, "HTTP/1.0 200 OK");
    for door in DOORS {
        let got = node.get(door, &format!("/{door:?}"), &[]).await;
        assert_eq!((got.status, got.header("link")), (200, ""));
    }
}

#[tokio::test]
async fn a_change_also_purges_the_location_that_it_names() {
    let origin = Origin::new(|request| match request.method().as_str() {
        "POST" => Response::builder().status(303).header("location", "/list").sized(""),
        "DELETE" => Response::builder().status(500).sized(""),
        _ => fresh().sized("x"),
    })
    .await;
    let site = Site::new(&origin);
    let [a, b] = &site.nodes(&[]).await;
    a.get(Door::Http1, "/list", &[]).await.text().await;
    for (method, path, next) in [("DELETE", "/list", "local: x"), ("POST", "/form", "origin: x")] {
        b.send(method, path, &[], "").await;
        assert_eq!(a.get(Door::Http1, "/list", &[]).await.summary().await, next);
    }
}

#[tokio::test]
async fn a_pure_post_is_computed_once_for_the_site_through_both_doors() {
    let origin = Origin::new(|request| {
        let shout =
            request.into_body().into_data_stream().map_ok(|b| b.to_ascii_uppercase().into());
        Response::builder().streaming(shout.map_err(std::io::Error::other).boxed())
    })
    .await;
    let site = Site::new(&origin);
    let [a, b] = &site.nodes(&["--cache-post=8"]).await;
    let post = async |node: &Node, kind, body| {
        let got = node.send("POST", "/shout", &[("content-type", kind)], body).await;
        (got.source() == "origin", got.text().await)
    };
    for (node, kind, body, is_computed) in [
        (a, "a/b", "hello", true),
        (b, "a/b", "hello", false),
        (b, "a/c", "hello", true),
        (a, "a/b", "other", true),
        (a, "a/b", "too long a body", true),
        (a, "a/b", "too long a body", true),
        (a, "a/b", "hello", false),
    ] {
        assert_eq!(post(node, kind, body).await, (is_computed, body.to_uppercase()), "{body}");
    }
    let chunked = "POST /shout HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n\
        9\r\nover eigh\r\n1\r\nt\r\n0\r\n\r\n";
    assert_eq!(raw(a, chunked).await.0, "HTTP/1.1 200 OK");
    assert_eq!(a.get(Door::Http1, "/shout", &[]).await.summary().await, "origin: ");

    let compute = async |body: &'static str| {
        let request = Some(b.request("/shout", &[("content-type", "a/b")]));
        let call = ComputeRequest { request, body: body.into() };
        CacheServiceClient::new(b.channel()).compute(call).await.map(tonic::Response::into_inner)
    };
    let first = compute("hello").await.unwrap().message().await.unwrap().unwrap();
    assert_eq!((first.head.unwrap().source(), first.data), (Source::Local, "HELLO".into()));
    assert_eq!(compute("too long a body").await.unwrap_err().code(), Code::FailedPrecondition);

    a.purge(r#"{"url": "ORIGIN/shout"}"#).await;
    assert!(post(b, "a/b", "hello").await.0);
}
