//! Requests and replies at the edges of HTTP. Routes and loops are tested in `doors/proxy.rs`.

use futures_util::{StreamExt, future::join_all, stream};
use http::Response;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};
use tonic::Code;

use super::*;

#[tokio::test]
async fn a_request_of_two_lengths_smuggles_no_second_one() {
    let origin = Origin::new(|request| {
        assert_ne!(request.uri().path(), "/smuggled");
        fresh().sized("")
    })
    .await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    let hidden = "GET /smuggled HTTP/1.1\r\nHost: a\r\n\r\n";
    let chunked = format!("{:x}\r\n{hidden}\r\n0\r\n\r\n", hidden.len());
    for (headers, statuses) in [
        ("Content-Length: 4\r\nTransfer-Encoding: chunked", &["200", "400"][..]),
        ("Transfer-Encoding: chunked\r\nContent-Length: 4", &["200", "400"]),
        ("Content-Length: 4\r\nContent-Length: 0", &["400"]),
        ("Content-Length: +4", &["400"]),
        ("Transfer-Encoding: chunked, identity", &["400"]),
        ("Transfer-Encoding : chunked", &["400"]),
    ] {
        for method in ["GET", "POST"] {
            let before = origin.fetches();
            let (line, _) = raw(
                node,
                &format!("{method} /a HTTP/1.1\r\nHost: a\r\n{headers}\r\n\r\n{chunked}"),
            )
            .await;
            assert!(statuses.contains(&&line[9..12]), "{headers}: {line}");
            assert_eq!(origin.fetches() - before, usize::from(line.contains("200")));
            assert!(
                origin.fetches() == before || !origin.last_headers().contains_key("content-length")
            );
        }
    }
}

#[tokio::test]
async fn a_reply_of_two_lengths_poisons_no_other_key() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let flag = format!("--origin=http://{}", listener.local_addr().unwrap());
    let answer = async |mut stream: TcpStream| {
        let mut request = [0; 4096];
        while stream.read(&mut request).await.is_ok_and(|count| count > 0) {
            let rest = match &request[4..8] {
                b"/two" => "Content-Length: 2\r\nContent-Length: 4\r\n\r\nevil",
                b"/mix" => {
                    "Content-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nfour\r\n0\r\n\r\n"
                }
                b"/ext" => {
                    "Content-Length: 2\r\n\r\nokHTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 4\r\n\r\nevil"
                }
                _ => "Content-Length: 4\r\n\r\ngood",
            };
            _ = stream
                .write_all(
                    format!("HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\n{rest}").as_bytes(),
                )
                .await;
        }
    };
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(answer(stream));
        }
    });
    let site = Site::new(&echo().await);
    let node = site.bare("a", &[&flag]).await;
    for (path, expected) in [("/two", None), ("/mix", Some("four")), ("/ext", Some("ok"))] {
        for _ in 0..2 {
            let got = node.get(Door::Http1, path, &[]).await;
            assert_eq!(got.status, if expected.is_some() { 200 } else { 502 }, "{path}");
            assert!(expected.is_none() || Some(&*got.text().await) == expected, "{path}");
        }
        assert_eq!(node.get(Door::Http1, &format!("/after{path}"), &[]).await.text().await, "good");
    }
}

#[tokio::test]
async fn a_redirect_is_passed_on_and_forged_headers_are_not() {
    let elsewhere = echo().await;
    let location = format!("{}/secret", elsewhere.url);
    let to = location.clone();
    let origin = Origin::new(move |_| {
        fresh().status(302).header("location", &to).header("cloudlet-source", "local").sized("")
    })
    .await;
    let site = Site::new(&origin);
    let nodes: [_; 2] = site.nodes(&[]).await;
    let forged = [
        "forwarded",
        "x-forwarded-host",
        "x-forwarded-for",
        "x-real-ip",
        "x-original-url",
        "cloudlet-holder",
    ];
    let headers = forged.map(|name| (name, &*elsewhere.url));
    for (node, door) in nodes.iter().flat_map(|node| DOORS.map(|door| (node, door))) {
        let path = format!("/{}-{door:?}", node.process.addresses().http.port());
        let got = node.get(door, &path, &headers).await;
        assert_eq!((got.status, got.header("location"), got.source()), (302, &*location, "origin"));
        assert!(forged.iter().all(|name| !origin.last_headers().contains_key(*name)));
    }
    assert_eq!(nodes[0].send("POST", "/", &headers, "").await.status, 302);
    assert!(forged.iter().all(|name| !origin.last_headers().contains_key(*name)));
    assert_eq!(elsewhere.fetches(), 0);
}

#[tokio::test]
async fn what_real_clients_send_is_served_and_more_is_refused() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let nodes: [_; 2] = site.nodes(&[]).await;
    let node = &nodes[0];
    let path = format!("/{}", "p".repeat(8000));
    let cookie = "c".repeat(7000);
    for door in DOORS {
        assert_eq!(
            node.get(door, &path, &[("cookie", &cookie), ("x-more", &cookie)]).await.text().await,
            path
        );
    }
    let many: String = (0..101).map(|number| format!("x-{number}: 1\r\n")).collect();
    assert!(raw(node, &format!("GET / HTTP/1.1\r\n{many}\r\n")).await.0.contains("431"));
    let huge = "h".repeat(100_000);
    assert!(raw(node, &format!("GET / HTTP/1.1\r\nx: {huge}\r\n\r\n")).await.0.contains("431"));
    assert_eq!(node.get(Door::Http2, "/", &[("x", &huge)]).await.status, 431);
    for request in [node.request("/", &[("x", &huge)]), node.request(&format!("/{huge}"), &[])] {
        assert_eq!(node.grpc_get(request).await.err().unwrap().code(), Code::InvalidArgument);
    }
}

#[tokio::test]
async fn fifty_readers_that_stall_hold_little_of_their_bodies() {
    // So much that a node which read ahead of its clients could not hide it.
    let piece = content(0, MIB);
    let origin = Origin::new(move |_| {
        let pieces = stream::repeat(piece.clone()).take(64).map(Ok).boxed();
        Response::builder().header("cache-control", "no-store").streaming(pieces)
    })
    .await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&["--memory=1MiB"]).await;
    let paths: Vec<_> = (0..50).map(|number| format!("/{number}")).collect();
    let readers = join_all(
        paths.iter().zip(DOORS.iter().cycle()).map(|(path, &door)| node.get(door, path, &[])),
    )
    .await;
    let mut written = 0;
    eventually("the node waits for them", async || {
        std::mem::replace(&mut written, node.metric("cloudlet_origin_bytes_total").await) == written
            && written > 0
    })
    .await;
    // Most of that is in the kernel's and the clients' buffers.
    assert!(written < 50 * 16 * MIB as u64, "{written}");
    for reader in readers.into_iter().take(3) {
        assert_eq!(reader.bytes().await.unwrap().len(), 64 * MIB);
    }
}
