//! Secrets go to a cloudlet only for the URLs that it serves.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http2, service::service_fn};
use hyper_util::{
    client::legacy,
    rt::{TokioExecutor, TokioIo},
};
use tokio::net::TcpListener;
use tonic::{Status, body::Body};

use super::*;

/// Stands in front of a node's gRPC address, and remembers the calls.
struct Tap {
    address: String,
    /// Each as its method and its message, in which text stays readable.
    calls: Arc<Mutex<Vec<String>>>,
}

impl Tap {
    /// Without `has_list`, it answers as a release that lacks the service.
    async fn before(node: &Node, has_list: bool) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let tap =
            Self { address: listener.local_addr().unwrap().to_string(), calls: Arc::default() };
        let calls = tap.calls.clone();
        let node = address(node);
        let service = service_fn(move |call| relay(call, node.clone(), has_list, calls.clone()));
        tokio::spawn(async move {
            loop {
                let stream = TokioIo::new(listener.accept().await.unwrap().0);
                let server = http2::Builder::new(TokioExecutor::new());
                tokio::spawn(server.serve_connection(stream, service.clone()));
            }
        });
        tap
    }

    /// How many calls have had this text.
    fn count(&self, text: &str) -> usize {
        self.calls.lock().unwrap().iter().filter(|call| call.contains(text)).count()
    }
}

async fn relay(
    call: http::Request<Incoming>,
    node: String,
    has_list: bool,
    calls: Arc<Mutex<Vec<String>>>,
) -> Result<http::Response<Body>, legacy::Error> {
    let (mut head, message) = call.into_parts();
    let message: Bytes = message.collect().await.unwrap_or_default().to_bytes();
    let method = head.uri.path();
    calls.lock().unwrap().push(format!("{method} {}", String::from_utf8_lossy(&message)));
    if !has_list && method.contains("RouteService") {
        return Ok(Status::unimplemented("").into_http());
    }
    head.uri = format!("http://{node}{method}").parse().unwrap();
    let client = legacy::Client::builder(TokioExecutor::new()).http2_only(true).build_http();
    let reply = client.request(http::Request::from_parts(head, Full::new(message))).await?;
    Ok(reply.map(Body::new))
}

/// A request with a credential in a header, and one with a credential in its query.
fn personal(client: &Client, origin: &Origin) -> [Request; 2] {
    [
        client.get(format!("{}/a", origin.url)).header("authorization", "Bearer sesame"),
        client.get(format!("{}/a?token=sesame", origin.url)),
    ]
}

async fn assert_kept_from_the_site(request: Request) {
    let reply = request.await.unwrap();
    assert_eq!(reply.source(), Source::Direct);
    assert_eq!(reply.why_direct(), Some("the site does not serve this URL"));
}

#[tokio::test]
async fn a_node_hears_nothing_of_a_secret_request_that_it_does_not_serve() {
    let origin = echo().await;
    let other = echo().await;
    let ca = Ca::new();
    let tls = Some(ca.acceptor("127.0.0.1", "http/1.1"));
    let secure = Origin::start(tls, |_| fresh().sized("")).await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&["--cache-post=1KiB"]).await;
    let tap = Tap::before(node, true).await;
    let client = builder(&[&tap.address]).trust_for_cloud(ca.0.pem()).build().unwrap();

    assert_eq!(source(&client, &origin, "/plain").await, Source::Origin);
    assert_eq!(tap.count("ListServed"), 0);

    let others = [client.get(&secure.url), client.compute(&other.url, "sesame")];
    let unserved = personal(&client, &other).into_iter().chain(others);
    stream::iter(unserved).for_each_concurrent(None, assert_kept_from_the_site).await;
    assert_eq!([&other.url, &secure.url, "sesame"].map(|text| tap.count(text)), [0; 3]);

    let computation = client.compute(format!("{}/a", origin.url), "sesame");
    for request in personal(&client, &origin).into_iter().chain([computation]) {
        assert_eq!(summary(request).await, "origin: /a");
    }
    assert_eq!((tap.count("sesame"), tap.count("ListServed")), (3, 1));
}

#[tokio::test]
async fn an_app_can_ask_whether_a_url_is_served_without_naming_it_to_the_node() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    let tap = Tap::before(node, true).await;
    let client = builder(&[&tap.address]).build().unwrap();

    assert!(client.serves(format!("{}/sesame", origin.url)).await.unwrap());
    assert!(!client.serves("http://other.test/sesame").await.unwrap());
    assert_eq!(tap.count("sesame"), 0);
    assert!(!builder(&[]).build().unwrap().serves(&origin.url).await.unwrap());
}

#[tokio::test]
async fn a_node_without_a_list_gets_a_credential_once_it_has_shown_a_route() {
    let origin = echo().await;
    let other = echo().await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    let tap = Tap::before(node, false).await;
    let client = builder(&[&tap.address]).build().unwrap();

    for request in personal(&client, &other) {
        assert_kept_from_the_site(request).await;
    }
    assert_eq!(tap.count("sesame"), 0);

    for request in personal(&client, &origin) {
        assert_eq!(summary(request).await, "origin: /a");
    }
    assert_eq!((origin.fetches(), tap.count("ListServed")), (2, 1));
}

#[tokio::test]
async fn the_wait_for_a_frozen_nodes_list_ends_at_the_deadline() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    node.signal(Signal::STOP);
    let client = builder(&[&address(node)]).deadline(Duration::from_millis(100)).build().unwrap();
    for request in personal(&client, &origin) {
        assert_eq!(summary(request).await, "direct: /a");
    }
    assert!(client.cloudlets()[0].problem.as_ref().unwrap().contains("silent"));
}
