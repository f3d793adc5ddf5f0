//! A power cut while the link is down.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use super::*;

#[tokio::test]
async fn one_node_of_three_returns_without_the_link_and_serves_what_it_holds_or_says_why_not() {
    let is_down = Arc::new(AtomicBool::new(false));
    let link = is_down.clone();
    let origin = WireOrigin::new(move |request| {
        let head =
            format!("200 OK\nCache-Control: max-age=600\nSurrogate-Key: {}", request.target());
        std::future::ready(on_the_wire(&head, request.target()).filter(|_| !link.load(SeqCst)))
    });
    let site = Site::before(&origin.await.url);
    let mut nodes = site.nodes::<3>(&[]).await;
    for path in ["/kept", "/purged"] {
        nodes[0].get(Door::Http1, path, &[]).await.text().await;
    }
    nodes[0].committed().await;
    assert_eq!(nodes[1].purge(r#"{"tag": "/purged"}"#).await.0, 200);
    for node in &mut nodes {
        node.end(Signal::KILL).await;
    }
    is_down.store(true, SeqCst);

    let mut careful = site.node("a", &[], &[]).await;
    let got = careful.get(Door::Http1, "/kept", &[]).await;
    assert_eq!(got.status, 502);
    let why = got.text().await;
    assert!(
        why.contains("withheld, because this node has been out of touch")
            && why.contains("serve-offline"),
        "{why}"
    );
    careful.end(Signal::KILL).await;

    let node = site.node("a", &[], &["--serve-offline"]).await;
    for door in DOORS {
        for asked in [&[][..], &[("cache-control", "max-age=0")]] {
            assert_eq!(node.get(door, "/kept", asked).await.summary().await, "stale: /kept");
        }
    }
    assert_eq!(node.get(Door::Http1, "/purged", &[]).await.status, 502);
    is_down.store(false, SeqCst);
    assert_eq!(node.get(Door::Http1, "/kept", &[]).await.source(), "origin");
}
