//! The Rust SDK against real nodes.

use std::time::Duration;

use cloudlet_sdk::{Client, Error, Source};

use crate::{harness::*, site::echo};

/// A deadline that a healthy node meets even on a busy machine.
fn client(nodes: &[&Node]) -> Client {
    let builder = Client::builder().deadline(Duration::from_secs(2));
    nodes
        .iter()
        .fold(builder, |b, node| b.cloudlet(node.process.addresses().grpc.to_string()))
        .build()
        .unwrap()
}

async fn source(client: &Client, origin: &Origin, path: &str) -> Source {
    let reply = client.get(format!("{}{path}", origin.url)).header("x-app", "1").await.unwrap();
    let source = reply.source();
    assert_eq!(reply.bytes().await.unwrap(), path);
    assert_eq!(origin.last_headers()["x-app"], "1");
    source
}

#[tokio::test]
async fn every_reply_says_where_it_came_from() {
    let (origin, unrouted) = (echo().await, echo().await);
    let site = Site::new(&origin);
    let home = [site.node("a", &[], &["--disk=1000TiB"]).await];
    let other = site.node("b", &home, &["--disk=0"]).await;
    other.sees(&["a", "b"]).await;
    let (at_home, elsewhere) = (client(&[&home[0]]), client(&[&other]));

    assert_eq!(source(&at_home, &origin, "/a").await, Source::Origin);
    assert_eq!(source(&elsewhere, &origin, "/a").await, Source::Peer);
    assert_eq!(source(&elsewhere, &unrouted, "/a").await, Source::Direct);
    assert_eq!(source(&elsewhere, &origin, "/a").await, Source::Local);
}

#[tokio::test]
async fn a_frozen_or_dead_cloudlet_gives_way_to_the_next_and_then_to_the_cloud() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let (first, mut second) = (site.node("a", &[], &[]).await, site.node("b", &[], &[]).await);
    let (both, only_first) = (client(&[&first, &second]), client(&[&first]));
    source(&both, &origin, "/a").await;

    first.signal(Signal::STOP);
    assert_eq!(source(&both, &origin, "/a").await, Source::Origin);
    assert_eq!(source(&only_first, &origin, "/a").await, Source::Direct);
    second.end(Signal::KILL).await;
    assert_eq!(source(&both, &origin, "/a").await, Source::Direct);

    first.signal(Signal::CONT);
    eventually("it returns", async || source(&both, &origin, "/a").await == Source::Local).await;
}

#[tokio::test]
async fn bad_input_and_a_cut_body_are_errors_of_their_own() {
    let gate = Gate::closed();
    let held = gate.clone();
    let origin = Origin::new(move |_| {
        fresh().streaming(held.between("x".into(), Err(std::io::Error::other("cut"))))
    })
    .await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    for client in [client(&[node]), client(&[])] {
        assert!(matches!(client.get("example.com/a").await, Err(Error::InvalidUrl(_))));
        assert!(matches!(
            client.get(&origin.url).header("a", "\n").await,
            Err(Error::InvalidHeader(_))
        ));
        assert!(matches!(client.get("http://127.0.0.1:1/").await, Err(Error::Unreachable { .. })));
        gate.set_open(false);
        let reply = client.get(&origin.url).await.unwrap();
        gate.set_open(true);
        assert!(matches!(reply.bytes().await, Err(Error::Interrupted(_))));
    }
    assert!(matches!(Client::builder().cloudlet("no-port").build(), Err(Error::InvalidAddress(_))));
}
