//! What a site stores and shares, through every door.

use std::io;

use futures_util::{StreamExt, future::join_all};
use http::Response;

use crate::harness::*;

#[tokio::test]
async fn ten_clients_share_one_fetch_though_the_first_hangs_up_halfway() {
    let gate = Gate::closed();
    let body = content(1, 3 * MIB);
    let held = gate.clone();
    let object = body.clone();
    let origin = Origin::new(move |_| {
        let halves = held.between(object.slice(..3 * MIB / 2), Ok(object.slice(3 * MIB / 2..)));
        fresh().header("content-length", object.len()).streaming(halves)
    });
    let origin = origin.await;
    let site = Site::new(&origin);
    let nodes = site.nodes::<3>(&[]).await;

    for (round, door) in DOORS.into_iter().enumerate() {
        gate.set_open(false);
        let path = format!("/{round}");
        let mut first = nodes[0].get(door, &path, &[]).await;
        let others = join_all((0..9).map(|client| nodes[client % 3].get(door, &path, &[]))).await;
        first.body.next().await.unwrap().unwrap();
        drop(first);
        gate.set_open(true);
        for got in join_all(others.into_iter().map(Got::bytes)).await {
            assert!(got.unwrap() == body, "{door:?}");
        }
        assert_eq!(origin.fetches(), round + 1, "{door:?}");
    }
}

#[tokio::test]
async fn a_body_that_the_origin_cuts_short_fails_and_is_not_stored() {
    let gate = Gate::closed();
    let held = gate.clone();
    let origin = Origin::new(move |request| {
        let sized = request.uri().path().starts_with("/sized");
        let head = if sized { fresh().header("content-length", 2 * MIB) } else { fresh() };
        // What has come of a body with both a length and a strong validator is kept.
        head.header("etag", if sized { "W/\"1\"" } else { "\"1\"" })
            .streaming(held.between(content(1, MIB + 9), Err(io::Error::other("cut"))))
    });
    let origin = origin.await;
    let site = Site::new(&origin);
    let nodes = site.nodes::<2>(&[]).await;

    let mut fetches = 0;
    for (door, path) in DOORS.into_iter().flat_map(|door| [(door, "/sized"), (door, "/chunked")]) {
        for node in &nodes {
            gate.set_open(false);
            let got = node.get(door, path, &[]).await;
            gate.set_open(true);
            assert!(got.bytes().await.is_err(), "{door:?} {path}");
            fetches += 1;
            assert_eq!(origin.fetches(), fetches);
        }
    }
    for node in &nodes {
        assert_eq!(node.metric("cloudlet_store_objects").await, 0);
    }
}

#[tokio::test]
async fn gzip_and_identity_clients_each_get_their_own_form() {
    let origin = Origin::new(|request| {
        let head = fresh().header("vary", "Accept-Encoding");
        match request.headers().get("accept-encoding") {
            Some(coding) if coding == "gzip" => {
                head.header("content-encoding", "gzip").sized("packed")
            }
            _ => head.sized("plain"),
        }
    });
    let origin = origin.await;
    let site = Site::new(&origin);
    let nodes = site.nodes::<3>(&[]).await;
    for (node, door) in nodes.iter().flat_map(|node| DOORS.map(|door| (node, door))) {
        let got = node.get(door, "/a", &[("accept-encoding", "gzip")]).await;
        assert_eq!(got.header("content-encoding"), "gzip");
        assert_eq!(got.text().await, "packed");
        let got = node.get(door, "/a", &[]).await;
        assert_eq!(got.header("content-encoding"), "");
        assert_eq!(got.text().await, "plain");
    }
    assert_eq!(origin.fetches(), 2);
}

#[tokio::test]
async fn a_reply_to_credentials_is_shared_only_if_the_origin_says_so() {
    let origin = Origin::new(|request| match request.headers().get("authorization") {
        None => Response::builder().status(401).sized("who?"),
        Some(_) if request.uri().path() == "/public" => {
            fresh().header("cache-control", "public").sized("open")
        }
        Some(user) => fresh().sized(user.as_bytes().to_vec()),
    });
    let origin = origin.await;
    let site = Site::new(&origin);
    let [a, b] = &site.nodes(&[]).await;
    for door in DOORS {
        for (one, other) in [(a, b), (b, a)] {
            let as_user =
                async |node: &Node, user| node.get(door, "/mine", &[("authorization", user)]).await;
            assert_eq!(as_user(one, "ann").await.summary().await, "origin: ann");
            assert_eq!(other.get(door, "/mine", &[]).await.status, 401);
            assert_eq!(as_user(other, "bob").await.summary().await, "origin: bob");
        }
    }
    a.get(Door::Http1, "/public", &[("authorization", "ann")]).await.text().await;
    assert_eq!(b.get(Door::Grpc, "/public", &[]).await.text().await, "open");
}

