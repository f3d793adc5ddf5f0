//! Which connection a request takes, and what becomes of one that dies.

use std::sync::{Arc, Mutex};

use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    sync::Notify,
};
use tokio_rustls::rustls::HandshakeKind;

use super::*;

/// Serves a large body at `/large`, whose second half waits for `gate`, and a small one elsewhere.
async fn holding_origin(tls: Option<TlsAcceptor>, gate: &Gate) -> Origin {
    let gate = gate.clone();
    Origin::start(tls, move |request: Request<Incoming>| {
        let body = content(1, 2 * MIB);
        let from = request.headers().get("range").map(|range| {
            let range = cloudlet_core::ByteRange::parse(range).unwrap();
            range.within(body.len() as u64).unwrap().start as usize
        });
        match (request.uri().path(), from) {
            ("/large", None) => tagged("\"1\"")
                .header("content-length", body.len())
                .streaming(gate.between(body.slice(..MIB), Ok(body.slice(MIB..)))),
            ("/large", Some(from)) => tagged("\"1\"")
                .status(206)
                .header("content-range", format!("bytes {from}-{}/{}", body.len() - 1, body.len()))
                .sized(body.slice(from..)),
            _ => Response::builder().sized("small"),
        }
    })
    .await
}

#[tokio::test]
async fn small_requests_share_a_connection_but_not_with_a_download() {
    let (ca, gate) = (Ca::new(), Gate::closed());
    let origin = holding_origin(acceptor(&ca, "h2"), &gate).await;
    let (node, _site) = node_trusting(&origin.url, &ca, &[]).await;
    let small =
        async || assert_eq!(node.get(Door::Http1, "/small", &[]).await.text().await, "small");
    small().await;
    let large = node.get(Door::Http1, "/large", &[]).await;
    assert_eq!(origin.connections(), 1);
    for _ in 0..5 {
        small().await;
    }
    assert_eq!(origin.connections(), 2);
    gate.set_open(true);
    assert!(large.bytes().await.unwrap() == content(1, 2 * MIB));
}

#[tokio::test]
async fn a_warm_up_of_small_files_is_background_work_on_a_connection_apart() {
    let (ca, gate) = (Ca::new(), Gate::closed());
    let held = gate.clone();
    let origin = Origin::start(acceptor(&ca, "h2"), move |request| match request.uri().path() {
        "/small" => Response::builder().sized("small"),
        _ => {
            fresh().header("content-length", 2).streaming(held.between("a".into(), Ok("b".into())))
        }
    })
    .await;
    let (node, site) = node_trusting(&origin.url, &ca, &[]).await;
    let small =
        async || assert_eq!(node.get(Door::Http1, "/small", &[]).await.text().await, "small");
    small().await;
    let (grpc, url) = (node.process.addresses().grpc, &origin.url);
    let warm = format!("warm --cloudlet {grpc} {url}/1 {url}/2 {url}/3");
    let meanwhile = async {
        let all_began = async || node.metric("cloudlet_link_background_downloads").await == 3;
        eventually("three background downloads", all_began).await;
        small().await;
        assert_eq!(origin.connections(), 2);
        gate.set_open(true);
    };
    assert_eq!(tokio::join!(run(site.dir(), &warm), meanwhile).0.0, 0);
}

/// Passes connections on to `origin`. Each call of the notifier has the open ones fall silent.
async fn forgetful_router(origin: &str) -> (String, Arc<Notify>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let origin = origin.trim_start_matches("https://").to_owned();
    let forget = Arc::new(Notify::new());
    let forgotten = forget.clone();
    tokio::spawn(async move {
        loop {
            let mut near = listener.accept().await.unwrap().0;
            let mut far = TcpStream::connect(&origin).await.unwrap();
            let forgotten = forgotten.clone();
            tokio::spawn(async move {
                tokio::select! {
                    biased;
                    () = forgotten.notified() => std::future::pending().await,
                    _ = copy_bidirectional(&mut near, &mut far) => {}
                }
            });
        }
    });
    (url, forget)
}

