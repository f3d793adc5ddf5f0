use tokio::time::{sleep, timeout};

use super::*;

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

impl Node {
    /// Fetches an object, and then has it answer `reads` requests.
    async fn read_often(&self, path: &str, reads: usize) {
        for _ in 0..=reads {
            self.get(path, "").await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_popular_object_is_validated_once_for_the_site_before_it_expires() {
    let cloud = Cloud::serving(FRESH, content(1, 10));
    let [a, b, home] = &site(&cloud);
    a.sees(&[b, home], Some(home));
    b.sees(&[a, home], Some(home));
    let _upkeep = [a.run(), b.run(), home.run()];
    for node in [a, b, home] {
        node.read_often("/a", 10).await;
    }
    sleep(seconds(61)).await;
    for node in [a, b, home] {
        assert_eq!(node.get("/a", "").await.0, Source::Local);
    }
    assert_eq!((cloud.fetches(), *cloud.sent.lock()), (2, 10));
    sleep(seconds(3600)).await;
    assert_eq!(cloud.fetches(), 2, "nobody asks for it any more");
}

#[tokio::test(start_paused = true)]
async fn prefetching_keeps_to_its_budget_and_to_the_adaptive_mode() {
    for (requests, bytes, mode, renewed) in [
        (600, 9000, Mode::Adaptive, 8),
        (3, 9000, Mode::Adaptive, 3),
        (600, 2500, Mode::Adaptive, 2),
        (600, 9000, Mode::Http, 0),
    ] {
        let cloud = Cloud::serving(FRESH, content(1, 1000));
        let dir = tempfile::tempdir().unwrap();
        let budget = RefreshBudget { requests, bytes: ByteSize::new(bytes) };
        let node = Node::start("a", cloud.clone(), &Nodes::default(), dir, |n| n.refresh(budget));
        let _upkeep = node.run();
        let rules = Rules { mode, ..Rules::default() };
        for n in 0..80 {
            let request = Request { rules, ..request(&format!("/{}", n % 8), "") };
            read(node.cache.get(request).await.unwrap()).await.unwrap();
            idle().await;
        }
        cloud.change("Cache-Control: max-age=60\nETag: \"2\"", content(2, 1000));
        sleep(seconds(61)).await;
        assert_eq!(cloud.fetches() - 8, renewed, "{requests} {bytes} {mode:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_less_popular_object_is_validated_only_when_its_origin_is_contacted_anyway() {
    let cloud = Cloud::serving(FRESH, content(1, 10));
    let node = Node::alone(&cloud, 64);
    let _upkeep = node.run();
    node.read_often("http://one/a", 3).await;
    node.read_often("http://one/unread", 0).await;
    sleep(seconds(61)).await;
    for (url, fetches) in [("http://other/b", 3), ("http://one/b", 5)] {
        node.get(url, "").await;
        sleep(seconds(1)).await;
        assert_eq!(cloud.fetches(), fetches);
    }
    assert_eq!(node.get("http://one/a", "").await.0, Source::Local);
}

#[tokio::test(start_paused = true)]
async fn a_renewal_that_the_origin_refuses_leaves_the_copy_alone() {
    let cloud = Cloud::serving(FRESH, content(1, 10));
    let node = Node::alone(&cloud, 64);
    let _upkeep = node.run();
    node.read_often("/a", 10).await;
    *cloud.fault.lock() = Some(Ok(StatusCode::UNAUTHORIZED));
    sleep(seconds(55)).await;
    assert_eq!((node.get("/a", "").await.0, cloud.fetches()), (Source::Local, 2));
}

#[tokio::test(start_paused = true)]
async fn a_lifetime_grows_while_the_object_stays_and_peers_get_the_same() {
    let cloud = Cloud::serving("ETag: \"1\"", content(1, 10));
    let [a, home] = &site(&cloud);
    a.sees(&[home], Some(home));
    let source_after = async |node: &Node, wait| {
        tokio::time::advance(seconds(wait)).await;
        node.get("/a", "").await.0
    };
    for wait in [0, 1, 10_000] {
        assert_eq!(source_after(home, wait).await, Source::Origin);
    }
    // A hundredth of the time for which it is known not to have changed.
    assert_eq!(source_after(a, 10).await, Source::Peer);
    assert_eq!(source_after(a, 80).await, Source::Local);
    cloud.change("ETag: \"2\"", content(2, 10));
    assert_eq!(source_after(a, 20).await, Source::Origin);
    assert_eq!(source_after(a, 30).await, Source::Local);
    assert_eq!(source_after(a, 20).await, Source::Origin);
}

/// Offers a batch endpoint.
struct Batching {
    objects: Arc<Cloud>,
    calls: Mutex<Vec<batch::Call>>,
    news: Mutex<&'static str>,
    status: u16,
}

impl Batching {
    /// Its endpoint gives each copy this `status`.
    fn answering(status: u16) -> Arc<Self> {
        let objects = Cloud::serving(&format!("{FRESH}\nCloudlet-Batch: /batch"), content(1, 10));
        Arc::new(Self { objects, calls: Mutex::default(), news: Mutex::default(), status })
    }
}

#[async_trait]
impl Origin for Batching {
    #[expect(clippy::disallowed_methods, reason = "this origin wraps another")]
    async fn fetch(&self, request: &Request) -> Result<Reply, Error> {
        let Some(json) = request.key().input() else { return self.objects.fetch(request).await };
        assert_eq!(request.key().url(), "http://one/batch");
        let call: batch::Call = serde_json::from_slice(json).unwrap();
        let replies =
            vec![format!(r#"{{"status": {}}}"#, self.status); call.requests.len()].join(",");
        let news = std::mem::take(&mut *self.news.lock());
        let json = format!(r#"{{"replies": [{replies}], "cursor": "next"{news}}}"#);
        self.calls.lock().push(call);
        Ok(Reply::from_origin(StatusCode::OK, HeaderMap::new(), Body::Full(json.into())))
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_endpoint_validates_many_copies_in_one_call_and_tells_what_has_changed() {
    let origin = Batching::answering(304);
    let node =
        Node::start("a", origin.clone(), &Nodes::default(), tempfile::tempdir().unwrap(), |n| n);
    let _upkeep = node.run();
    for n in 0..20 {
        node.read_often(&format!("http://one/{n}"), 2).await;
    }
    sleep(seconds(61)).await;
    node.get("http://one/other", "").await;
    sleep(seconds(1)).await;
    let batch = origin.calls.lock().pop().unwrap();
    assert_eq!((batch.requests.len(), batch.cursor.as_deref()), (20, Some("next")));
    assert_eq!(batch.requests[0].headers.to_map()["if-none-match"], "\"1\"");
    assert_eq!(origin.objects.fetches(), 21);

    for (news, first, second) in [
        ("", Source::Local, Source::Local),
        (r#", "changes": [{"url": "/1"}]"#, Source::Origin, Source::Local),
        (r#", "changes": "nonsense""#, Source::Local, Source::Local),
        (r#", "changes": [{"glob": "/*"}]"#, Source::Origin, Source::Origin),
        (r#", "reset": true"#, Source::Origin, Source::Origin),
    ] {
        *origin.news.lock() = news;
        sleep(seconds(if news.is_empty() { 0 } else { 16 })).await;
        let sources = [node.get("http://one/1", "").await.0, node.get("http://one/2", "").await.0];
        assert_eq!(sources, [first, second], "{news}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_origins_changes_are_followed_while_a_renewal_crawls() {
    let origin = Batching::answering(200);
    let node =
        Node::start("a", origin.clone(), &Nodes::default(), tempfile::tempdir().unwrap(), |n| n);
    let _upkeep = node.run();
    node.read_often("http://one/changed", 2).await;
    sleep(seconds(61)).await;
    node.get("http://one/other", "").await;
    *origin.objects.delay.lock() = seconds(3600);
    sleep(seconds(1)).await;
    assert_eq!(origin.objects.fetches(), 3);
    let calls = origin.calls.lock().len();
    sleep(seconds(40)).await;
    assert!(origin.calls.lock().len() >= calls + 2);
}

/// Offers a batch endpoint that takes a moment to confirm a copy, and gives it the tag `new`.
struct Retagging {
    objects: Arc<Cloud>,
    called: tokio::sync::Notify,
}

#[async_trait]
impl Origin for Retagging {
    #[expect(clippy::disallowed_methods, reason = "this origin wraps another")]
    async fn fetch(&self, request: &Request) -> Result<Reply, Error> {
        let Some(json) = request.key().input() else { return self.objects.fetch(request).await };
        if !serde_json::from_slice::<batch::Call>(json).unwrap().requests.is_empty() {
            self.called.notify_one();
            sleep(Duration::from_millis(1)).await;
        }
        let json = r#"{"replies": [{"status": 304, "headers": {"surrogate-key": "new"}}]}"#;
        Ok(Reply::from_origin(StatusCode::OK, HeaderMap::new(), Body::Full(json.into())))
    }
}

#[tokio::test(start_paused = true)]
async fn a_304_that_changes_the_tags_does_not_undo_a_purge_made_while_it_was_on_its_way() {
    for (tag, source) in
        [("old", Source::Origin), ("new", Source::Origin), ("other", Source::Local)]
    {
        let headers = format!("{FRESH}\nCloudlet-Batch: /batch\nSurrogate-Key: old");
        let objects = Cloud::serving(&headers, content(1, 10));
        let origin = Arc::new(Retagging { objects, called: Default::default() });
        let dir = tempfile::tempdir().unwrap();
        let node = Node::start("a", origin.clone(), &Nodes::default(), dir, |n| n);
        let _upkeep = node.run();
        node.read_often("http://one/a", 2).await;
        // The copy is nearly expired, so it goes along with the next request to its origin.
        sleep(seconds(56)).await;
        node.get("http://one/other", "").await;

        timeout(seconds(1), origin.called.notified()).await.expect("no batch was sent");
        node.cache.purge(vec![Purge::new(Scope::Tag, tag).unwrap()]).await;
        sleep(seconds(2)).await;
        assert_eq!(node.get("http://one/a", "").await.0, source, "{tag}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_reply_with_only_an_etag_is_shared_unless_a_request_names_a_user() {
    for (first, others, is_shared) in
        [("", "", true), ("Cookie: a", "", false), ("", "X-Api-Key: b", false)]
    {
        let cloud = Cloud::serving("ETag: \"1\"", content(1, 10));
        let node = Node::alone(&cloud, 64);
        together(&cloud, [first, others, others].map(|headers| node.get("/a", headers))).await;
        assert_eq!(cloud.fetches() == 1, is_shared, "{first} / {others}");

        tokio::time::advance(seconds(10_000)).await;
        node.get("/a", first).await;
        *cloud.fault.lock() = Some(Err(Error::Unreachable("down".into())));
        let lenient = format!("Cache-Control: max-stale\n{first}{others}");
        assert_eq!(node.cache.get(request("/a", &lenient)).await.is_ok(), is_shared);
    }
}

#[tokio::test(start_paused = true)]
async fn a_copy_that_comes_nearly_expired_is_not_prefetched() {
    let cloud = Cloud::serving(&format!("{FRESH}\nAge: 50"), content(1, 10));
    let node = Node::alone(&cloud, 64);
    let _upkeep = node.run();
    node.read_often("/a", 5000).await;
    assert_eq!(cloud.fetches(), 1);
}

#[tokio::test(start_paused = true)]
async fn one_node_follows_an_origins_changes_though_it_holds_nothing_of_it() {
    let origin = Batching::answering(304);
    let nodes = Nodes::default();
    let [holder, follower] = &["a", "b"]
        .map(|name| Node::start(name, origin.clone(), &nodes, tempfile::tempdir().unwrap(), |n| n));
    holder.get("http://one/a", "").await;
    holder.sees(&[follower], Some(follower));
    follower.sees(&[holder], None);
    follower.sync_with(holder).await;
    *origin.news.lock() = r#", "changes": [{"url": "/a"}]"#;
    let _upkeep = [holder.run(), follower.run()];
    sleep(seconds(20)).await;
    assert_eq!((origin.calls.lock().len(), holder.cache.stats().objects), (2, 0));
}

#[tokio::test(start_paused = true)]
async fn a_tag_in_one_origins_changes_purges_no_other_origins_objects_on_any_node() {
    let objects = Cloud::serving(&format!("{FRESH}\nSurrogate-Key: news"), content(1, 10));
    let origin = Arc::new(Batching {
        objects,
        calls: Mutex::default(),
        news: Mutex::default(),
        status: 304,
    });
    let nodes = Nodes::default();
    let [follower, peer] = &["a", "b"]
        .map(|name| Node::start(name, origin.clone(), &nodes, tempfile::tempdir().unwrap(), |n| n));
    for node in [follower, peer] {
        node.get("http://one/a", "").await;
        node.get("http://two/a", "").await;
    }
    origin.objects.change(&format!("{FRESH}\nCloudlet-Batch: /batch"), content(1, 10));
    follower.get("http://one/b", "").await;
    follower.sees(&[peer], None);
    peer.sees(&[follower], Some(follower));
    *origin.news.lock() = r#", "changes": [{"tag": "news"}]"#;
    let _upkeep = [follower.run(), peer.run()];
    sleep(seconds(5)).await;
    for node in [follower, peer] {
        let status = async |url| node.open(url, "Cache-Control: only-if-cached").await.status;
        assert_eq!([status("http://one/a").await, status("http://two/a").await], [504, 200]);
    }
}

#[tokio::test(start_paused = true)]
async fn new_tags_from_a_batch_or_a_head_reach_the_copies_of_peers() {
    for by_batch in [true, false] {
        let headers = |tag| format!("{FRESH}\nCloudlet-Batch: /batch\nSurrogate-Key: {tag}");
        let objects = Cloud::serving(&headers("old"), content(1, 10));
        let origin = Arc::new(Retagging { objects, called: Default::default() });
        let nodes = Nodes::default();
        let [home, peer] = &["a", "b"].map(|name| {
            Node::start(name, origin.clone(), &nodes, tempfile::tempdir().unwrap(), |n| n)
        });
        home.sees(&[peer], None);
        peer.sees(&[home], Some(home));
        let _upkeep = [home.run(), peer.run()];
        home.read_often("http://one/a", 1).await;
        assert_eq!(peer.get("http://one/a", "").await.0, Source::Peer);

        origin.objects.change(&headers("new"), content(1, 10));
        if by_batch {
            sleep(seconds(52)).await;
            home.get("http://one/other", "").await;
            timeout(seconds(1), origin.called.notified()).await.expect("no batch was sent");
        } else {
            let asked = parse_headers("Cache-Control: no-cache");
            let head = Request::head(Key::new("http://one/a"), asked, Rules::default());
            home.cache.get(head).await.unwrap();
        }
        sleep(seconds(1)).await;
        origin.objects.change("ETag: \"2\"", content(2, 10));
        home.cache.purge(vec![Purge::new(Scope::Tag, "new").unwrap()]).await;
        assert_eq!(peer.get("http://one/a", "").await.1, content(2, 10), "by batch: {by_batch}");
    }
}

#[tokio::test(start_paused = true)]
async fn no_renewal_replays_a_users_header_or_gives_strangers_a_users_copy() {
    let modified = "Last-Modified: Sun, 09 Sep 2001 01:46:40 GMT";
    for (headers, renewals) in [
        (format!("{FRESH}\nVary: x-tenant"), 0),
        (format!("ETag: \"1\"\n{modified}"), 0),
        (format!("Cache-Control: max-age=60\n{modified}"), 1),
    ] {
        let cloud = Cloud::serving(&headers, content(1, 10));
        let node = Node::alone(&cloud, 64);
        let _upkeep = node.run();
        for _ in 0..20 {
            node.get("/a", "X-Tenant: a").await;
        }
        let before = cloud.fetches();
        sleep(seconds(59)).await;
        assert_eq!(cloud.fetches() - before, renewals, "{headers}");
        let as_app = node.open("/a", "Cloudlet-App: ?1\nCache-Control: only-if-cached").await;
        assert_eq!(as_app.status, 504, "{headers}");
    }
}
