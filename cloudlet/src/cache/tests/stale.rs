use tokio::time::{Instant, advance};

use super::*;

const EXPIRY: Duration = Duration::from_secs(70);

fn cache_status(reply: Reply) -> String {
    reply.labelled().headers["cache-status"].to_str().unwrap().into()
}

#[tokio::test(start_paused = true)]
async fn stale_while_revalidate_answers_at_once_and_validates_once() {
    let cloud =
        Cloud::serving("Cache-Control: max-age=60, stale-while-revalidate=30", content(1, 10));
    let node = Node::alone(&cloud, 64);
    node.get("/a", "").await;
    advance(EXPIRY).await;
    cloud.change(FRESH, content(2, 10));
    cloud.hold_at(None);
    for _ in 0..3 {
        assert_eq!(node.get("/a", "").await, (Source::Stale, content(1, 10)));
    }
    let status = cache_status(node.open("/a", "").await);
    assert_eq!(status, "cloudlet; hit; detail=stale-while-revalidate; ttl=-10");
    cloud.release();
    idle().await;
    assert_eq!((node.get("/a", "").await, cloud.fetches()), ((Source::Local, content(2, 10)), 2));
}

#[tokio::test(start_paused = true)]
async fn when_the_origin_fails_any_nodes_copy_stands_in_if_the_origin_has_allowed_it() {
    let down = || Err(Error::Unreachable("down".into()));
    for (told, fault, detail) in [
        ("", down(), Some("detail=origin-unreachable")),
        ("must-revalidate", down(), None),
        ("", Ok(StatusCode::SERVICE_UNAVAILABLE), None),
        ("stale-if-error=30", Ok(StatusCode::SERVICE_UNAVAILABLE), Some("fwd-status=503")),
        ("stale-if-error=30", Ok(StatusCode::NOT_FOUND), None),
        ("stale-if-error=5", down(), None),
    ] {
        let cloud =
            Cloud::serving(&format!("Cache-Control: max-age=60, {told}"), content(1, 2 * MIB));
        let [holder, home, empty] = &site(&cloud);
        holder.get("/a", "").await;
        holder.sees(&[home, empty], Some(home));
        empty.sees(&[home, holder], Some(home));
        advance(EXPIRY).await;
        *cloud.fault.lock() = Some(fault);
        for node in [empty, holder] {
            let reply = node.cache.get(request("/a", "")).await.ok();
            let stale = reply.filter(|reply| reply.source == Source::Stale).map(Reply::labelled);
            let expected = detail.map(|detail| format!("cloudlet; fwd=stale; {detail}; ttl=-10"));
            let status =
                stale.as_ref().map(|reply| reply.headers["cache-status"].to_str().unwrap());
            assert_eq!(status, expected.as_deref(), "{told}");
            if let Some(reply) = stale {
                assert!(read(reply).await.unwrap() == content(1, 2 * MIB));
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn after_one_timeout_stale_copies_no_longer_wait_for_the_next() {
    let cloud = Cloud::serving(FRESH, content(1, 10));
    let node = Node::alone(&cloud, 64);
    node.get("/a", "").await;
    advance(EXPIRY).await;
    *cloud.delay.lock() = Duration::from_secs(30);
    *cloud.fault.lock() = Some(Err(Error::Timeout("silent".into())));
    for wait in [30, 1] {
        let asked = Instant::now();
        assert_eq!((node.get("/a", "").await.0, asked.elapsed().as_secs()), (Source::Stale, wait));
    }
    *cloud.fault.lock() = None;
    assert_eq!(node.get("/cold", "").await.0, Source::Origin);
    advance(EXPIRY).await;
    assert_eq!(node.get("/a", "").await.0, Source::Origin, "slow, but no longer silent");
}

#[tokio::test(start_paused = true)]
async fn only_if_cached_takes_a_peers_copy_and_never_asks_the_origin() {
    let cloud = Cloud::serving(FRESH, content(1, 10));
    let [a, b] = &site(&cloud);
    b.get("/a", "").await;
    a.sees(&[b], Some(b));
    let only = "Cache-Control: only-if-cached";
    assert_eq!(a.get("/a", only).await, (Source::Peer, content(1, 10)));
    assert_eq!(a.open("/b", only).await.status, 504);
    advance(EXPIRY).await;
    assert_eq!(b.open("/a", only).await.status, 504);
    assert_eq!(b.get("/a", &format!("{only}, max-stale")).await.0, Source::Stale);
    assert_eq!(cloud.fetches(), 1);
}

#[tokio::test(start_paused = true)]
async fn the_reply_to_a_head_renews_the_copy_or_drops_it() {
    let cloud = Cloud::serving(FRESH, content(1, 10));
    let node = Node::alone(&cloud, 64);
    node.get("/a", "").await;
    for (etag, objects) in [(1, 1), (2, 0)] {
        advance(EXPIRY).await;
        cloud.change(&format!("Cache-Control: max-age=60\nETag: \"{etag}\""), content(1, 10));
        let head = Request::head(Key::new("/a"), HeaderMap::new(), Rules::default());
        assert_eq!(node.cache.get(head).await.unwrap().source, Source::Origin);
        assert_eq!(node.cache.stats().objects, objects);
        assert_eq!(node.get("/a", "").await.0 == Source::Local, objects == 1);
    }
}
