//! The Rust SDK against real nodes.

mod device;
mod fallback;
mod resume;
mod served;
mod trust;
mod wire;

use std::time::Duration;

use cloudlet_sdk::{Client, ClientBuilder, Error, Method, Request, Source};
use futures_util::{StreamExt, stream};
use tokio::sync::Barrier;

use self::wire::{Fault, Wire};
use crate::harness::*;

/// A healthy node meets it even on a busy machine.
const DEADLINE: Duration = Duration::from_secs(2);

fn address(node: &Node) -> String {
    node.process.addresses().grpc.to_string()
}

/// For these addresses alone.
fn builder(addresses: &[&str]) -> ClientBuilder {
    let builder = Client::builder().members(false).deadline(DEADLINE);
    addresses.iter().copied().fold(builder, ClientBuilder::cloudlet)
}

fn client(node: &Node) -> Client {
    builder(&[&address(node)]).build().unwrap()
}

/// The source and the body, as `source: body`.
async fn summary(request: Request) -> String {
    let reply = request.await.unwrap();
    format!("{}: {}", reply.source(), String::from_utf8_lossy(&reply.bytes().await.unwrap()))
}

/// Of a get from an [`echo`] origin.
async fn source(client: &Client, origin: &Origin, path: &str) -> Source {
    let reply =
        client.get(format!("{}{path}", origin.url)).header("user-agent", "app").await.unwrap();
    let source = reply.source();
    assert_eq!(reply.bytes().await.unwrap(), path);
    assert_eq!(origin.last_headers()["user-agent"], "app");
    source
}

#[tokio::test]
async fn every_reply_says_where_it_came_from() {
    let origin = echo().await;
    let unrouted = echo().await;
    let site = Site::new(&origin);
    let home = [site.node("a", &[], &["--disk=1000TiB"]).await];
    let other = site.node("b", &home, &["--disk=0"]).await;
    other.sees(&["a", "b"]).await;
    let at_home = client(&home[0]);
    let elsewhere = client(&other);

    assert_eq!(source(&at_home, &origin, "/a").await, Source::Origin);
    assert_eq!(source(&elsewhere, &origin, "/a").await, Source::Peer);
    assert_eq!(source(&elsewhere, &unrouted, "/a").await, Source::Direct);
    assert_eq!(source(&elsewhere, &origin, "/a").await, Source::Local);
}

#[tokio::test]
async fn a_name_leads_to_one_node_and_that_to_the_rest_of_its_site() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let [mut a, b] = site.nodes(&[]).await;
    let name = address(&a).replace("127.0.0.1", "localhost");
    let client = builder(&[&name]).members(true).build().unwrap();
    assert_eq!(source(&client, &origin, "/a").await, Source::Origin);
    let knows_b =
        async || client.discover().await.iter().any(|c| c.address.to_string() == address(&b));
    eventually("it knows the other node", knows_b).await;

    a.end(Signal::KILL).await;
    assert_eq!(source(&client, &origin, "/b").await, Source::Origin);
}

#[tokio::test]
async fn the_nearest_cloudlet_is_asked() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let far = site.node("a", &[], &[]).await;
    let near = site.node("b", &[], &[]).await;
    let wire = Wire::to(&far).await;
    wire.set(Fault::Delay(Duration::from_millis(200)));
    let client = builder(&[&wire.address, &address(&near)]).build().unwrap();
    let found = client.discover().await;
    assert!(found[1].round_trip.unwrap() >= Duration::from_millis(400), "{found:?}");

    source(&client, &origin, "/a").await;
    assert_eq!(near.get(Door::Grpc, "/a", &[]).await.source(), "local");
}

#[tokio::test]
async fn the_requests_of_a_batch_run_together_and_fail_apart() {
    let all = std::sync::Arc::new(Barrier::new(8));
    let origin = Origin::new(move |request| {
        let all = all.clone();
        let path = request.uri().path().to_owned();
        let body = async move {
            all.wait().await;
            Ok(path.into())
        };
        fresh().streaming(stream::once(body).boxed())
    })
    .await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    let client = client(node);
    let urls = (0..8).map(|n| format!("{}/{n}", origin.url)).chain(["no URL".into()]);
    let replies: Vec<_> = client.batch(urls.map(|url| client.get(url))).collect().await;
    assert_eq!(replies.len(), 9);
    for (index, reply) in replies {
        match index {
            8 => assert!(matches!(reply, Err(Error::InvalidUrl(_)))),
            _ => assert_eq!(reply.unwrap().bytes().await.unwrap(), format!("/{index}")),
        }
    }
}

#[tokio::test]
async fn a_computation_is_shared_and_a_change_shows_in_the_next_get() {
    let (origin, version) = versioned(|head, body| head.sized(body)).await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&["--cache-post=1KiB"]).await;
    let client = client(node);
    let url = format!("{}/1", origin.url);
    assert_eq!(summary(client.compute(&url, "x")).await, "origin: \0");
    assert_eq!(summary(client.compute(&url, "x")).await, "local: \0");
    assert_eq!(summary(client.compute(&url, vec![0; 2048])).await, "direct: \0");

    assert_eq!(summary(client.get(&url)).await, "origin: \0");
    version.next();
    assert_eq!(summary(client.send(Method::PUT, &url, "x")).await, "direct: \x01");
    assert_eq!(summary(client.get(&url)).await, "origin: \x01");
    assert_eq!(summary(client.get(&url)).await, "local: \x01");
}

#[tokio::test]
async fn bad_input_and_no_network_are_errors_of_their_own() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    for client in [client(node), builder(&[]).build().unwrap()] {
        for url in [
            "example.com/a",
            "ftp://example.com",
            "http://",
            "http://127.0.0.1:99999/",
            "http://a:b@127.0.0.1:1/",
            "",
        ] {
            assert!(matches!(client.get(url).await, Err(Error::InvalidUrl(_))), "{url}");
        }
        let broken = client.get(&origin.url).header("a", "\n");
        assert!(matches!(broken.await, Err(Error::InvalidHeader(_))));
        assert!(matches!(client.get("http://127.0.0.1:1/").await, Err(Error::Unreachable { .. })));
    }
    let wrong_door = builder(&[&node.process.addresses().admin.to_string()]).build().unwrap();
    let reply = wrong_door.get(&origin.url).await.unwrap();
    assert!(reply.why_direct().unwrap().contains("is that its gRPC address?"));
    assert!(wrong_door.discover().await[0].problem.is_some());
    assert!(matches!(builder(&["no-port"]).build(), Err(Error::InvalidAddress(_))));
}
