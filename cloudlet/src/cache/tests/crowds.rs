//! More than a node has room for: misses that wait on a hung origin, and readers that stall.

use futures_util::FutureExt;
use tokio::{
    task::JoinSet,
    time::{advance, sleep, timeout},
};

use super::*;
use crate::limits::TransferMemory;

/// Answers nothing under `http://hung/wait`, and all else as its cloud does.
struct PartlyHung(Arc<Cloud>);

#[async_trait]
impl Origin for PartlyHung {
    #[expect(clippy::disallowed_methods, reason = "this is an origin")]
    async fn fetch(&self, request: &Request) -> Result<Reply, Error> {
        if request.target().starts_with("http://hung/wait") {
            std::future::pending::<()>().await;
        }
        self.0.fetch(request).await
    }
}

fn before_hung_origin() -> Node {
    let origin = Arc::new(PartlyHung(Cloud::serving(FRESH, content(1, 10))));
    Node::start("alone", origin, &Nodes::default(), tempfile::tempdir().unwrap(), |node| node)
}

fn from(client: u8, url: &str) -> Request {
    request(url, "").with_client(Some([10, 0, 0, client].into()))
}

/// Starts `requests`. Returns those that wait, and how many were refused.
async fn flood(
    node: &Node,
    requests: impl Iterator<Item = Request>,
) -> (JoinSet<Result<Reply, Error>>, usize) {
    let get = |request| {
        let cache = node.cache.clone();
        async move { cache.get(request).await }
    };
    let mut waiting: JoinSet<_> = requests.map(get).collect();
    idle().await;
    let ended: Vec<_> = std::iter::from_fn(|| waiting.try_join_next()).collect();
    assert!(ended.iter().all(|it| matches!(it, Ok(Err(Error::Overloaded)))));
    (waiting, ended.len())
}

fn hanging(count: usize, client: impl Fn(usize) -> u8) -> impl Iterator<Item = Request> {
    (0..count).map(move |n| from(client(n), &format!("http://hung/wait/{n}")))
}

async fn source(node: &Node, request: Request) -> Result<Source, Error> {
    node.cache.get(request).await.map(|reply| reply.source)
}

#[tokio::test(start_paused = true)]
async fn a_hung_origin_leaves_room_for_others_and_its_stale_copies_stand_in() {
    for (clients, most) in [(1, 3072), (200, 3584)] {
        let node = before_hung_origin();
        node.get("http://hung/old", "").await;
        advance(Duration::from_secs(70)).await;
        let (_waiting, refused) = flood(&node, hanging(4300, |n| (n % clients) as u8)).await;
        assert_eq!(refused, 4300 - most);

        assert_eq!(source(&node, from(0, "http://well/a")).await, Ok(Source::Origin));
        assert_eq!(node.cache.prefetch(from(0, "http://well/b")).await, Ok(()));
        let stale = node.cache.get(from(0, "http://hung/old")).await.unwrap().labelled();
        assert_eq!(stale.headers["cache-status"], "cloudlet; hit; detail=overloaded; ttl=-10");
        // One client has not taken the origin from the others.
        assert_eq!(source(&node, from(255, "http://hung/new")).await.is_ok(), clients == 1);
    }
}

#[tokio::test(start_paused = true)]
async fn requests_that_wait_for_one_fill_have_only_a_share_too() {
    let node = before_hung_origin();
    let (_waiting, refused) = flood(&node, (0..10_000).map(|_| from(0, "http://hung/wait"))).await;
    assert_eq!(refused, 10_000 - 9216);
    assert_eq!(source(&node, from(0, "http://well/a")).await, Ok(Source::Origin));
}

#[tokio::test(start_paused = true)]
async fn fills_that_nobody_waits_for_give_way_to_clients() {
    for is_prefetch in [false, true] {
        let node = before_hung_origin();
        let unawaited = (0..2000).map(|n| from(0, &format!("http://hung/wait?{n}")));
        let unawaited = unawaited.map(|it| if is_prefetch { it.in_background() } else { it });
        let (mut earlier, _) = flood(&node, unawaited).await;
        if !is_prefetch {
            earlier.shutdown().await;
        }
        idle().await;
        assert_eq!(node.cache.fills.admission.fills(), 2000);
        let mut all = Vec::new();
        let mut requests = hanging(3072, |_| 0);
        for _ in 0..6 {
            let (waiting, refused) = flood(&node, requests.by_ref().take(512)).await;
            assert_eq!(refused, 0);
            all.push(waiting);
        }
        assert_eq!(node.cache.fills.admission.fills(), 3072);
    }
}

