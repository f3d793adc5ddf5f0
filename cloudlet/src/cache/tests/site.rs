use futures_util::FutureExt;

use super::*;

impl Node {
    /// Gives this node the digest of `peer` as it is now, in pieces of the sizes given.
    fn learns_digest(&self, peer: &Node, sizes: &[usize]) -> DigestFollower {
        let store = &peer.cache.store;
        let publisher = peer.cache.digest.as_ref().unwrap();
        publisher.update(store.settle(), || store.keys());
        let mut updates = publisher.updates().boxed();
        let mut bytes = Vec::new();
        while let Some(Some(DigestUpdate::Piece { data, .. })) = updates.next().now_or_never() {
            bytes.extend(data);
        }
        let mut follower = self.cache.follow_digest(peer.view.me.clone()).unwrap();
        let total = bytes.len() as u64;
        let mut rest = Bytes::from(bytes);
        for size in sizes.iter().cycle() {
            let offset = total - rest.len() as u64;
            let data = rest.split_to(rest.len().min(*size));
            follower.apply(DigestUpdate::Piece { total, offset, data }).unwrap();
            if rest.is_empty() {
                break;
            }
        }
        follower
    }
}

#[tokio::test(start_paused = true)]
async fn requests_on_all_nodes_at_once_make_one_origin_fetch() {
    let cloud = Cloud::serving(FRESH, content(1, 3 * MIB));
    let [a, b, home] = &site(&cloud);
    a.sees(&[b, home], Some(home));
    b.sees(&[a, home], Some(home));
    home.sees(&[a, b], None);
    for (_, body) in together(&cloud, [a, b, home, a, b].map(|node| node.get("/a", ""))).await {
        assert!(body == content(1, 3 * MIB));
    }
    assert_eq!(cloud.fetches(), 1);
}

