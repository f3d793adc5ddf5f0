//! A fill follows its readers, and says whether a client waits for it.

use futures_util::FutureExt;
use tokio::time::{Instant, sleep};

use super::*;

const SIZE: usize = 16 * MIB;
const LASTING: &str = "Cache-Control: max-age=6000\nETag: \"1\"";
const NO_VALIDATOR: &str = "Cache-Control: max-age=6000";

/// A client that has read some of a body.
struct Download {
    body: ByteStream,
    got: Vec<u8>,
}

impl Download {
    async fn start(node: &Node, request: Request, len: usize) -> Self {
        let body = node.cache.get(request).await.unwrap().body.into_stream();
        let mut download = Self { body, got: Vec::new() };
        while download.got.len() < len {
            download.got.extend(download.body.try_next().await.unwrap().unwrap());
        }
        idle().await;
        download
    }

    async fn finish(mut self) {
        self.got.extend(self.body.try_collect::<Vec<_>>().await.unwrap().concat());
        assert!(self.got == content(1, SIZE));
    }
}

/// A node, and its home.
fn pair(cloud: &Arc<Cloud>) -> [Node; 2] {
    let [a, home] = site(cloud);
    a.sees(&[&home], Some(&home));
    [a, home]
}

/// Takes a `look` while `request` waits for the cloud, and then drops the request.
async fn during<T>(request: impl Future, look: impl FnOnce() -> T) -> T {
    tokio::select! {
        _ = request => panic!("the cloud is held"),
        seen = idle().map(|()| look()) => seen,
    }
}

fn finishing() -> Request {
    Request { rules: Rules { finish_downloads: true, ..Rules::default() }, ..request("/a", "") }
}

