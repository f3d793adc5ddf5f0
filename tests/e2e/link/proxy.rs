//! A site that must go out through an HTTP proxy.

use std::sync::{Arc, Mutex};

use tokio::{
    io::{AsyncWriteExt, BufReader, copy_bidirectional},
    net::{TcpListener, TcpStream},
};

use super::*;

/// `ann:p@ss`
const CREDENTIALS: &str = "Basic YW5uOnBAc3M=";

/// Tunnels what it is asked to, and answers other requests itself. Returns its address, and the
/// first lines of what it has heard.
async fn proxy() -> (String, Arc<Mutex<Vec<String>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let heard = Arc::<Mutex<Vec<String>>>::default();
    let serve = async |stream, heard: Arc<Mutex<Vec<String>>>| {
        let mut client = BufReader::new(stream);
        let head = read_head(&mut client).await;
        let line = head.lines().next()?.trim_end_matches(" HTTP/1.1");
        heard.lock().unwrap().push(line.into());
        let reply = match line.strip_prefix("CONNECT ") {
            _ if header_in(&head, "proxy-authorization") != CREDENTIALS => {
                on_the_wire("407 No", "")
            }
            None => on_the_wire("200 OK\nConnection: close", "from the proxy"),
            Some(target) => {
                let mut origin = TcpStream::connect(target).await.ok()?;
                client.write_all(b"HTTP/1.1 200 Connected\r\n\r\n").await.ok()?;
                return copy_bidirectional(&mut client, &mut origin).await.ok().map(drop);
            }
        };
        client.write_all(reply?.as_bytes()).await.ok()
    };
    let shared = heard.clone();
    tokio::spawn(async move {
        loop {
            tokio::spawn(serve(listener.accept().await.unwrap().0, shared.clone()));
        }
    });
    (address, heard)
}

#[tokio::test]
async fn https_is_tunnelled_and_http_is_asked_for_by_its_whole_url() {
    let (address, heard) = proxy().await;
    let flag = format!("--origin-proxy=http://ann:p%40ss@{address}");
    let ca = Ca::new();
    for protocol in ["h2", "http/1.1"] {
        let origin = Origin::start(acceptor(&ca, protocol), |_| fresh().sized("secure")).await;
        let (node, _site) = node_trusting(&origin.url, &ca, &[&flag]).await;
        assert_eq!(node.get(Door::Http1, "/a", &[]).await.text().await, "secure");
        assert!(heard.lock().unwrap().contains(&origin.url.replace("https://", "CONNECT ")));
        assert!(!origin.last_headers().contains_key("proxy-authorization"));
    }

    let origin = echo().await;
    let (node, _site) = node_trusting(&origin.url, &ca, &[&flag]).await;
    assert_eq!(node.get(Door::Http1, "/a?b", &[]).await.text().await, "from the proxy");
    assert!(heard.lock().unwrap().contains(&format!("GET {}/a?b", origin.url)));
    let (node, _site) = node_trusting(&origin.url, &ca, &[&flag, "--no-proxy=127.0.0.0/8"]).await;
    assert_eq!(node.get(Door::Http1, "/a", &[]).await.text().await, "/a");
}

#[tokio::test]
async fn a_proxy_that_refuses_or_is_gone_is_named_without_its_password() {
    let (address, _) = proxy().await;
    let gone = ReservedPort::new();
    let ca = Ca::new();
    for scheme in ["http", "https"] {
        for (address, cause) in
            [(&address, "it answered 407"), (&gone.address().to_string(), "refused")]
        {
            let flag = format!("--origin-proxy=http://ann:wrong@{address}");
            let (node, site) =
                node_trusting(&format!("{scheme}://127.0.0.1:1"), &ca, &[&flag]).await;
            let got = node.get(Door::Http1, "/a", &[]).await;
            assert_eq!(got.status, 502);
            let text = got.text().await;
            assert!(
                text.contains(&format!("the proxy {address}")) && text.contains(cause),
                "{text}"
            );
            assert!(!text.contains("wrong") && !site.log("a").contains("wrong"), "{text}");
        }
    }
}

#[tokio::test]
async fn neither_the_help_nor_a_refusal_of_the_setting_shows_its_password() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("config"), "origin-proxy = 'socks5://ann:hunter2@proxy'").unwrap();
    for (line, status) in [
        ("CLOUDLET_ORIGIN_PROXY=http://ann:hunter2@proxy serve --help", 0),
        ("check-config --origin-proxy https://ann:hunter2@proxy", 2),
        ("check-config --config config", 2),
    ] {
        let (ended, stdout, stderr) = run(dir.path(), line).await;
        let said = stdout + &stderr;
        assert!(ended == status && said.contains("origin-proxy"), "{ended} {said}");
        assert!(!said.contains("hunter2"), "{said}");
    }
}