#[tokio::test(start_paused = true)]
async fn stalled_readers_stay_within_the_budget_and_get_their_bytes_when_they_go_on() {
    const BUDGET: u64 = 4 << 20;
    for (headers, is_chunked) in
        [(FRESH, false), ("Cache-Control: max-age=60", false), ("Cache-Control: max-age=60", true)]
    {
        let cloud = Cloud::serving(headers, content(1, MIB + MIB / 2));
        *cloud.chunked.lock() = is_chunked;
        let memory = TransferMemory::new(ByteSize::new(BUDGET));
        let settings =
            |node: CacheBuilder| node.memory(ByteSize::mib(8)).transfer_memory(memory.clone());
        let node = Node::start(
            "alone",
            cloud.clone(),
            &Nodes::default(),
            tempfile::tempdir().unwrap(),
            settings,
        );
        let _upkeep = node.run();
        let mut stalled = Vec::new();
        for number in 0..200 {
            let mut body = node.open(&format!("/{number}"), "").await.body.into_stream();
            stalled.push((body.try_next().await.unwrap().unwrap(), body));
            assert!(memory.used() <= BUDGET + BUDGET / 4);
        }
        sleep(Duration::from_secs(3)).await;
        assert!(memory.used() <= BUDGET && cloud.open_bodies() <= 64, "{headers}");
        assert!(node.get("/newcomer", "").await.1 == content(1, MIB + MIB / 2));

        for (first, rest) in stalled.into_iter().step_by(10) {
            let rest = rest.try_collect::<Vec<_>>().await.unwrap().concat();
            assert!([&first[..], &rest].concat() == content(1, MIB + MIB / 2), "{headers}");
        }
        sleep(Duration::from_secs(10)).await;
        assert_eq!((memory.used(), cloud.open_bodies()), (0, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_crowd_asks_the_origin_only_once_there_is_memory_and_a_hung_one_keeps_no_turn() {
    let node = before_hung_origin();
    let memory = &node.cache.fills.memory;
    let (_others, last) =
        (memory.charge(memory.total() / 4 * 3), memory.charge(memory.total() / 4));
    let (_waiting, _) = flood(&node, hanging(200, |_| 0)).await;
    let mut crowds = Box::pin(source(&node, from(0, "http://hung/a")));
    assert!(timeout(Duration::from_secs(5), &mut crowds).await.is_err());
    assert_eq!(source(&node, from(1, "http://hung/b")).await, Ok(Source::Origin));

    drop(last);
    assert_eq!(timeout(Duration::from_secs(1), crowds).await, Ok(Ok(Source::Origin)));
}

#[tokio::test(start_paused = true)]
async fn a_body_that_is_stored_in_narrow_pieces_is_a_hit_afterwards() {
    for is_chunked in [false, true] {
        let cloud = Cloud::serving(FRESH, content(1, 2 * MIB + 5));
        *cloud.chunked.lock() = is_chunked;
        let node = Node::alone(&cloud, 64);
        let memory = &node.cache.fills.memory;
        let _others = memory.charge(memory.total() - MIB as u64);
        for source in [Source::Origin, Source::Local] {
            assert!(node.get("/a", "").await == (source, content(1, 2 * MIB + 5)));
        }
        let part = node.open("/a", "Range: bytes=5-99999").now_or_never().unwrap();
        assert!(read(part).await.unwrap() == content(1, 100_000).slice(5..));
    }
}

#[tokio::test(start_paused = true)]
async fn an_unstorable_body_from_the_home_goes_on_from_the_origin_once_its_buffers_are_taken() {
    const UNSTORABLE: &str = "Cache-Control: no-store\nETag: \"1\"";
    let whole = content(1, 3 * MIB);
    for (asked, wanted, is_changed) in [
        ("", 0..3 * MIB, false),
        ("Range: bytes=1000-1999999", 1000..2_000_000, false),
        ("", 0..3 * MIB, true),
    ] {
        let cloud = Cloud::serving(UNSTORABLE, whole.clone());
        let nodes = Nodes::default();
        let home = Node::new("home", &cloud, &nodes, 8);
        let memory = TransferMemory::new(ByteSize::mib(4));
        let settings = |node: CacheBuilder| node.transfer_memory(memory.clone());
        let edge =
            Node::start("edge", cloud.clone(), &nodes, tempfile::tempdir().unwrap(), settings);
        edge.sees(&[&home], Some(&home));
        let _upkeep = edge.run();

        let mut body = edge.open("/a", asked).await.body.into_stream();
        let first = body.try_next().await.unwrap().unwrap();
        let others = memory.charge(memory.total());
        sleep(Duration::from_secs(3)).await;
        drop(others);
        assert_eq!((cloud.fetches(), cloud.open_bodies()), (1, 0));

        if is_changed {
            cloud.change("Cache-Control: no-store\nETag: \"2\"", content(2, 3 * MIB));
            assert_eq!(body.try_next().await, Err(Error::Reclaimed));
            continue;
        }
        let rest = body.try_collect::<Vec<_>>().await.unwrap().concat();
        assert!([&first[..], &rest].concat() == whole[wanted.clone()]);
        let range = format!("bytes={}-{}", wanted.start + first.len(), wanted.end - 1);
        assert_eq!(cloud.asked.lock()[1..], [range]);
    }
}
