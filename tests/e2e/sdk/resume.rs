//! A download that is cut off goes on elsewhere, and never mixes two versions.

use super::*;

const SIZE: usize = 24 * MIB;

/// The body of `url`, with `fault` after its first piece.
async fn download(request: Request, fault: impl Future<Output = ()>) -> Result<Vec<u8>, Error> {
    let mut reply = request.await.unwrap();
    assert_ne!(reply.source(), Source::Direct);
    let first = reply.chunk().await?.unwrap();
    fault.await;
    Ok([first, reply.bytes().await?].concat())
}

#[tokio::test]
async fn the_rest_comes_by_range_from_another_node_and_then_from_the_cloud() {
    let (origin, _) = versioned(|head, body| head.sized(body)).await;
    let site = Site::new(&origin);
    let path = format!("/{SIZE}");
    let a = site.node("a", &[], &[]).await;
    let mut b = site.node("b", &[], &[]).await;
    for node in [&a, &b] {
        node.get(Door::Grpc, &path, &[]).await.bytes().await.unwrap();
    }
    let url = format!("{}{path}", origin.url);
    let both = builder(&[&address(&a), &address(&b)]).build().unwrap();

    let body = download(both.get(&url), async { a.signal(Signal::STOP) }).await.unwrap();
    assert!(body == content(0, SIZE));
    assert_eq!(origin.fetches(), 2);

    let part = both.get(&url).header("range", format!("bytes=1000-{}", SIZE - 2));
    let body = download(part, async { _ = b.end(Signal::KILL).await }).await.unwrap();
    assert!(body == content(0, SIZE)[1000..SIZE - 1]);
    let asked = origin.last_headers();
    assert_eq!(asked["if-range"], "\"0\"");
    assert!(!asked["range"].as_bytes().starts_with(b"bytes=1000-"), "{asked:?}");
}

#[tokio::test]
async fn only_the_same_object_is_joined_with_a_validator_or_without() {
    let without_validator = |mut head: http::response::Builder, body| {
        head.headers_mut().unwrap().remove("etag");
        head.sized(body)
    };
    for (origin, version) in
        [versioned(|head, body| head.sized(body)).await, versioned(without_validator).await]
    {
        let site = Site::new(&origin);
        let url = format!("{}/{SIZE}", origin.url);
        let mut a = site.node("a", &[], &[]).await;
        let mut b = site.node("b", &[], &[]).await;
        let body = download(client(&a).get(&url), async { _ = a.end(Signal::KILL).await }).await;
        assert!(body.unwrap() == content(0, SIZE));

        let mixed = download(client(&b).get(&url), async {
            version.next();
            b.end(Signal::KILL).await;
        });
        assert!(matches!(mixed.await, Err(Error::Interrupted(_))));
    }
}

#[tokio::test]
async fn a_body_that_the_origin_always_cuts_is_an_error() {
    let gate = Gate::closed();
    let held = gate.clone();
    let cut =
        move |_| fresh().streaming(held.between("x".into(), Err(std::io::Error::other("cut"))));
    let origin = Origin::new(cut).await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    for client in [client(node), builder(&[]).build().unwrap()] {
        gate.set_open(false);
        let reply = client.get(&origin.url).await.unwrap();
        gate.set_open(true);
        assert!(matches!(reply.bytes().await, Err(Error::Interrupted(_))));
    }
}

#[tokio::test]
async fn a_server_that_sends_less_than_the_range_is_asked_again() {
    let gate = Gate::closed();
    let held = gate.clone();
    let origin = Origin::new(move |request| {
        let head = fresh().header("etag", "\"1\"");
        let Some(range) = request.headers().get("range") else {
            return head.streaming(held.between("a".into(), Err(std::io::Error::other("cut"))));
        };
        let at = usize::from(range.as_bytes()["bytes=".len()] - b'0');
        head.status(206)
            .header("content-range", format!("bytes {at}-{at}/4"))
            .sized(&"abcd"[at..=at])
    })
    .await;
    let reply = builder(&[]).build().unwrap().get(&origin.url).await.unwrap();
    gate.set_open(true);
    assert_eq!(reply.bytes().await.unwrap(), "abcd");
}
