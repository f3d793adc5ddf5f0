use super::*;

const V1: &str = "Cache-Control: max-age=60\nETag: \"1\"\nSurrogate-Key: menu";
const V2: &str = "Cache-Control: max-age=60\nETag: \"2\"\nSurrogate-Key: menu";

/// Each of these applies to `/a`.
const WAYS: [(Scope, &str); 3] = [(Scope::Url, "/a"), (Scope::Prefix, "/"), (Scope::Tag, "menu")];

impl Node {
    async fn purge(&self, (scope, text): (Scope, &str)) -> Confirmation {
        self.cache.purge(vec![Purge::new(scope, text).unwrap()]).await
    }
}

async fn join(nodes: &[&Node]) {
    for (at, node) in nodes.iter().enumerate() {
        node.sees(&[&nodes[..at], &nodes[at + 1..]].concat(), None);
    }
    for (node, peer) in nodes.iter().flat_map(|node| nodes.iter().map(move |peer| (node, peer))) {
        if node.view.me != peer.view.me {
            node.sync_with(peer).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_after_a_purge_gets_nothing_from_a_fill_or_a_304_that_was_in_flight() {
    for way in WAYS {
        for (is_304, held_at) in [(false, None), (false, Some(5)), (true, None)] {
            let cloud = Cloud::serving(V1, content(1, 10));
            let node = Node::alone(&cloud, 64);
            if is_304 {
                node.get("/a", "").await;
                tokio::time::advance(Duration::from_secs(61)).await;
            }
            cloud.hold_at(held_at);
            let after = async {
                idle().await;
                cloud.change(V2, content(2, 10));
                node.purge(way).await;
                tokio::join!(node.get("/a", ""), async {
                    idle().await;
                    cloud.release();
                })
            };
            let (before, (after, ())) = tokio::join!(node.get("/a", ""), after);
            assert_eq!(
                (before.1, after.1),
                (content(1 + u8::from(is_304), 10), content(2, 10)),
                "{way:?} {held_at:?}"
            );
            assert_eq!(node.get("/a", "").await.1, content(2, 10), "{way:?} {held_at:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_purge_of_something_else_neither_voids_a_fill_nor_splits_it() {
    let cloud = Cloud::serving(V1, content(1, 10));
    let node = Node::alone(&cloud, 64);
    cloud.hold_at(Some(5));
    let first = node.open("/a", "").await;
    for way in [(Scope::Url, "/b"), (Scope::Prefix, "/b"), (Scope::Tag, "other")] {
        node.purge(way).await;
    }
    let second = node.open("/a", "").await;
    cloud.release();
    assert_eq!((read(first).await, read(second).await), (Ok(content(1, 10)), Ok(content(1, 10))));
    assert_eq!((node.get("/a", "").await.0, cloud.fetches()), (Source::Local, 1));
}

#[tokio::test(start_paused = true)]
async fn a_node_that_missed_ten_thousand_purges_heals_through_a_peer_that_lags_too() {
    let cloud = Cloud::serving(V1, content(1, 10));
    let [a, lagging, cut_off] = &site(&cloud);
    let paths = || (0..10_000).step_by(99).map(|n| format!("/{n}"));
    for path in paths() {
        lagging.get(&path, "").await;
        cut_off.get(&path, "").await;
    }
    cloud.change(V2, content(2, 10));
    join(&[a, lagging, cut_off]).await;
    let purges =
        |from| (from..from + 5000).map(|n| Purge::new(Scope::Url, &format!("/{n}")).unwrap());
    a.sees(&[lagging], None);
    assert_eq!(a.cache.purge(purges(0).collect()).await.unreachable, ["node-2"]);
    a.sees(&[], None);
    assert_eq!(a.cache.purge(purges(5000).collect()).await.confirmed, ["node-0"]);

    cut_off.sync_with(lagging).await;
    assert_eq!(cut_off.get("/99", "").await.1, content(2, 10));
    cut_off.sync_with(a).await;
    // Both now turn to a home that still has half of the old versions.
    for node in [a, cut_off] {
        node.sees(&[lagging], Some(lagging));
        for path in paths() {
            assert_eq!(node.get(&path, "").await.1, content(2, 10), "{path}");
        }
    }
    assert_eq!(lagging.get("/9999", "").await.1, content(1, 10), "it did lag");
}

#[tokio::test(start_paused = true)]
async fn a_restarted_node_catches_up_before_it_trusts_its_disk() {
    for finds_peer in [true, false] {
        let cloud = Cloud::serving(V1, content(1, 10));
        let nodes = Nodes::default();
        let a = Node::new("a", &cloud, &nodes, 64);
        let b = Node::on_disk("b", cloud.clone(), &nodes, tempfile::tempdir().unwrap()).await;
        for path in ["/a", "/kept"] {
            b.get(path, "").await;
        }
        join(&[&a, &b]).await;
        b.cache.flush().await;
        let disk = b.crash();
        assert_eq!(a.purge((Scope::Url, "/a")).await.unreachable, ["b"]);

        let b = Node::on_disk("b", cloud.clone(), &nodes, disk).await;
        let contact = async {
            idle().await;
            if finds_peer {
                join(&[&a, &b]).await;
            }
        };
        let (purged, kept, ()) = tokio::join!(b.open("/a", ""), b.open("/kept", ""), contact);
        let kept_from = if finds_peer { Source::Local } else { Source::Origin };
        assert_eq!((purged.source, kept.source), (Source::Origin, kept_from));
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_has_confirmed_a_purge_still_has_it_after_a_crash() {
    let cloud = Cloud::serving(V1, content(1, 10));
    let [a, b] = &site(&cloud);
    join(&[a, b]).await;
    let before = a.cache.report(Bytes::new()).cursor;
    a.purge(WAYS[2]).await;
    for node in [a, b] {
        let restarted = Node::on_disk("a", cloud.clone(), &Nodes::default(), node.crash()).await;
        assert_eq!(restarted.cache.report(before.clone()).purges.len(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_has_said_farewell_is_not_named_as_unreachable() {
    let cloud = Cloud::serving(V1, content(1, 10));
    let [a, left, crashed] = &site(&cloud);
    join(&[a, left, crashed]).await;
    left.cache.say_farewell().await;
    a.sees(&[], None);
    assert_eq!(a.purge(WAYS[0]).await.unreachable, ["node-2"]);
}

#[tokio::test(start_paused = true)]
async fn past_its_lease_a_node_that_is_cut_off_validates_before_it_serves() {
    let cloud = Cloud::serving(V1, content(1, 10));
    let [a, b] = &site(&cloud);
    let rules = Rules { lease: Some(Duration::from_secs(10)), ..Rules::default() };
    let after = async |seconds, in_contact| {
        tokio::time::advance(Duration::from_secs(seconds)).await;
        if in_contact {
            join(&[a, b]).await;
        }
        a.sees(&[], None);
        let reply = a.cache.get(Request { rules, ..request("/a", "") }).await;
        idle().await;
        reply.map(|reply| reply.source).ok()
    };
    assert_eq!(after(0, true).await, Some(Source::Origin));
    assert_eq!(after(20, true).await, Some(Source::Local));
    assert_eq!(after(9, false).await, Some(Source::Local));
    assert_eq!(after(2, false).await, Some(Source::Origin));
    assert_eq!(after(9, false).await, Some(Source::Local));
    *cloud.fault.lock() = Some(Err(Error::Unreachable("down".into())));
    assert_eq!(after(2, false).await, None);
    assert_eq!(after(0, true).await, Some(Source::Local));
}

#[tokio::test(start_paused = true)]
async fn a_soft_purge_keeps_the_copy_for_a_304_or_a_failing_origin() {
    let headers = "Cache-Control: max-age=60, stale-while-revalidate=60\nETag: \"1\"";
    let cloud = Cloud::serving(headers, content(1, 10));
    let node = Node::alone(&cloud, 64);
    node.get("/a", "").await;
    node.cache.purge(vec![Purge::new(Scope::Prefix, "/").unwrap().soft(true)]).await;
    *cloud.fault.lock() = Some(Err(Error::Unreachable("down".into())));
    assert_eq!(node.get("/a", "").await, (Source::Stale, content(1, 10)));
    assert_eq!(node.open("/a", "").await.headers["cache-control"], "no-cache");
    *cloud.fault.lock() = None;
    assert_eq!(node.get("/a", "").await.0, Source::Origin);
    assert_eq!((node.get("/a", "").await.0, *cloud.sent.lock()), (Source::Local, 10));

    node.purge(WAYS[1]).await;
    *cloud.fault.lock() = Some(Err(Error::Unreachable("down".into())));
    assert!(node.cache.get(request("/a", "Cache-Control: max-stale")).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn the_sweep_frees_what_a_tag_has_purged_and_keeps_the_rest_from_falling_behind() {
    let cloud = Cloud::serving(V1, content(1, 10));
    let node = Node::alone(&cloud, 64);
    let _upkeep = node.run();
    node.get("/tagged", "").await;
    cloud.change(FRESH, content(1, 10));
    node.get("/plain", "").await;
    node.purge(WAYS[2]).await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    assert_eq!(node.cache.stats().objects, 1);

    for _ in 0..3 {
        node.cache.invalidate(&vec![Key::new("/form"); 40_000]).await;
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
    assert_eq!(node.get("/plain", "").await.0, Source::Local);
}

#[tokio::test(start_paused = true)]
async fn a_cursor_from_one_node_goes_on_at_another_or_gets_a_reset() {
    let cloud = Cloud::serving(V1, content(1, 10));
    let [a, b] = &site(&cloud);
    let texts =
        |report: &Report| report.purges.iter().map(Purge::text).collect::<Vec<_>>().concat();
    let start = a.cache.report(Bytes::new());
    assert!(start.reset && a.cache.report("not a cursor".into()).reset);
    assert!(b.cache.report(start.cursor.clone()).reset, "they have no past in common yet");
    join(&[a, b]).await;
    [a, b].iter().for_each(|node| node.sees(&[], None));

    a.purge((Scope::Tag, "1")).await;
    b.purge((Scope::Tag, "2")).await;
    let from_a = a.cache.report(start.cursor);
    let from_b = b.cache.report(from_a.cursor.clone());
    assert_eq!((texts(&from_a), texts(&from_b)), ("1".into(), "2".into()));
    join(&[a, b]).await;
    let again = b.cache.report(from_b.cursor);
    assert!(again.purges.is_empty() && !again.reset);

    a.cache.invalidate(&vec![Key::new("/form"); 70_000]).await;
    assert!(b.cache.report(again.cursor).reset);
}

#[tokio::test(start_paused = true)]
async fn a_304_in_flight_does_not_undo_a_soft_purge_by_dropping_the_tag() {
    let cloud = Cloud::serving(V1, content(1, 10));
    let node = Node::alone(&cloud, 64);
    node.get("/a", "").await;
    cloud.change(FRESH, content(1, 10));
    let purge = async {
        cloud.change(V2, content(2, 10));
        node.cache.purge(vec![Purge::new(Scope::Tag, "menu").unwrap().soft(true)]).await;
        cloud.release();
    };
    cloud.hold_at(None);
    tokio::join!(node.get("/a", "Cache-Control: no-cache"), async {
        idle().await;
        purge.await
    });
    assert_eq!(node.get("/a", "").await.1, content(2, 10));
}

#[tokio::test(start_paused = true)]
async fn a_node_that_cannot_write_its_log_applies_a_purge_but_does_not_confirm_it() {
    let cloud = Cloud::serving(V1, content(1, 10));
    let [a, b] = &site(&cloud);
    b.get("/a", "").await;
    std::fs::create_dir(b.dir.path().join("purges.new")).unwrap();
    join(&[a, b]).await;
    assert_eq!(a.purge(WAYS[2]).await.unreachable, ["node-1"]);
    assert_eq!(b.get("/a", "").await.0, Source::Origin);
}

#[tokio::test(start_paused = true)]
async fn when_one_node_finds_a_change_before_the_copies_expire_the_others_learn_of_it() {
    for (news, body) in
        [("Cache-Control: max-age=60\nETag: \"2\"", 2), ("Cache-Control: no-store", 2), (FRESH, 1)]
    {
        let cloud = Cloud::serving(V1, content(1, 10));
        let [a, b] = &site(&cloud);
        for node in [a, b] {
            node.get("/a", "").await;
        }
        join(&[a, b]).await;
        a.get("/a", "Cache-Control: no-cache").await;
        assert_eq!(b.get("/a", "").await.0, Source::Local, "nothing has changed yet");

        cloud.change(&format!("{news}\nSurrogate-Key: other"), content(body, 10));
        a.get("/a", "Cache-Control: no-cache").await;
        let fetches = cloud.fetches();
        let reply = b.open("/a", "").await;
        assert_eq!(reply.headers["surrogate-key"], "other");
        assert_eq!(read(reply).await.unwrap(), content(body, 10));
        assert_eq!(cloud.fetches() - fetches, usize::from(news.contains("no-store")));
    }
}

#[tokio::test(start_paused = true)]
async fn purges_of_other_objects_do_not_keep_requests_from_being_collapsed() {
    let others = [(Scope::Tag, "drinks"), (Scope::Url, "/b"), (Scope::Prefix, "/c")];
    // A purge of its own tag costs one more fetch, however many requests have come since.
    for (ways, fetches) in [(&others[..], 1), (&[(Scope::Tag, "menu")], 2)] {
        let cloud = Cloud::serving(V1, content(1, 10));
        let [a, b, home] = &site(&cloud);
        join(&[a, b, home]).await;
        a.sees(&[b, home], Some(home));
        b.sees(&[a, home], Some(home));
        cloud.hold_at(None);
        let mut requests = Vec::new();
        for (node, &way) in [a, b].into_iter().cycle().zip(ways.iter().cycle()).take(50) {
            let cache = node.cache.clone();
            requests
                .push(tokio::spawn(async move { read(cache.get(request("/a", "")).await?).await }));
            idle().await;
            cloud.change(V2, content(2, 10));
            node.purge(way).await;
        }
        cloud.release();
        let bodies: Vec<_> =
            join_all(requests).await.into_iter().map(|it| it.unwrap().unwrap()).collect();
        assert_eq!(cloud.fetches(), fetches, "{ways:?}");
        assert!(bodies[1..].iter().all(|body| *body == content(fetches as u8, 10)));
    }
}
