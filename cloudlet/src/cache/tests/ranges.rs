//! A range costs its own size, and what it has brought is kept.

use proptest::{prelude::*, test_runner::RngSeed};
use tokio::time::Instant;

use super::*;

const KIB: usize = 1024;

fn range(span: &Range<usize>) -> String {
    format!("Range: bytes={}-{}", span.start, span.end - 1)
}

impl Node {
    /// Gets `span` of the object `content(1, _)`, and checks it.
    async fn check(&self, span: Range<usize>, headers: &str) -> Source {
        let (source, body) = self.get("/a", format!("{}\n{headers}", range(&span)).trim()).await;
        assert!(body == content(1, span.end).slice(span.clone()), "{span:?}");
        source
    }
}

#[tokio::test(start_paused = true)]
async fn a_cold_range_is_asked_for_as_it_came_and_is_then_a_hit_for_the_site() {
    let object = content(1, 8 * MIB);
    let cloud = Cloud::serving(FRESH, object.clone());
    let [a, b, home] = &site(&cloud);
    a.sees(&[home], Some(home));
    b.sees(&[home], Some(home));
    let asked =
        ["bytes=5000000-5019999", "bytes=1040000-1059999", "bytes=-20000", "bytes=8300000-8319999"];
    for range in asked {
        let span =
            ByteRange::parse(&range.parse().unwrap()).unwrap().within(8 * MIB as u64).unwrap();
        let (start, end) = (span.start as usize, span.end as usize);
        let got = a.get("/a", &format!("Range: {range}")).await;
        assert!(got == (Source::Origin, object.slice(start..end)));
        assert_eq!(a.check(start + 5..end - 5, "").await, Source::Local);
        assert_eq!(b.check(start..end, "").await, Source::Peer);
    }
    assert_eq!((cloud.fetches(), *cloud.sent.lock()), (4, 80_000));
}

#[tokio::test]
async fn pieces_outlast_a_restart() {
    let cloud = Cloud::serving(FRESH, content(1, 3 * MIB));
    let nodes = Nodes::default();
    let node = Node::on_disk("a", cloud.clone(), &nodes, tempfile::tempdir().unwrap()).await;
    let spans = [0..100, 500..600, MIB - 10..2 * MIB + 10, 3 * MIB - 5..3 * MIB];
    for span in spans.clone() {
        node.check(span, "").await;
    }
    while node.cache.fills.admission.fills() > 0 {
        tokio::task::yield_now().await;
    }
    node.cache.flush().await;
    let restarted = Node::on_disk("a", cloud.clone(), &nodes, node.crash()).await;
    let kept = restarted.cache.store.find(&request("/a", "")).await.unwrap().entry;
    for span in spans {
        let span = span.start as u64..span.end as u64;
        assert_eq!(kept.first_gap(&span), None);
    }
    assert_eq!(kept.first_gap(&(0..600)), Some(100..500));
    assert_eq!(kept.read(&(510..520)).await.unwrap(), content(1, 520).slice(510..));
}

#[tokio::test(start_paused = true)]
async fn small_pieces_are_fetched_again_and_large_ones_are_not() {
    let cloud = Cloud::serving(FRESH, content(1, 4 * MIB));
    let node = Node::alone(&cloud, 64);
    for start in (1..20).map(|n| n * 100_000) {
        node.check(start..start + 1000, "").await;
    }
    node.check(2_000_000..3_000_000, "").await;
    cloud.asked.lock().clear();
    assert!(node.get("/a", "").await.1 == content(1, 4 * MIB));
    assert_eq!(*cloud.asked.lock(), ["bytes=0-1999999", "bytes=3000000-4194303"]);
    assert!(node.cache.store.used().bytes() < 4 * MIB as u64 + 50_000);
}

#[tokio::test(start_paused = true)]
async fn what_came_before_the_origin_failed_stays_only_under_a_strong_validator() {
    for (headers, rest) in [(FRESH, "bytes=1500000-3145727"), ("Cache-Control: max-age=60", "")] {
        let cloud = Cloud::serving(headers, content(1, 3 * MIB));
        let node = Node::alone(&cloud, 64);
        *cloud.breaks_at.lock() = Some(1_500_000);
        assert!(read(node.open("/a", "").await).await.is_err());
        idle().await;
        assert!(node.cache.store.used().bytes() < 1_600_000);
        assert!(node.get("/a", "").await.1 == content(1, 3 * MIB));
        assert_eq!(cloud.asked.lock()[1], rest);
    }
}

