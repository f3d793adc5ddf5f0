//! Downloads that break off.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use cloudlet_core::ByteRange;

use super::*;

const LENGTH: usize = 300_000;

fn text(seed: u8) -> String {
    content(seed, LENGTH).iter().map(|byte| char::from(b'a' + byte % 26)).collect()
}

/// What an origin does with one request.
#[derive(Clone, Copy)]
struct Turn {
    version: u8,
    honours_ranges: bool,
    /// It hangs up after so many bytes of the body.
    sends: usize,
    status: Option<u16>,
}

const WHOLE: Turn = Turn { version: 1, honours_ranges: true, sends: LENGTH, status: None };
const BREAKS: Turn = Turn { sends: 100_000, ..WHOLE };

/// An origin that takes its `turns` in order, and then repeats the last.
struct Flaky {
    origin: WireOrigin,
    sent: Arc<AtomicUsize>,
}

impl Flaky {
    async fn new(validator: &'static str, turns: &[Turn]) -> Self {
        let turns = Mutex::new(turns.to_vec());
        let sent = Arc::<AtomicUsize>::default();
        let count = sent.clone();
        let origin = WireOrigin::new(move |request| {
            let mut turns = turns.lock().unwrap();
            let turn = if turns.len() > 1 { turns.remove(0) } else { turns[0] };
            let (head, body) = turn.reply(validator, request.header("range"));
            count.fetch_add(body.len(), SeqCst);
            std::future::ready(Some(format!("HTTP/1.1 {head}\r\nConnection: close\r\n\r\n{body}")))
        })
        .await;
        Self { origin, sent }
    }

    async fn node(&self) -> (Node, Site) {
        let site = Site::before(&self.origin.url);
        let [node] = site.nodes(&[]).await;
        (node, site)
    }

    fn ranges(&self) -> Vec<String> {
        self.origin.heard().iter().map(|heard| heard.header("range").into()).collect()
    }
}

impl Turn {
    fn reply(self, validator: &str, range: &str) -> (String, String) {
        if let Some(status) = self.status {
            return (format!("{status} No\r\nContent-Length: 0"), String::new());
        }
        let asked = ByteRange::parse(&range.parse().unwrap()).filter(|_| self.honours_ranges);
        let span = asked.map(|range| range.within(LENGTH as u64).unwrap());
        let status = span.as_ref().map_or("200 OK".into(), |span| {
            format!("206 Part\r\nContent-Range: bytes {}-{}/{LENGTH}", span.start, span.end - 1)
        });
        let span = span.map_or(0..LENGTH, |span| span.start as usize..span.end as usize);
        let validator = validator.replace('#', &self.version.to_string());
        let head = format!(
            "{status}\r\nContent-Length: {}\r\nCache-Control: max-age=600\r\n{validator}",
            span.len()
        );
        (head, text(self.version)[span].chars().take(self.sends).collect())
    }
}

const ETAG: &str = "ETag: \"#\"";
const OLD_DATE: &str =
    "Last-Modified: Mon, 01 Jan 2024 00:00:0# GMT\r\nDate: Tue, 02 Jan 2024 00:00:00 GMT";

#[tokio::test]
async fn a_download_goes_on_however_often_it_breaks_and_no_byte_crosses_twice() {
    for (validator, door) in [ETAG, OLD_DATE, ETAG].into_iter().zip(DOORS) {
        let flaky = Flaky::new(validator, &[Turn { sends: 10_000, ..WHOLE }]).await;
        let (node, _site) = flaky.node().await;
        assert!(node.get(door, "/a", &[]).await.text().await == text(1));
        assert_eq!(flaky.sent.load(SeqCst), LENGTH);
        assert_eq!(flaky.ranges()[..3], ["", "bytes=10000-299999", "bytes=20000-299999"]);
        assert_ne!(flaky.origin.heard()[1].header("if-range"), "");
        assert_eq!(node.metric("cloudlet_link_resumptions_total").await, 29);
    }
}

