//! Requests that wait behind another user's.

use super::*;

#[tokio::test(start_paused = true)]
async fn users_behind_a_slow_origin_still_share_one_body() {
    // For a file, each of the two nodes sends one hedge in 0.6 s.
    let kinds = [("Sec-Fetch-Dest: script", 11), ("Accept: image/*", 11), ("Accept: */*", 40)];
    for (kind, most_fetches) in kinds {
        let cloud = Cloud::serving(FRESH, content(1, 3 * MIB));
        *cloud.delay.lock() = Duration::from_secs(3);
        let [home, other] = &site(&cloud);
        home.sees(&[other], None);
        other.sees(&[home], Some(home));
        let user = |n: usize| ([home, other][n % 2], format!("Cookie: {n}\n{kind}"));
        let users: Vec<_> = (0..40).map(user).collect();
        for (_, body) in join_all(users.iter().map(|(node, user)| node.get("/a", user))).await {
            assert!(body == content(1, 3 * MIB));
        }
        assert_eq!(*cloud.sent.lock(), 3 * MIB);
        assert!(cloud.fetches() <= most_fetches, "{kind}: {}", cloud.fetches());
    }
}

#[tokio::test(start_paused = true)]
async fn a_hedge_that_a_busy_origin_refuses_gives_way_to_the_fill() {
    let cloud = Cloud::serving(FRESH, content(1, 10));
    *cloud.delay.lock() = Duration::from_secs(3);
    let node = Node::alone(&cloud, 64);
    let second = async {
        idle().await;
        *cloud.delay.lock() = Duration::ZERO;
        *cloud.fault.lock() = Some(Ok(StatusCode::SERVICE_UNAVAILABLE));
        node.get("/a", "Cookie: b").await
    };
    let recover = async {
        tokio::time::sleep(Duration::from_secs(2)).await;
        *cloud.fault.lock() = None;
    };
    assert_eq!(tokio::join!(node.get("/a", "Cookie: a"), second, recover).1.1, content(1, 10));
    assert_eq!(cloud.fetches(), 2);
}

#[tokio::test(start_paused = true)]
async fn another_user_waits_less_than_a_second_behind_a_long_poll() {
    for has_stale_copy in [false, true] {
        let cloud = Cloud::serving("Cache-Control: max-age=1", content(1, 10));
        let node = Node::alone(&cloud, 64);
        if has_stale_copy {
            node.get("/poll", "").await;
            tokio::time::sleep(Duration::from_secs(2)).await;
        }
        cloud.change("Cache-Control: no-store", content(1, 10));
        *cloud.delay.lock() = Duration::from_secs(3);
        let second = async {
            idle().await;
            *cloud.delay.lock() = Duration::ZERO;
            let others = ["Cookie: b", "Cookie: c", ""].map(|user| node.get("/poll", user));
            tokio::time::timeout(Duration::from_secs(1), join_all(others)).await
        };
        assert!(tokio::join!(node.get("/poll", "Cookie: a"), second).1.is_ok(), "{has_stale_copy}");
    }
}

#[tokio::test(start_paused = true)]
async fn every_users_long_poll_reaches_the_origin_within_a_second() {
    let cloud = Cloud::serving("Cache-Control: no-store", content(1, 10));
    *cloud.delay.lock() = Duration::from_secs(20);
    let [home, other] = &site(&cloud);
    home.sees(&[other], None);
    other.sees(&[home], Some(home));
    let users: Vec<_> = (0..30).map(|n| ([home, other][n % 2], format!("Cookie: {n}"))).collect();
    let polls = join_all(users.iter().map(|(node, user)| node.get("/poll", user)));
    let after_a_second = async {
        tokio::time::sleep(Duration::from_secs(1)).await;
        cloud.fetches()
    };
    assert_eq!(tokio::join!(polls, after_a_second).1, 30);
    assert_eq!(cloud.fetches(), 30, "a poll was sent twice");
}

#[tokio::test(start_paused = true)]
async fn an_origin_that_hangs_up_on_one_user_still_serves_those_who_waited() {
    let cloud = Cloud::serving(FRESH, content(1, 10));
    *cloud.delay.lock() = Duration::from_millis(100);
    let hung_up = Error::Origin("the connection was closed".into());
    *cloud.fault.lock() = Some(Err(hung_up.clone()));
    let [home, other] = &site(&cloud);
    home.sees(&[other], None);
    other.sees(&[home], Some(home));
    let banned = async {
        let result = home.cache.get(request("/a", "Cookie: banned")).await;
        *cloud.fault.lock() = None;
        result.err()
    };
    let others = async {
        idle().await;
        let users = [(home, "Cookie: b"), (home, ""), (other, "Cookie: c")];
        join_all(users.map(|(node, user)| node.get("/a", user))).await
    };
    let (banned, others) = tokio::join!(banned, others);
    assert_eq!(banned, Some(hung_up));
    assert!(others.iter().all(|(_, body)| *body == content(1, 10)));
}

#[tokio::test(start_paused = true)]
async fn a_stranger_who_waits_for_a_users_304_gets_none_of_its_headers() {
    let cloud = Cloud::serving(FRESH, content(1, 10));
    let node = Node::alone(&cloud, 64);
    node.get("/a", "").await;
    tokio::time::sleep(Duration::from_secs(61)).await;
    cloud.change(&format!("{FRESH}\nX-User: a"), content(1, 10));
    let replies = together(&cloud, ["Cookie: a", ""].map(|user| node.open("/a", user))).await;
    let has_name = Vec::from_iter(replies.iter().map(|reply| reply.headers.contains_key("x-user")));
    assert_eq!((has_name, cloud.fetches()), (vec![true, false], 2));
}