#[tokio::test(start_paused = true)]
async fn a_download_stops_with_its_client_and_what_has_come_stays() {
    for (node, headers) in [(0, ""), (1, ""), (0, "Range: bytes=0-")] {
        let cloud = Cloud::serving(LASTING, content(1, SIZE));
        let node = &pair(&cloud)[..][node..];
        let download = Download::start(&node[0], request("/a", headers), 2_500_000).await;
        let got = download.got.len();
        drop(download);
        idle().await;
        assert_eq!(cloud.open_bodies(), 0);
        let sent = *cloud.sent.lock();
        assert!(sent <= got + 700_000, "{sent} for {got}");
        assert!(node[0].cache.store.used().bytes() < sent as u64 + 10_000);

        assert!(node[0].get("/a", "").await.1 == content(1, SIZE));
        assert_eq!((cloud.fetches(), *cloud.sent.lock()), (2, SIZE));
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_reads_on_during_an_outage_waits_for_the_link_but_not_for_ever() {
    for (outage, outlasts_it) in [(10, true), (60, false)] {
        let cloud = Cloud::serving(LASTING, content(1, SIZE));
        let [node] = site(&cloud);
        let download = Download::start(&node, request("/a", ""), MIB).await;
        sleep(Duration::from_secs(40)).await;
        *cloud.fault.lock() = Some(Err(Error::Unreachable("the link is down".into())));
        let link_returns = async {
            sleep(Duration::from_secs(outage)).await;
            *cloud.fault.lock() = None;
        };
        let (rest, ()) = tokio::join!(download.body.try_collect::<Vec<_>>(), link_returns);
        let whole = rest.map(|rest| [download.got, rest.concat()].concat());
        assert_eq!(whole.is_ok_and(|whole| whole == content(1, SIZE)), outlasts_it);
    }
}

#[tokio::test(start_paused = true)]
async fn a_paused_download_waits_and_then_lets_go_of_the_origin() {
    for (headers, pause, fetches) in
        [(LASTING, 20, 1), (LASTING, 100, 2), (NO_VALIDATOR, 100, 1), (NO_VALIDATOR, 700, 2)]
    {
        let cloud = Cloud::serving(headers, content(1, SIZE));
        let [a, _home] = &pair(&cloud);
        let download = Download::start(a, request("/a", ""), 3 * MIB).await;
        sleep(Duration::from_secs(pause)).await;
        assert!(*cloud.sent.lock() <= download.got.len() + 700_000);
        assert_eq!(cloud.open_bodies(), 2 - fetches);
        download.finish().await;
        assert_eq!(cloud.fetches(), fetches);
    }
}

#[tokio::test(start_paused = true)]
async fn a_paused_client_holds_up_nobody_who_joins_it() {
    let cloud = Cloud::serving(LASTING, content(1, SIZE));
    let [a, home] = &pair(&cloud);
    let paused = Download::start(a, request("/a", ""), 2 * MIB).await;
    let start = Instant::now();
    for node in [home, a] {
        assert!(node.get("/a", "").await.1 == content(1, SIZE));
    }
    assert!(start.elapsed() < Duration::from_millis(10));
    paused.finish().await;
    assert_eq!(cloud.fetches(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_body_without_an_end_is_dropped_when_its_clients_have_left() {
    for gate in [usize::MAX, 100] {
        let cloud = Cloud::serving(LASTING, content(1, SIZE));
        *cloud.chunked.lock() = true;
        cloud.hold_at(Some(gate));
        let node = Node::alone(&cloud, 64);
        drop(Download::start(&node, finishing(), 1).await);
        sleep(Duration::from_secs(6)).await;
        assert!(*cloud.sent.lock() < MIB);
        assert_eq!((cloud.open_bodies(), node.cache.stats().objects), (0, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_route_can_have_abandoned_downloads_finished_in_the_background() {
    for pauses in [false, true] {
        let cloud = Cloud::serving(LASTING, content(1, SIZE));
        let [a, home] = &pair(&cloud);
        cloud.hold_at(Some(8 * MIB));
        let download = Download::start(a, finishing(), MIB).await;
        assert!(cloud.is_awaited());
        let _paused = pauses.then_some(download);
        sleep(Duration::from_secs(40)).await;
        assert_eq!((*cloud.sent.lock(), cloud.is_awaited()), (8 * MIB, false));
        cloud.release();
        idle().await;
        for node in [a, home] {
            assert!(node.get("/a", "").await == (Source::Local, content(1, SIZE)));
        }
        assert_eq!(cloud.fetches(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_revalidation_behind_a_stale_reply_runs_to_its_end() {
    let lenient =
        |tag| format!("Cache-Control: max-age=5, stale-while-revalidate=60\nETag: \"{tag}\"");
    let cloud = Cloud::serving(&lenient(0), content(0, 10));
    let [a, _home] = &pair(&cloud);
    a.get("/a", "").await;
    cloud.change(&lenient(1), content(1, SIZE));
    sleep(Duration::from_secs(6)).await;
    cloud.hold_at(Some(MIB));
    assert_eq!(a.get("/a", "").await.0, Source::Stale);
    assert_eq!((cloud.fetches(), cloud.is_awaited()), (2, false));
    cloud.release();
    idle().await;
    assert!(a.get("/a", "").await == (Source::Local, content(1, SIZE)));
}

#[tokio::test(start_paused = true)]
async fn an_interrupted_warm_up_stops_on_every_node() {
    for gate in [None, Some(MIB)] {
        let cloud = Cloud::serving(LASTING, content(1, SIZE));
        let nodes = pair(&cloud);
        cloud.hold_at(gate);
        assert!(!during(nodes[0].cache.keep(finishing(), Keep::Warm), || cloud.is_awaited()).await);
        idle().await;
        assert_eq!(nodes.each_ref().map(|node| node.cache.fills.admission.fills()), [0, 0]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_on_any_node_makes_a_background_fetch_awaited_while_it_stays() {
    for gate in [None, Some(100)] {
        let cloud = Cloud::serving(LASTING, content(1, SIZE));
        let nodes = pair(&cloud);
        cloud.hold_at(gate);
        let clients = async {
            for node in &nodes {
                idle().await;
                assert!(!cloud.is_awaited());
                assert!(during(node.get("/a", ""), || cloud.is_awaited()).await);
            }
            cloud.release();
        };
        let (fetched, ()) = tokio::join!(nodes[0].cache.prefetch(request("/a", "")), clients);
        assert_eq!((fetched, cloud.fetches()), (Ok(()), 1));
    }
}

#[tokio::test(start_paused = true)]
async fn reading_ahead_is_awaited_only_once_the_client_asks_for_it() {
    let cloud = Cloud::serving(LASTING, content(1, SIZE));
    let [a, _home] = &pair(&cloud);
    cloud.hold_at(Some(2000));
    a.get("/a", "Range: bytes=0-999").await;
    a.get("/a", "Range: bytes=1000-1999").await;
    assert_eq!(cloud.asked.lock()[2..], ["bytes=2000-3999"]);
    let ahead = cloud.awaited.lock()[2].clone();
    assert!(!ahead.get());
    assert!(during(a.get("/a", "Range: bytes=2000-2999"), || ahead.get()).await);
}
