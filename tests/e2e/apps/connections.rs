//! Connections to origins: those that sign in, die, or turn requests away.

use std::{
    collections::HashMap,
    future::ready,
    sync::{Arc, Mutex},
};

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::{
    io::{AsyncWriteExt, BufReader},
    net::TcpListener,
    sync::Barrier,
};

use super::*;

#[tokio::test]
async fn a_connection_that_has_signed_in_serves_only_its_own_client() {
    let signed_in = Mutex::new(HashMap::new());
    let origin = WireOrigin::new(move |request| {
        let mut signed_in = signed_in.lock().unwrap();
        let step = request.header("authorization").split_once(' ').map(|(_, step)| step);
        let state: &mut String = signed_in.entry(request.connection).or_default();
        match step {
            Some("hello") => *state = "challenged".into(),
            Some(user) if state == "challenged" || user == "ticket" => *state = user.into(),
            _ => {}
        }
        ready(match &**state {
            "" | "challenged" => on_the_wire("401 No\nWWW-Authenticate: NTLM", "log in"),
            user => on_the_wire("200 OK\nCache-Control: max-age=60", user),
        })
    })
    .await;
    let (nodes, _site) = pair_before(&origin.url, "").await;
    let strangers_get_nothing = async || {
        for (node, door) in nodes.iter().flat_map(|node| DOORS.map(|door| (node, door))) {
            assert_eq!(node.get(door, "/me", &[]).await.status, 401);
        }
    };

    for scheme in ["NTLM", "negotiate"] {
        let mut client = connect(&nodes[0]).await;
        for (authorization, wanted) in [
            (format!("Authorization: {scheme} hello\r\n"), "log in"),
            (format!("Authorization: {scheme} ann\r\n"), "ann"),
            (String::new(), "ann"),
            ("X-Forwarded-For: 192.0.2.2\r\n".into(), "log in"),
        ] {
            let request = format!("GET /me HTTP/1.1\r\nHost: site\r\n{authorization}\r\n");
            assert_eq!(exchange(&mut client, &request).await.1, wanted);
            strangers_get_nothing().await;
        }
    }
    for door in DOORS {
        let got = nodes[0].get(door, "/me", &[("authorization", "Negotiate ticket")]).await;
        assert_eq!(got.text().await, "ticket");
        strangers_get_nothing().await;
    }
}

#[tokio::test]
async fn an_idempotent_request_gets_a_new_connection_when_all_in_the_pool_have_died() {
    let all_open = Arc::new(Barrier::new(8));
    let origin = WireOrigin::new(move |request| {
        let all_open = all_open.clone();
        async move {
            if request.target() == "/open" {
                all_open.wait().await;
            }
            on_the_wire("200 OK", &request.body).filter(|_| request.earlier == 0)
        }
    })
    .await;
    let (node, _site) = node_before(&origin.url, &[]).await;
    join_all([(); 8].map(async |()| node.send("POST", "/open", &[], "").await.text().await)).await;
    for (method, body) in [
        ("GET", ""),
        ("HEAD", ""),
        ("OPTIONS", ""),
        ("DELETE", ""),
        ("PUT", "new"),
        ("PROPFIND", "all"),
        ("MKCOL", ""),
    ] {
        let got = node.send(method, "/a", &[], body).await;
        assert_eq!((got.status, &*got.text().await), (200, body), "{method}");
    }

    let got = node.send("POST", "/order", &[], "one pizza").await;
    assert_eq!(got.header("proxy-status"), "cloudlet; error=http_protocol_error");
    assert_eq!(origin.heard().iter().filter(|heard| heard.target() == "/order").count(), 1);
}

/// Echoes bodies in HTTP/2. It refuses every third stream, and has each connection go away early.
async fn reluctant_origin(tls: tokio_rustls::TlsAcceptor, done: Arc<Mutex<Vec<Bytes>>>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let serve = async |stream, done: Arc<Mutex<Vec<Bytes>>>| {
        let mut connection = h2::server::handshake(stream).await.ok()?;
        for number in 1.. {
            let (request, mut respond) = connection.accept().await?.ok()?;
            if number == 10 {
                connection.graceful_shutdown();
            }
            let done = done.clone();
            tokio::spawn(async move {
                let body = request.into_body().data().await?.ok()?;
                if number % 3 == 0 {
                    respond.send_reset(h2::Reason::REFUSED_STREAM);
                    return None;
                }
                done.lock().unwrap().push(body.clone());
                respond.send_response(Response::new(()), false).ok()?.send_data(body, true).ok()
            });
        }
        Some(())
    };
    tokio::spawn(async move {
        loop {
            let stream = tls.accept(listener.accept().await.unwrap().0).await;
            stream.into_iter().for_each(|stream| _ = tokio::spawn(serve(stream, done.clone())));
        }
    });
    url
}