#[tokio::test]
async fn a_connection_that_dies_silently_is_left_long_before_the_timeout() {
    let (ca, gate) = (Ca::new(), Gate::closed());
    let origin = holding_origin(acceptor(&ca, "h2"), &gate).await;
    let (url, forget) = forgetful_router(&origin.url).await;
    let (node, _site) = node_trusting(&url, &ca, &["--origin-timeout=1h"]).await;
    for _ in 0..2 {
        assert_eq!(node.get(Door::Http1, "/small", &[]).await.text().await, "small");
        forget.notify_waiters();
    }
    let large = node.get(Door::Http1, "/large", &[]).await;
    forget.notify_waiters();
    assert!(large.bytes().await.unwrap() == content(1, 2 * MIB));

    // The origin may have acted on this one, so it is not sent again.
    forget.notify_waiters();
    let order = node.send("POST", "/order", &[], "one pizza").await;
    assert_eq!(order.status, 502);
    assert!(order.text().await.contains("its connection has stopped answering"));
}

#[tokio::test]
async fn an_origin_that_only_takes_its_time_is_asked_once() {
    for protocol in ["h2", "http/1.1"] {
        let (ca, gate) = (Ca::new(), Gate::closed());
        let origin = holding_origin(acceptor(&ca, protocol), &gate).await;
        let (node, _site) = node_trusting(&origin.url, &ca, &[]).await;
        let large = node.get(Door::Http1, "/large", &[]).await;
        // Several probes' worth.
        tokio::time::sleep(std::time::Duration::from_secs(4)).await;
        gate.set_open(true);
        assert!(large.bytes().await.unwrap() == content(1, 2 * MIB));
        assert_eq!(origin.fetches(), 1, "{protocol}");
    }
}

#[tokio::test]
async fn a_body_that_a_reset_cuts_short_fails_whatever_reason_that_gives() {
    let ca = Ca::new();
    let tls = ca.acceptor("127.0.0.1", "h2");
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let gate = Gate::closed();
    let held = gate.clone();
    tokio::spawn(async move {
        let stream = tls.accept(listener.accept().await.unwrap().0).await.unwrap();
        let mut connection = h2::server::handshake(stream).await.unwrap();
        let (_, mut respond) = connection.accept().await.unwrap().unwrap();
        tokio::spawn(async move { while connection.accept().await.is_some() {} });
        let mut body = respond.send_response(fresh().body(()).unwrap(), false).unwrap();
        body.send_data("the start".into(), false).unwrap();
        held.opened().await;
        body.send_reset(h2::Reason::NO_ERROR);
    });
    let (node, _site) = node_trusting(&url, &ca, &[]).await;
    let got = node.get(Door::Http1, "/a", &[]).await;
    gate.set_open(true);
    assert!(got.bytes().await.is_err());
}

#[tokio::test]
async fn a_408_that_closes_an_idle_connection_reaches_no_client() {
    let origin = WireOrigin::new(async |request| match request.earlier {
        0 => on_the_wire("200 OK", "fine"),
        _ => on_the_wire("408 Request Timeout\nConnection: close", ""),
    })
    .await;
    let site = Site::before(&origin.url);
    let [node] = site.nodes(&[]).await;
    assert_eq!(node.send("POST", "/a", &[], "one").await.text().await, "fine");
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    assert_eq!(node.send("POST", "/a", &[], "two").await.text().await, "fine");
}

#[tokio::test]
async fn a_second_connection_resumes_the_tls_session_of_the_first() {
    let ca = Ca::new();
    let tls = ca.acceptor("127.0.0.1", "http/1.1");
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let kinds = Arc::<Mutex<Vec<_>>>::default();
    let seen = kinds.clone();
    tokio::spawn(async move {
        while let Ok(stream) = tls.accept(listener.accept().await.unwrap().0).await {
            seen.lock().unwrap().extend(stream.get_ref().1.handshake_kind());
            let reply =
                async |_| Response::builder().header("connection", "close").body(String::new());
            let server = hyper::server::conn::http1::Builder::new();
            let stream = hyper_util::rt::TokioIo::new(stream);
            _ = server.serve_connection(stream, hyper::service::service_fn(reply)).await;
        }
    });
    let (node, _site) = node_trusting(&url, &ca, &[]).await;
    for path in ["/a", "/b"] {
        assert_eq!(node.get(Door::Http1, path, &[]).await.status, 200);
    }
    assert_eq!(kinds.lock().unwrap()[..2], [HandshakeKind::Full, HandshakeKind::Resumed]);
}