#[tokio::test(start_paused = true)]
async fn a_small_range_of_a_spread_object_costs_its_own_size_once() {
    let cloud = Cloud::serving(FRESH, content(1, 40 * MIB));
    let nodes = Nodes::default();
    let site = ["a", "b", "c"].map(|name| Node::new(name, &cloud, &nodes, 8));
    for node in &site {
        let others = site.iter().filter(|other| other.view.me != node.view.me);
        *node.view.members.lock() = others.map(|other| other.cache.member().clone()).collect();
    }
    for _ in 0..2 {
        for (turn, start) in (1..10).map(|n| n * 4_000_000).enumerate() {
            site[turn % 3].check(start..start + 20_000, "").await;
        }
        assert_eq!((cloud.fetches(), *cloud.sent.lock()), (9, 9 * 20_000));
    }
    site[0].check(3 * MIB - 5..6 * MIB + 5, "").await;
}

/// Reads `count` ranges of `len` in a row from `start`. Returns how many round trips that took.
async fn play(node: &Node, start: usize, len: usize, count: usize, headers: &str) -> u64 {
    let began = Instant::now();
    for at in (start..).step_by(len).take(count) {
        node.check(at..at + len, headers).await;
    }
    began.elapsed().as_secs()
}

#[tokio::test(start_paused = true)]
async fn consecutive_ranges_are_fetched_ahead_and_a_seek_starts_small_again() {
    for (memory, len, count, most_round_trips) in
        [(64, 64 * KIB, 64, 12), (64, 1_000_000, 12, 8), (0, 64 * KIB, 64, 16)]
    {
        let cloud = Cloud::serving("Cache-Control: max-age=600\nETag: \"1\"", content(1, 24 * MIB));
        *cloud.delay.lock() = Duration::from_secs(1);
        let nodes = Nodes::default();
        let [a, home] =
            &[("a", memory), ("home", 64)].map(|(name, mib)| Node::new(name, &cloud, &nodes, mib));
        a.sees(&[home], Some(home));
        let round_trips = play(a, 100, len, count, "").await;
        assert!(round_trips <= most_round_trips, "{memory} {len}: {round_trips}");
        tokio::time::sleep(Duration::from_secs(10)).await;
        let sent = *cloud.sent.lock();
        assert!(sent <= len * count + 2 * MIB, "{memory} {len}: {sent}");

        play(a, 20 * MIB, 1000, 1, "").await;
        tokio::time::sleep(Duration::from_secs(10)).await;
        assert_eq!(*cloud.sent.lock(), sent + 1000);
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_is_fetched_ahead_of_a_request_that_may_be_signed() {
    let cloud = Cloud::serving("Cache-Control: public, max-age=60\nETag: \"1\"", content(1, MIB));
    let node = Node::alone(&cloud, 64);
    play(&node, 0, 1000, 10, "X-Signature: 1").await;
    assert_eq!((cloud.fetches(), *cloud.sent.lock()), (10, 10_000));
}

#[tokio::test(start_paused = true)]
async fn nothing_is_fetched_ahead_while_the_range_itself_has_far_to_go() {
    let cloud = Cloud::serving(FRESH, content(1, 8 * MIB));
    let node = Node::alone(&cloud, 64);
    node.check(0..MIB, "").await;
    *cloud.delay.lock() = Duration::from_millis(100);
    cloud.hold_at(Some(MIB + 1000));
    let second = tokio::spawn(read(node.open("/a", &range(&(MIB..2 * MIB))).await));
    for (arrived, fetches) in [(MIB / 2, 2), (MIB - 1000, 3)] {
        tokio::time::sleep(Duration::from_secs(1)).await;
        cloud.hold_at(Some(MIB + arrived));
        idle().await;
        assert_eq!(cloud.fetches(), fetches);
    }
    second.abort();
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        cases: 24,
        ..Default::default()
    })]

    /// Each step reads some of a range, at one of two nodes, and leaves.
    #[test]
    fn any_mixture_of_ranges_gives_the_right_bytes(
        steps in prop::collection::vec((0..3 * MIB, 0..22_u32, 0..40_usize, 0..2_usize), 1..12),
    ) {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
            let object = content(1, 3 * MIB);
            let cloud = Cloud::serving(FRESH, object.clone());
            let nodes: [_; 2] = site(&cloud);
            nodes[0].sees(&[&nodes[1]], Some(&nodes[1]));
            for (start, scale, chunks, node) in steps {
                let reply = nodes[node].open("/a", &range(&(start..start + (1 << scale)))).await;
                let body = reply.body.into_stream().take(chunks).try_collect::<Vec<_>>().await;
                assert!(object[start..].starts_with(&body.unwrap().concat()));
            }
            for node in &nodes {
                assert!(node.get("/a", "").await.1 == object);
                assert!(node.get("/a", "").await == (Source::Local, object.clone()));
            }
        });
    }
}
