use tokio::time::{Instant, advance};

use super::*;

#[tokio::test(start_paused = true)]
async fn a_copy_is_served_while_fresh_and_then_validated() {
    let cloud = Cloud::serving(FRESH, content(1, 100));
    let node = Node::alone(&cloud, 64);
    assert_eq!(node.get("/a", "").await, (Source::Origin, content(1, 100)));

    advance(Duration::from_secs(59)).await;
    let hit = node.open("/a", "").await;
    assert_eq!((hit.source, &hit.headers["age"]), (Source::Local, &59.into()));

    advance(Duration::from_secs(1)).await;
    assert_eq!(node.get("/a", "").await, (Source::Origin, content(1, 100)));
    assert_eq!(node.get("/a", "").await.0, Source::Local);
    assert_eq!((cloud.fetches(), *cloud.sent.lock()), (2, 100));

    cloud.change("Cache-Control: max-age=60\nETag: \"2\"", content(2, 50));
    assert_eq!(node.get("/a", "Cache-Control: no-cache").await.1, content(2, 50));
    assert_eq!(node.get("/a", "").await, (Source::Local, content(2, 50)));
}

#[tokio::test(start_paused = true)]
async fn a_ram_hit_shares_the_stored_body_and_needs_no_lock_on_the_books() {
    let cloud = Cloud::serving(FRESH, content(1, 100_000));
    let node = Node::alone(&cloud, 64);
    node.get("/a", "").await;

    let _locked = node.cache.store.hold_global_lock();
    let hit = || futures_util::FutureExt::now_or_never(node.open("/a", "")).unwrap();
    let first = hit();
    let second = hit();
    let (Body::Full(a), Body::Full(b)) = (first.body, second.body) else { panic!("streamed") };
    assert_eq!(a.as_ptr(), b.as_ptr());
    let etag = |headers: &HeaderMap| headers["etag"].as_bytes().as_ptr();
    assert_eq!(etag(&first.headers), etag(&second.headers));
}

#[test]
fn a_small_reply_does_not_wait_for_the_disk_and_is_stored_after_all() {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().max_blocking_threads(1).build().unwrap().block_on(async {
        let cloud = Cloud::serving(FRESH, content(1, 1000));
        let nodes = Nodes::default();
        let node = Node::on_disk("a", cloud.clone(), &nodes, tempfile::tempdir().unwrap()).await;
        let (release, held) = std::sync::mpsc::channel::<()>();
        tokio::task::spawn_blocking(move || held.recv());

        for source in [Source::Origin, Source::Local] {
            let got = tokio::time::timeout(Duration::from_secs(30), node.get("/a", "")).await;
            assert_eq!(got.unwrap(), (source, content(1, 1000)));
        }
        drop(release);
        while node.cache.fills.admission.fills() > 0 {
            tokio::task::yield_now().await;
        }
        node.cache.store.flush().await;
        let restarted = Node::on_disk("a", cloud.clone(), &nodes, node.crash()).await;
        let kept = restarted.cache.store.find(&request("/a", "")).await;
        assert!(kept.is_some_and(|kept| kept.is_whole()));
        assert_eq!(cloud.fetches(), 1);
    });
}