#[tokio::test]
async fn a_cookie_is_replayed_only_if_the_operator_allows_it() {
    let origin =
        Origin::new(|_| fresh().header("set-cookie", "a=1").header("set-cookie", "b=2").sized("x"))
            .await;
    for (flags, second_source) in [(&[][..], "origin"), (&["--store-set-cookie"], "local")] {
        let site = Site::new(&origin);
        let [node] = &site.nodes(flags).await;
        node.get(Door::Http1, "/a", &[]).await.text().await;
        let got = node.get(Door::Grpc, "/a", &[]).await;
        assert_eq!(got.source(), second_source);
        assert_eq!(got.headers.get_all("set-cookie").iter().collect::<Vec<_>>(), ["a=1", "b=2"]);
    }
}

#[tokio::test]
async fn bodies_around_the_grpc_message_limit_arrive_intact() {
    let origin = Origin::new(|request| {
        fresh().sized(content(1, request.uri().path()[1..].parse().unwrap()))
    })
    .await;
    let site = Site::new(&origin);
    let [a, b] = &site.nodes(&[]).await;
    for size in [0, 4 * MIB - 1, 4 * MIB, 64 * MIB] {
        // Whichever is the home, the body crosses between the two.
        for (node, door) in [(a, Door::Grpc), (b, Door::Grpc), (a, Door::Http1), (b, Door::Http2)] {
            let body = node.get(door, &format!("/{size}"), &[]).await.bytes().await.unwrap();
            assert!(body == content(1, size), "{size} bytes by {door:?}");
        }
    }
    assert_eq!(origin.fetches(), 4);
}

#[tokio::test]
async fn hop_by_hop_headers_are_neither_forwarded_nor_stored() {
    let origin = Origin::new(|_| {
        let head =
            fresh().header("connection", "x-link").header("x-link", "1").header("x-kept", "1");
        head.header("keep-alive", "timeout=5").header("proxy-authenticate", "Basic").sized("x")
    });
    let origin = origin.await;
    let site = Site::new(&origin);
    let [a, b] = &site.nodes(&[]).await;
    let sent = [
        ("connection", "x-hop"),
        ("x-hop", "1"),
        ("te", "trailers"),
        ("proxy-authorization", "Basic abc"),
        ("x-forwarded-host", "forged"),
    ];
    let headers = [&sent[..], &[("x-end", "1")]].concat();
    let check = |got: Got| {
        let seen = origin.last_headers();
        assert!(
            seen.contains_key("x-end") && sent.iter().all(|(name, _)| !seen.contains_key(*name)),
            "{seen:?}"
        );
        let leaked = ["connection", "x-link", "keep-alive", "proxy-authenticate"]
            .map(|name| got.header(name));
        assert_eq!((got.header("x-kept"), leaked), ("1", [""; 4]));
    };
    for door in [Door::Http1, Door::Grpc] {
        for node in [a, b, a] {
            check(node.get(door, &format!("/{door:?}"), &headers).await);
        }
    }
    check(send(a.process.addresses().http, false, "POST", "/a", &headers, "x").await);
}

#[tokio::test]
async fn a_stale_copy_is_validated_and_a_clients_own_copy_confirmed() {
    let origin = Origin::new(|request| match request.headers().get("if-none-match") {
        Some(tag) if tag == "\"1\"" => fresh().status(304).header("etag", "\"1\"").sized(""),
        _ => Response::builder()
            .header("cache-control", "max-age=0")
            .header("etag", "\"1\"")
            .sized("x"),
    });
    let origin = origin.await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    for door in DOORS {
        let path = format!("/{door:?}");
        for status in ["fwd=miss; stored", "fwd=stale; fwd-status=304", "hit"] {
            let got = node.get(door, &path, &[]).await;
            assert_eq!(got.header("cache-status"), format!("cloudlet; {status}"));
            assert_eq!(got.headers.contains_key("age"), status == "hit");
            assert_eq!(got.text().await, "x");
            node.committed().await;
        }
        assert_eq!(node.get(door, &path, &[("if-none-match", "\"1\"")]).await.status, 304);
    }
    assert_eq!(origin.fetches(), 6);
}

#[tokio::test]
async fn a_change_through_one_node_removes_the_copies_on_all() {
    let version = std::sync::Mutex::new(0);
    let origin = Origin::new(move |request| {
        let mut version = version.lock().unwrap();
        *version += usize::from(request.method() == "PUT");
        fresh().sized(version.to_string())
    });
    let origin = origin.await;
    let site = Site::new(&origin);
    let nodes = site.nodes::<3>(&[]).await;
    for (version, changer) in nodes.iter().enumerate() {
        for node in &nodes {
            assert_eq!(node.get(Door::Grpc, "/a", &[]).await.text().await, version.to_string());
        }
        send(changer.process.addresses().http, false, "PUT", "/a", &[], "new").await;
    }
}