#[tokio::test]
async fn so_do_a_range_a_reply_that_is_not_stored_and_a_warm_up() {
    let flaky = Flaky::new(ETAG, &[Turn { sends: 50_000, ..WHOLE }]).await;
    let (node, site) = flaky.node().await;
    let part = node.get(Door::Http1, "/a", &[("range", "bytes=1000-200999")]).await;
    assert!(part.text().await == text(1)[1000..201_000]);
    let unstored = node.get(Door::Http1, "/b", &[("cache-control", "no-store")]).await;
    assert!(unstored.text().await == text(1));

    let warm = format!("warm --cloudlet {} {}/c", node.process.addresses().grpc, flaky.origin.url);
    assert_eq!(run(site.dir(), &warm).await.0, 0);
    let warmed = node.get(Door::Http1, "/c", &[("accept-encoding", "gzip")]).await;
    assert_eq!(warmed.source(), "local");
    assert!(warmed.text().await == text(1));
}

#[tokio::test]
async fn an_origin_that_ignores_ranges_or_is_busy_for_a_moment_still_gives_the_right_bytes() {
    let busy = Turn { status: Some(503), ..WHOLE };
    for turns in [[BREAKS, busy, WHOLE], [BREAKS, BREAKS, Turn { honours_ranges: false, ..WHOLE }]]
    {
        let flaky = Flaky::new(ETAG, &turns).await;
        let (node, _site) = flaky.node().await;
        assert!(node.get(Door::Http1, "/a", &[]).await.text().await == text(1));
        assert_eq!(flaky.ranges().len(), 3);
    }
}

#[tokio::test]
async fn two_versions_are_never_joined() {
    for honours_ranges in [true, false] {
        let flaky = Flaky::new(ETAG, &[BREAKS, Turn { version: 2, honours_ranges, ..WHOLE }]).await;
        let (node, _site) = flaky.node().await;
        let error = node.get(Door::Grpc, "/a", &[]).await.bytes().await.unwrap_err();
        assert!(error.contains("the object changed at the origin"), "{error}");
        assert!(node.get(Door::Http1, "/a", &[]).await.text().await == text(2));
    }
}

#[tokio::test]
async fn without_a_strong_validator_nothing_is_joined() {
    for validator in ["ETag: W/\"1\"", "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT", "X: y"] {
        let flaky = Flaky::new(validator, &[BREAKS, Turn { version: 2, ..WHOLE }]).await;
        let (node, _site) = flaky.node().await;
        let error = node.get(Door::Grpc, "/a", &[]).await.bytes().await.unwrap_err();
        assert!(error.contains("lost the reply"), "{error}");
        assert_eq!(flaky.ranges(), [""]);
    }
}

#[tokio::test]
async fn retries_end_when_they_bring_nothing() {
    for (rest, cause, requests) in [
        (Turn { sends: 1, ..WHOLE }, "lost the reply", 4),
        (Turn { honours_ranges: false, ..BREAKS }, "lost the reply", 4),
        (Turn { status: Some(403), ..WHOLE }, "broke off, and then answered 403", 2),
    ] {
        let flaky = Flaky::new(ETAG, &[BREAKS, rest]).await;
        let (node, site) = flaky.node().await;
        let error = node.get(Door::Grpc, "/a", &[]).await.bytes().await.unwrap_err();
        assert!(error.contains(cause) && site.log("a").contains(cause), "{error}");
        assert_eq!(flaky.ranges().len(), requests);
    }

    let flaky = Flaky::new(ETAG, &[BREAKS, Turn { status: Some(503), ..WHOLE }]).await;
    let site = Site::before(&flaky.origin.url);
    let [node] = site.nodes(&["--origin-timeout=2s"]).await;
    let error = node.get(Door::Grpc, "/a", &[]).await.bytes().await.unwrap_err();
    assert!(error.contains("answered 503") && flaky.ranges().len() < 10, "{error}");
}