#[tokio::test(start_paused = true)]
async fn bytes_reach_the_client_while_the_rest_is_still_at_the_origin() {
    for chunked in [false, true] {
        let cloud = Cloud::serving(FRESH, content(1, 3 * MIB));
        *cloud.chunked.lock() = chunked;
        let node = Node::alone(&cloud, 64);
        cloud.hold_at(Some(10));
        let mut body = node.open("/a", "").await.body.into_stream();
        assert_eq!(body.try_next().await.unwrap().unwrap(), content(1, 10));

        cloud.hold_at(Some(5 * MIB / 2));
        body.by_ref().take_until(idle()).count().await;
        let late = node.open("/a", "").await;
        drop(body);
        cloud.release();
        assert!(read(late).await.unwrap() == content(1, 3 * MIB));
        assert!(node.get("/a", "").await == (Source::Local, content(1, 3 * MIB)));
        assert_eq!(cloud.fetches(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_range_fetches_only_the_bytes_that_are_missing() {
    let object = content(1, 6 * MIB + 5);
    let cloud = Cloud::serving(FRESH, object.clone());
    let node = Node::alone(&cloud, 64);
    let range = |first: usize, last: usize| format!("Range: bytes={first}-{last}");

    assert!(node.get("/a", &range(2 * MIB + 1, 3 * MIB)).await.1 == object[2 * MIB + 1..][..MIB]);
    assert_eq!(node.get("/a", &range(2 * MIB + 1, 2 * MIB + 1)).await.0, Source::Local);
    assert_eq!(node.get("/a", "Range: bytes=-2").await.1, object[6 * MIB + 3..]);
    assert!(node.get("/a", "").await == (Source::Origin, object.clone()));
    assert!(node.get("/a", "").await == (Source::Local, object.clone()));

    let asked = ["2097153-3145728", "6291459-6291460", "0-2097152", "3145729-6291458"];
    assert_eq!(*cloud.asked.lock(), asked.map(|range| format!("bytes={range}")));
    assert_eq!(*cloud.sent.lock(), object.len());
}

#[tokio::test(start_paused = true)]
async fn slices_of_two_versions_never_make_one_body() {
    let cloud = Cloud::serving(FRESH, content(1, 3 * MIB));
    let node = Node::alone(&cloud, 64);
    node.get("/a", "Range: bytes=1048576-2097151").await;

    let reply = node.open("/a", "").await;
    cloud.change("Cache-Control: max-age=60\nETag: \"2\"", content(2, 3 * MIB));
    assert_eq!(read(reply).await.err(), Some(Error::Changed));
    assert!(node.get("/a", "").await.1 == content(2, 3 * MIB));
}

#[tokio::test(start_paused = true)]
async fn parts_without_a_validator_are_never_joined() {
    let cloud = Cloud::serving("Cache-Control: max-age=60", content(1, 2 * MIB));
    let node = Node::alone(&cloud, 64);
    node.get("/a", "Range: bytes=0-0").await;
    cloud.change("Cache-Control: max-age=60", content(2, 2 * MIB));
    assert!(node.get("/a", "").await.1 == content(2, 2 * MIB));
}

#[tokio::test(start_paused = true)]
async fn a_body_that_is_not_stored_moves_at_its_readers_pace() {
    for (headers, memory) in [("Cache-Control: no-store", 64), (FRESH, 1)] {
        let cloud = Cloud::serving(headers, content(1, 20 * MIB));
        let node = Node::alone(&cloud, memory);
        let reply = node.open("/a", "").await;
        tokio::time::sleep(Duration::from_secs(10)).await;
        assert!(*cloud.sent.lock() < 3 * MIB);
        assert!(read(reply).await.unwrap() == content(1, 20 * MIB));
        assert_eq!((cloud.fetches(), node.cache.stats().objects), (1, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_stalled_reader_is_left_behind_and_still_gets_its_body() {
    for headers in [FRESH, "Cache-Control: max-age=60"] {
        let cloud = Cloud::serving(headers, content(1, 8 * MIB));
        let node = Node::alone(&cloud, 1);
        let mut replies = together(&cloud, [node.open("/a", ""), node.open("/a", "")]).await;
        let mut stalled = replies.remove(0).body.into_stream();
        let first = stalled.try_next().await.unwrap().unwrap();

        let start = Instant::now();
        assert!(read(replies.remove(0)).await.unwrap() == content(1, 8 * MIB));
        assert_eq!((start.elapsed().as_secs(), cloud.fetches()), (2, 1));

        let rest = stalled.try_collect::<Vec<_>>().await.unwrap().concat();
        assert!([&first[..], &rest].concat() == content(1, 8 * MIB));
    }
}

#[tokio::test(start_paused = true)]
async fn waiters_share_a_reply_only_if_it_could_be_stored_for_them() {
    for (reply, asked, fetches) in [
        (FRESH, ["", "", "", ""], 1),
        ("Cache-Control: max-age=60, private", ["", "", "", ""], 4),
        ("Cache-Control: max-age=60\nSet-Cookie: id=1", ["", "", "", ""], 4),
        ("Cache-Control: no-cache\nETag: \"1\"", ["", "", "", ""], 4),
        ("Cache-Control: max-age=60\nVary: a", ["A: 1", "A: 2", "A: 1", "A: 2"], 2),
        (FRESH, ["Authorization: 1", "Authorization: 2", "", ""], 3),
    ] {
        let cloud = Cloud::serving(reply, content(1, 10));
        let node = Node::alone(&cloud, 64);
        for (_, body) in together(&cloud, asked.map(|headers| node.get("/a", headers))).await {
            assert_eq!(body, content(1, 10));
        }
        assert_eq!(cloud.fetches(), fetches, "{reply}");
    }
}

#[tokio::test(start_paused = true)]
async fn requests_for_an_uncacheable_key_do_not_wait_for_each_other() {
    let cloud = Cloud::serving("Cache-Control: no-store", content(1, 10));
    let node = Node::alone(&cloud, 64);
    node.get("/a", "").await;

    cloud.hold_at(None);
    tokio::select! {
        _ = join_all([node.get("/a", ""), node.get("/a", "")]) => panic!("the cloud is held"),
        () = idle() => assert_eq!(cloud.fetches(), 3),
    }
    cloud.release();
    cloud.change(FRESH, content(2, 10));
    node.get("/a", "").await;
    assert_eq!(node.get("/a", "").await, (Source::Local, content(2, 10)));
}

#[tokio::test(start_paused = true)]
async fn a_range_of_a_private_object_is_cut_to_what_was_asked() {
    let cloud = Cloud::serving("Cache-Control: private", content(1, 2 * MIB));
    let node = Node::alone(&cloud, 64);
    for _ in 0..2 {
        let reply = node.open("/a", "Range: bytes=1048570-1048579").await;
        assert_eq!(reply.headers["content-range"], "bytes 1048570-1048579/2097152");
        assert_eq!(read(reply).await.unwrap(), content(1, 2 * MIB)[1_048_570..][..10]);
    }
    assert_eq!(cloud.asked.lock()[1], "bytes=1048570-1048579");
}

#[tokio::test(start_paused = true)]
async fn a_url_keeps_only_its_newest_variants() {
    let cloud = Cloud::serving("Cache-Control: max-age=60\nVary: a", content(1, 10));
    let node = Node::alone(&cloud, 64);
    for n in 0..17 {
        node.get("/a", &format!("A: {n}")).await;
    }
    assert_eq!(node.get("/a", "A: 1").await.0, Source::Local);
    assert_eq!(node.get("/a", "A: 0").await.0, Source::Origin);
}

#[tokio::test(start_paused = true)]
async fn a_304_for_an_older_file_does_not_lend_its_date_to_the_stored_slices() {
    let dated =
        |day| format!("Cache-Control: max-age=60\nLast-Modified: {day} Sep 2001 00:00:00 GMT");
    let cloud = Cloud::serving(&dated("Sun, 09"), content(2, 2 * MIB));
    let node = Node::alone(&cloud, 64);
    node.get("/a", "Range: bytes=0-0").await;
    cloud.change(&dated("Sat, 08"), content(1, 2 * MIB));
    advance(Duration::from_secs(60)).await;
    assert!(node.get("/a", "").await.1 == content(1, 2 * MIB));
}

#[tokio::test(start_paused = true)]
async fn an_object_that_shrinks_below_its_missing_slices_is_fetched_anew() {
    let cloud = Cloud::serving(FRESH, content(1, 3 * MIB));
    let node = Node::alone(&cloud, 64);
    node.get("/a", "Range: bytes=0-0").await;
    cloud.change("Cache-Control: max-age=60\nETag: \"2\"", content(2, 1000));
    assert_eq!(node.get("/a", "").await.1, content(2, 1000));
}

#[tokio::test(start_paused = true)]
async fn the_rest_of_a_body_may_come_from_a_chunked_reply() {
    let cloud = Cloud::serving(FRESH, content(1, 3 * MIB));
    let node = Node::alone(&cloud, 64);
    node.get("/a", "Range: bytes=1048576-2097151").await;
    let reply = node.open("/a", "").await;
    *cloud.chunked.lock() = true;
    assert!(read(reply).await.unwrap() == content(1, 3 * MIB));
}

#[tokio::test(start_paused = true)]
async fn requests_that_a_range_cannot_answer_share_one_more_fetch() {
    let cloud = Cloud::serving("Cache-Control: max-age=60", content(1, 2 * MIB));
    let node = Node::alone(&cloud, 64);
    together(&cloud, ["Range: bytes=0-0", "", "", ""].map(|headers| node.get("/a", headers))).await;
    assert_eq!(*cloud.asked.lock(), ["bytes=0-0", ""]);
}

#[tokio::test(start_paused = true)]
async fn a_suffix_is_stored_though_its_client_has_gone() {
    let cloud = Cloud::serving(FRESH, content(1, 3 * MIB + 500));
    let node = Node::alone(&cloud, 64);
    drop(node.open("/a", "Range: bytes=-100").await);
    idle().await;
    assert_eq!(node.get("/a", "Range: bytes=-100").await.0, Source::Local);
}

#[tokio::test(start_paused = true)]
async fn requests_for_different_variants_do_not_wait_for_each_other_once_vary_is_known() {
    let cloud = Cloud::serving("Cache-Control: max-age=60\nVary: a", content(1, 10));
    let node = Node::alone(&cloud, 64);
    node.get("/a", "A: 0").await;
    *cloud.delay.lock() = Duration::from_secs(1);
    let start = Instant::now();
    join_all(["A: 1", "A: 2", "A: 2"].map(|headers| node.get("/a", headers))).await;
    assert_eq!((start.elapsed().as_secs(), cloud.fetches()), (1, 3));
}

/// A node of 1 MiB that holds three objects of 300 kB, each asked for three times.
async fn full_node(cloud: &Arc<Cloud>) -> Node {
    let node = Node::alone(cloud, 1);
    for path in ["/1", "/2", "/3"].repeat(3) {
        node.get(path, "").await;
    }
    node
}

#[tokio::test(start_paused = true)]
async fn an_expired_object_goes_first_unless_it_has_a_validator() {
    for (headers, second_source) in
        [("Cache-Control: max-age=60", Source::Local), (FRESH, Source::Origin)]
    {
        let node = full_node(&Cloud::serving(headers, content(1, 300_000))).await;
        advance(Duration::from_secs(60)).await;
        node.get("/new", "").await;
        assert_eq!(node.get("/new", "").await.0, second_source);
    }
}

#[tokio::test(start_paused = true)]
async fn an_origins_popularity_tag_gets_an_object_in_on_its_first_request() {
    for (tag, second_source) in
        [("0.5", Source::Local), ("0.01", Source::Origin), ("NaN", Source::Origin)]
    {
        let cloud = Cloud::serving(FRESH, content(1, 300_000));
        let node = full_node(&cloud).await;
        cloud.change(&format!("{FRESH}\nCloudlet-Popularity: {tag}"), content(1, 300_000));
        node.get("/new", "").await;
        assert_eq!(node.get("/new", "").await.0, second_source, "{tag}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_warmed_object_gets_into_a_full_node_or_says_why_not() {
    for (headers, size, chunked, kept) in [
        (FRESH, 500_000, false, Ok(500_000)),
        (FRESH, 500_000, true, Ok(500_000)),
        (FRESH, 2 * MIB, false, Err(NotKept::NoRoom)),
        (FRESH, 2 * MIB, true, Err(NotKept::NoRoom)),
        ("Cache-Control: no-store", 10, false, Err(NotKept::Uncacheable)),
    ] {
        let cloud = Cloud::serving(FRESH, content(1, 300_000));
        let node = full_node(&cloud).await;
        cloud.change(headers, content(2, size));
        *cloud.chunked.lock() = chunked;
        assert_eq!(
            node.cache.keep(request("/new", ""), Keep::Warm).await,
            Ok(kept),
            "{size} {chunked}"
        );
        idle().await;
        assert_eq!(node.get("/new", "").await.0 == Source::Local, kept.is_ok());
    }
}

#[tokio::test(start_paused = true)]
async fn chunked_objects_asked_for_once_displace_nothing_and_leave_nothing_behind() {
    let cloud = Cloud::serving(FRESH, content(1, 300_000));
    let node = full_node(&cloud).await;
    *cloud.chunked.lock() = true;
    for n in 0..200 {
        assert!(node.get(&format!("/once/{n}"), "").await.1 == content(1, 300_000));
    }
    assert_eq!(node.cache.stats().objects, 3);
    assert_eq!(node.get("/1", "").await.0, Source::Local);

    cloud.change(FRESH, Bytes::new());
    node.get("/empty", "").await;
    assert_eq!(node.get("/empty", "").await, (Source::Local, Bytes::new()));
}

#[tokio::test(start_paused = true)]
async fn a_parent_points_to_a_child_that_leaves_with_the_last_byte() {
    let object = content(0, 3 * MIB);
    let cloud = Cloud::serving(FRESH, object.clone());
    let parent = Node::alone(&cloud, 1);
    let reply = parent.open("/a", "Cloudlet-Holder: http://child/a").await;
    let mut body = reply.body.into_stream();
    let mut received = 0;
    while received <= 3 * MIB - 400_000 {
        received += body.try_next().await.unwrap().unwrap().len();
    }
    // All of the body is now in the window, and the child has yet to catch up.
    idle().await;
    assert_eq!(*cloud.sent.lock(), 3 * MIB);
    while received < 3 * MIB {
        let next = futures_util::FutureExt::now_or_never(body.try_next()).unwrap();
        received += next.unwrap().unwrap().len();
    }
    drop(body);
    idle().await;

    assert_eq!(parent.get("/a", "").await, (Source::Peer, object));
}