#[tokio::test]
async fn what_an_origin_has_turned_away_unprocessed_is_sent_again_and_done_once() {
    let ca = Ca::new();
    let done = Arc::<Mutex<Vec<Bytes>>>::default();
    let site = Site::before(&reluctant_origin(ca.acceptor("127.0.0.1", "h2"), done.clone()).await);
    let trusted = site.dir().join("ca.pem");
    fs::write(&trusted, ca.0.pem()).unwrap();
    let [node] = &site.nodes(&["--origin-ca-file", trusted.to_str().unwrap()]).await;
    let client = async |client| {
        for order in (0..10).map(|number| format!("{client}-{number}")) {
            assert_eq!(node.send("POST", "/order", &[], &order).await.text().await, order);
        }
    };
    join_all((0..16).map(client)).await;
    assert_eq!(done.lock().unwrap().len(), 160);
}

#[tokio::test]
async fn a_client_is_asked_for_its_body_only_if_the_origin_wants_it() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (node, _site) =
        node_before(&format!("http://{}", listener.local_addr().unwrap()), &[]).await;
    let put = "PUT /a HTTP/1.1\r\nHost: site\r\nExpect: 100-Continue\r\nContent-Length: 4\r\n\r\n";
    for first_word in
        ["HTTP/1.1 401 No\r\nContent-Length: 0\r\n\r\n", "HTTP/1.1 100 Go\r\n\r\n", ""]
    {
        let mut client = connect(&node).await;
        client.write_all(put.as_bytes()).await.unwrap();
        let mut origin = BufReader::new(listener.accept().await.unwrap().0);
        let asked = read_head(&mut origin).await;
        assert_eq!(header_in(&asked, "expect"), "100-continue");
        origin.write_all(first_word.as_bytes()).await.unwrap();

        let told = read_head(&mut client).await;
        if first_word.contains("401") {
            assert!(told.starts_with("HTTP/1.1 401"), "{told}");
            assert_eq!(
                read_head(&mut origin).await,
                "",
                "the connection is closed, without a body"
            );
            continue;
        }
        assert!(told.starts_with("HTTP/1.1 100"), "{told}");
        client.write_all(b"data").await.unwrap();
        assert_eq!(read_body(&mut origin, &asked).await, "data");
        let created = on_the_wire("201 Created\nConnection: close", "").unwrap();
        origin.write_all(created.as_bytes()).await.unwrap();
        assert!(read_head(&mut client).await.starts_with("HTTP/1.1 201"));
    }
}

#[tokio::test]
async fn an_upload_goes_without_expect_to_an_origin_that_rejects_that() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (node, _site) =
        node_before(&format!("http://{}", listener.local_addr().unwrap()), &[]).await;
    let origin = async {
        for status in ["417 No", "201 Created"] {
            let mut stream = BufReader::new(listener.accept().await.unwrap().0);
            let asked = read_head(&mut stream).await;
            let body = match header_in(&asked, "expect") {
                "" => read_body(&mut stream, &asked).await,
                _ => String::new(),
            };
            stream.write_all(on_the_wire(status, &body).unwrap().as_bytes()).await.unwrap();
        }
    };
    let (got, ()) =
        tokio::join!(node.send("PUT", "/a", &[("expect", "100-continue")], "data"), origin);
    assert_eq!((got.status, &*got.text().await), (201, "data"));
}

#[tokio::test]
async fn an_origin_that_refuses_an_upload_and_hangs_up_is_still_heard() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (node, _site) =
        node_before(&format!("http://{}", listener.local_addr().unwrap()), &[]).await;
    let body = "x".repeat(8 * MIB);
    for _ in 0..20 {
        let origin = async {
            let mut stream = BufReader::new(listener.accept().await.unwrap().0);
            read_head(&mut stream).await;
            stream.write_all(on_the_wire("413 Too Large", "").unwrap().as_bytes()).await.unwrap();
        };
        // In HTTP/2, so that the client itself is not cut off while it sends.
        let client = send(node.process.addresses().http, true, "POST", "/", &[], &body);
        assert_eq!(tokio::join!(client, origin).0.status, 413);
    }
}