#[tokio::test(start_paused = true)]
async fn two_nodes_that_take_each_other_for_the_home_do_not_loop() {
    let cloud = Cloud::serving(FRESH, content(1, 10));
    let [a, b] = &site(&cloud);
    a.sees(&[b], Some(b));
    b.sees(&[a], Some(a));
    for (_, body) in together(&cloud, [a.get("/a", ""), b.get("/a", "")]).await {
        assert_eq!(body, content(1, 10));
    }
    for node in [a, b] {
        assert_eq!(*node.view.asked.lock(), [Ask::Probe, Ask::Home { tried: vec![] }]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_digest_in_uneven_pieces_finds_every_key_after_its_home_has_changed() {
    let cloud = Cloud::serving(FRESH, content(1, 10));
    let [old, new] = &site(&cloud);
    let paths = || (0..10_000).map(|n| format!("/{n}"));
    for path in paths() {
        old.get(&path, "").await;
    }
    new.sees(&[old], None);
    let _digest = new.learns_digest(old, &[1, 4097, 3, 0, 811]);
    for path in paths() {
        assert_eq!(new.get(&path, "").await.0, Source::Peer);
    }
    assert_eq!(cloud.fetches(), 10_000);
    assert_eq!(*new.view.asked.lock(), vec![Ask::Copy; 10_000]);
}

#[tokio::test(start_paused = true)]
async fn a_home_without_a_copy_names_a_holder() {
    let cloud = Cloud::serving(FRESH, content(1, 10));
    let [a, b, home] = &site(&cloud);
    a.sees(&[home], Some(home));
    b.sees(&[a, home], Some(home));
    home.sees(&[a, b], None);
    let _outdated = [b.learns_digest(a, &[999]), b.learns_digest(home, &[999])];
    a.get("/a", "").await;
    home.evict("/a").await;

    assert_eq!(b.get("/a", "").await.0, Source::Peer);
    assert_eq!(*b.view.asked.lock(), [Ask::Home { tried: vec![] }, Ask::Copy]);

    for node in [a, b] {
        node.evict("/a").await;
    }
    assert_eq!(b.get("/a", "").await.0, Source::Origin);
    assert_eq!((b.view.asked.lock().last(), cloud.fetches()), (Some(&Ask::Fetch), 2));
}

#[tokio::test(start_paused = true)]
async fn age_travels_with_a_copy_and_one_validation_serves_the_site() {
    let cloud = Cloud::serving(FRESH, content(1, 10));
    let [a, home] = &site(&cloud);
    a.sees(&[home], Some(home));
    home.get("/a", "").await;
    tokio::time::advance(Duration::from_secs(50)).await;
    assert_eq!(a.open("/a", "").await.headers["age"], "50");

    tokio::time::advance(Duration::from_secs(10)).await;
    assert_eq!(a.get("/a", "").await, (Source::Origin, content(1, 10)));
    assert_eq!(home.get("/a", "").await.0, Source::Local);
    assert_eq!((cloud.fetches(), *cloud.sent.lock()), (2, 10));
}

#[tokio::test(start_paused = true)]
async fn a_body_outlives_the_peer_that_was_sending_it() {
    for headers in [FRESH, "Cache-Control: max-age=60"] {
        let cloud = Cloud::serving(headers, content(1, 4 * MIB));
        let [a, home] = &site(&cloud);
        a.sees(&[home], Some(home));
        home.get("/a", "").await;
        *a.view.breaks_after.lock() = Some(2);
        let reply = a.open("/a", "").await;
        a.view.nodes.lock().remove(&home.view.me);
        assert!(read(reply).await.unwrap() == content(1, 4 * MIB));
        assert_eq!(
            cloud.asked.lock()[1],
            if headers == FRESH { "bytes=2097152-4194303" } else { "" }
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_changed_body_without_a_validator_is_not_passed_off_as_the_rest() {
    let cloud = Cloud::serving("Cache-Control: max-age=60", content(1, 4 * MIB));
    let [a, home] = &site(&cloud);
    a.sees(&[home], Some(home));
    home.get("/a", "").await;
    cloud.change("Cache-Control: max-age=60", content(2, 4 * MIB));
    *a.view.breaks_after.lock() = Some(1);
    assert_eq!(read(a.open("/a", "").await).await.err(), Some(Error::Changed));
}

#[tokio::test(start_paused = true)]
async fn a_peers_slice_of_an_older_version_does_not_displace_the_new_one() {
    let cloud = Cloud::serving(FRESH, content(1, 2 * MIB));
    let [a, home] = &site(&cloud);
    a.sees(&[home], Some(home));
    home.get("/a", "Range: bytes=0-0").await;
    cloud.change("Cache-Control: max-age=60\nETag: \"2\"", content(2, 2 * MIB));
    a.sees(&[], None);
    a.get("/a", "Range: bytes=1048576-").await;
    a.sees(&[home], Some(home));
    assert!(a.get("/a", "").await.1 == content(2, 2 * MIB));
}

#[tokio::test(start_paused = true)]
async fn a_peer_replays_a_cookie_only_under_the_askers_rules() {
    let cloud = Cloud::serving("Cache-Control: max-age=60\nSet-Cookie: id=1", content(1, 10));
    let [a, home] = &site(&cloud);
    a.sees(&[home], Some(home));
    let rules = Rules { store_set_cookie: true, ..Rules::default() };
    read(home.cache.get(Request { rules, ..request("/a", "") }).await.unwrap()).await.unwrap();
    idle().await;
    assert_eq!((a.get("/a", "").await.0, cloud.fetches()), (Source::Origin, 2));
}

#[tokio::test(start_paused = true)]
async fn a_private_reply_releases_the_waiters_of_every_node_at_once() {
    let cloud = Cloud::serving("Cache-Control: private", content(1, 10));
    let [a, b, home] = &site(&cloud);
    a.sees(&[home], Some(home));
    b.sees(&[home], Some(home));
    *cloud.delay.lock() = Duration::from_secs(1);
    let start = tokio::time::Instant::now();
    join_all([a, a, a, b, b, b, home].map(|node| node.get("/a", ""))).await;
    assert_eq!((start.elapsed().as_secs(), cloud.fetches()), (2, 7));
}

#[tokio::test(start_paused = true)]
async fn the_primary_copy_moves_to_the_one_node_that_asks_for_it() {
    let cloud = Cloud::serving(FRESH, content(1, 300_000));
    let nodes = Nodes::default();
    let [a, home] = &["a", "home"].map(|name| Node::new(name, &cloud, &nodes, 1));
    for path in ["/1", "/2", "/3"].repeat(20) {
        a.get(path, "").await;
    }
    a.sees(&[home], Some(home));
    home.sees(&[a], None);
    let _digest = home.learns_digest(a, &[999]);

    // A secondary would need to be hot, or many times as popular as what it displaces.
    let mut sources = Vec::new();
    for _ in 0..30 {
        sources.push(a.get("/new", "").await.0);
    }
    assert_eq!((sources[6], sources[29], cloud.fetches()), (Source::Peer, Source::Local, 4));
    assert_eq!(home.cache.store.ranked()[0].1, placement::Rank::Secondary);
}

#[tokio::test(start_paused = true)]
async fn if_the_home_has_no_copy_one_of_the_holders_validates_for_all() {
    let cloud = Cloud::serving(FRESH, content(1, 10));
    let [a, b, home] = &site(&cloud);
    let mut digests = Vec::new();
    for node in [a, b] {
        node.get("/a", "").await;
    }
    for (node, other) in [(a, b), (b, a)] {
        let giant = Member::new(home.view.me.clone(), ByteSize::new(1 << 60));
        *node.view.members.lock() = [giant, other.cache.member().clone()].into();
        digests.extend([other, home].map(|peer| node.learns_digest(peer, &[999])));
    }
    tokio::time::advance(Duration::from_secs(61)).await;
    together(&cloud, [a, b].map(|node| node.get("/a", ""))).await;
    assert_eq!((cloud.fetches(), *cloud.sent.lock()), (3, 20));
}

/// Notes the target and the purpose of each request.
struct Witness(Arc<Cloud>, Mutex<Vec<(String, Purpose)>>);

#[async_trait]
impl Origin for Witness {
    #[expect(clippy::disallowed_methods, reason = "this origin wraps another")]
    async fn fetch(&self, request: &Request) -> Result<Reply, Error> {
        self.1.lock().push((request.target().into(), request.purpose()));
        self.0.fetch(request).await
    }
}

fn witnessed(headers: &str, nodes: &Nodes) -> (Node, Arc<Witness>) {
    let origin = Arc::new(Witness(Cloud::serving(headers, content(1, 10)), Mutex::default()));
    let dir = tempfile::tempdir().unwrap();
    (Node::start("a", origin.clone(), nodes, dir, |node| node), origin)
}

#[tokio::test(start_paused = true)]
async fn an_object_is_fetched_from_its_target_and_stored_under_its_key() {
    let nodes = Nodes::default();
    let (node, origin) = witnessed(FRESH, &nodes);
    let home = Node::start("home", origin.clone(), &nodes, tempfile::tempdir().unwrap(), |it| it);
    node.sees(&[&home], Some(&home));

    let signed = request("/a", "").with_target("/a?signature=1");
    read(node.cache.get(signed).await.unwrap()).await.unwrap();
    idle().await;
    assert_eq!(*origin.1.lock(), [("/a?signature=1".into(), Purpose::Client)]);
    assert_eq!(node.get("/a", "").await, (Source::Local, content(1, 10)));
    assert_eq!(origin.0.fetches(), 1);
}

#[tokio::test(start_paused = true)]
async fn the_origin_is_told_whether_anybody_waits() {
    let lenient = "Cache-Control: max-age=1, stale-while-revalidate=60\nETag: \"1\"";
    let (node, origin) = witnessed(lenient, &Nodes::default());
    node.get("/browser", "Sec-Purpose: prefetch").await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    assert_eq!(node.get("/browser", "").await.0, Source::Stale);
    node.cache.keep(request("/warmed", ""), Keep::Warm).await.unwrap().unwrap();
    let refresh = request("/renewed", "Sec-Purpose: prefetch");
    node.cache.answer(&"peer".parse().unwrap(), Ask::Fetch, refresh).await.unwrap();

    let purposes: Vec<_> = origin.1.lock().iter().map(|&(_, purpose)| purpose).collect();
    let [client, background] = [Purpose::Client, Purpose::Background];
    assert_eq!(purposes, [client, background, background, Purpose::Refresh]);
}

#[tokio::test(start_paused = true)]
async fn a_users_refill_or_304_leaves_the_copy_for_strangers_theirs() {
    let cloud = Cloud::serving(FRESH, content(1, 2 * MIB));
    let node = Node::alone(&cloud, 64);
    node.get("/a", "Range: bytes=0-9").await;
    cloud.change(&format!("{FRESH}\nX-User: ann"), content(1, 2 * MIB));
    for request in ["Cookie: ann", "Cookie: ann\nCache-Control: no-cache"] {
        let own = node.open("/a", request).await;
        assert_eq!(own.headers["x-user"], "ann");
        read(own).await.unwrap();
        idle().await;
        let strangers = node.open("/a", "Cloudlet-App: ?1").await;
        assert_eq!((strangers.source, strangers.headers.get("x-user")), (Source::Local, None));
    }
}

#[tokio::test(start_paused = true)]
async fn a_download_goes_on_when_the_home_meets_another_mirror_and_only_with_the_same_bytes() {
    for (seed, wanted) in [(1, Ok(content(1, 3 * MIB))), (2, Err(Error::Changed))] {
        let cloud = Cloud::serving(FRESH, content(1, 3 * MIB));
        let [home, other] = &site(&cloud);
        home.sees(&[other], None);
        other.sees(&[home], Some(home));
        cloud.hold_at(Some(100));
        let _first = home.open("/a", "Range: bytes=0-1048575").await;
        let download = other.open("/a", "").await;
        cloud.change("Cache-Control: max-age=60\nETag: \"2\"", content(seed, 3 * MIB));
        cloud.release();
        assert!(read(download).await == wanted, "{seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_range_that_outruns_a_fill_is_not_begun_before_its_mirror_is_known() {
    let cloud = Cloud::serving(FRESH, content(1, 3 * MIB));
    let node = Node::alone(&cloud, 64);
    cloud.hold_at(Some(100));
    let _first = node.open("/a", "Range: bytes=0-1048575").await;
    cloud.change("Cache-Control: max-age=60\nETag: \"2\"", content(2, 3 * MIB));
    let release = async {
        idle().await;
        cloud.release();
    };
    let ((_, rest), ()) = tokio::join!(node.get("/a", "Range: bytes=10-"), release);
    assert!(rest == content(2, 3 * MIB).slice(10..));
}
