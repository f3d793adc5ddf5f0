//! Differences (RFC 9842): from a parent, and from an origin that makes them itself.

use std::{
    io::{Read, Write},
    sync::{Arc, Mutex},
};

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use flate2::{Compression, read::GzDecoder, write::GzEncoder};
use futures_util::future::join_all;

use super::*;

/// Text that no coding makes shorter than 50 kB. Each version has one more line in the middle.
fn text(version: u8) -> Bytes {
    let line = |n: u32| format!("{}\n", blake3::hash(&n.to_le_bytes()));
    let numbers = (0..800).chain(5000..5000 + u32::from(version)).chain(800..1600);
    numbers.map(line).collect::<String>().into()
}

fn hash_field(body: &[u8]) -> String {
    format!(":{}:", BASE64_STANDARD.encode(digest(&SHA256, body)))
}

fn gzip(body: &[u8]) -> Bytes {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(body).unwrap();
    encoder.finish().unwrap().into()
}

/// An origin that knows nothing of differences, a parent before it, and a site of three.
struct Tiers {
    version: Version,
    parent: Node,
    nodes: [Node; 3],
    _parts: (Origin, [Site; 2]),
}

impl Tiers {
    async fn new(cache_control: &'static str) -> Self {
        let version = Version::default();
        let current = version.clone();
        let origin = Origin::new(move |request| {
            let body = text(current.get());
            let (body, coding) = match header(&request, "accept-encoding") {
                "gzip" => (gzip(&body), "gzip"),
                _ => (body, ""),
            };
            let tag = format!("\"{}{coding}\"", current.get());
            let mut head =
                Response::builder().header("cache-control", cache_control).header("etag", &tag);
            head = head.header("vary", "Accept-Encoding");
            if header(&request, "if-none-match") == tag {
                return head.status(304).sized("");
            } else if !coding.is_empty() {
                head = head.header("content-encoding", coding);
            }
            head.header("repr-digest", format!("sha-256={}", hash_field(&body))).sized(body)
        })
        .await;
        let cloud = Site::new(&origin);
        let parent = cloud.bare("parent", &[&format!("--origin={}", origin.url), "--parent"]).await;
        let site = Site::before(&url_of(&parent));
        // Only a test's own purges are to reach the site.
        let nodes = site.nodes(&["--refresh-requests=0"]).await;
        Self { version, parent, nodes, _parts: (origin, [cloud, site]) }
    }

    async fn crossed(&self) -> u64 {
        let mut sum = 0;
        for node in &self.nodes {
            sum += node.metric("cloudlet_origin_bytes_total").await;
        }
        sum
    }

    /// Checks that `node` gives the present version, and returns what that has taken of the link.
    async fn cost(&self, node: usize, path: &str, headers: Headers<'_>) -> u64 {
        let before = self.crossed().await;
        let got = self.nodes[node].get(DOORS[node], path, headers).await;
        let version = self.version.get();
        let coding = got.header("content-encoding").to_owned();
        let tag = format!("\"{version}{coding}\"");
        assert_eq!([got.header("etag"), got.header("vary")], [&tag, "Accept-Encoding"]);
        let told = got.header("repr-digest").to_owned();
        let mut body = body_of(got).await;
        assert_eq!(told, format!("sha-256={}", hash_field(&body)));
        if coding == "gzip" {
            GzDecoder::new(&*std::mem::take(&mut body)).read_to_end(&mut body).unwrap();
        }
        assert!(body == text(version));
        all_committed(&self.nodes).await;
        self.crossed().await - before
    }
}

#[tokio::test]
async fn a_changed_file_crosses_as_a_difference_from_the_last_version_on_any_node() {
    for headers in [&[][..], &[("accept-encoding", "gzip, br, zstd")]] {
        let tiers = Tiers::new("no-cache").await;
        let first = tiers.cost(0, "/list", headers).await;
        assert!(first < text(0).len() as u64 * 2 / 3, "{first}");
        for node in [1, 2, 0, 0, 2, 1] {
            tiers.version.next();
            let cost = tiers.cost(node, "/list", headers).await;
            assert!(cost < 150, "{cost} for version {}", tiers.version.get());
            assert_eq!(tiers.cost(node, "/list", headers).await, 0);
        }
        let saved = tiers.nodes[0].admin("/api/v1/link", &[]).await.text().await;
        let saved = serde_json::from_str::<serde_json::Value>(&saved).unwrap();
        assert!(saved["savings"]["difference_bytes"].as_u64().unwrap() > 6 * 100_000);
    }
}

#[tokio::test]
async fn requests_that_each_must_reach_the_origin_do_not_take_each_others_dictionary() {
    let tiers = Tiers::new("no-cache").await;
    tiers.cost(0, "/list", &[]).await;
    let before = tiers.crossed().await;
    for _ in 0..4 {
        let expected = text(tiers.version.next());
        let get =
            async |n: usize| body_of(get_as(&tiers.nodes[n % 3], "", "/list", &[]).await).await;
        assert!(join_all((0..9).map(get)).await.iter().all(|body| *body == expected));
        all_committed(&tiers.nodes).await;
    }
    let crossed = tiers.crossed().await - before;
    assert!(crossed < 4 * 9 * 150, "{crossed}");
}

#[tokio::test]
async fn a_page_that_varies_by_its_user_is_no_dictionary() {
    let origin = Origin::new(|request| {
        fresh().header("vary", "cookie").sized(text(header(&request, "cookie").len() as u8))
    })
    .await;
    let site = Site::new(&origin);
    let [parent] = &site.nodes(&["--parent"]).await;
    get_as(parent, "", "/page", &[("cookie", "ann"), ("cdn-loop", "cloudlet-1; takes=zstd")]).await;
    for (cookie, coding) in [("ann", ""), ("", "dcz")] {
        let guess = hash_field(&text(cookie.len() as u8));
        let guessing = [("accept-encoding", "dcz"), ("available-dictionary", &*guess)];
        let got = get_as(parent, "", "/page", &guessing).await;
        assert_eq!(got.header("content-encoding"), coding, "only a stranger's own is one");
    }
}

#[tokio::test]
async fn a_purged_version_answers_nobody_and_is_still_the_dictionary() {
    let tiers = Tiers::new("max-age=600").await;
    tiers.cost(0, "/list", &[]).await;
    for (node, purge) in [(1, r#"{"url": "/list"}"#), (2, r#"{"prefix": "/"}"#)] {
        tiers.version.next();
        tiers.parent.purge(purge).await;
        tiers.nodes[0].purge(purge).await;
        for node in &tiers.nodes {
            let old =
                get_as(node, "", "/list", &[("cache-control", "only-if-cached, max-stale")]).await;
            assert_eq!(old.status, 504);
        }
        let cost = tiers.cost(node, "/list", &[]).await;
        assert!(cost < 150, "{cost} at node {node}");
    }
}

#[tokio::test]
async fn a_new_name_crosses_as_a_difference_from_the_one_most_like_it() {
    let tiers = Tiers::new("max-age=600").await;
    tiers.cost(0, "/assets/app.3f9a1c.js", &[]).await;
    for (node, hash) in [(1, "b07e22"), (2, "QxZwRt"), (0, "000001"), (1, "ffee12")] {
        tiers.version.next();
        assert!(tiers.cost(node, &format!("/assets/app.{hash}.js"), &[]).await < 150, "{hash}");
    }
}

#[tokio::test]
async fn what_may_not_be_shared_is_not_coded_and_only_sites_get_zstd() {
    for (cache_control, headers) in [("private", &[][..]), ("no-cache", &[("cookie", "ann")])] {
        let tiers = Tiers::new(cache_control).await;
        for _ in 0..2 {
            let version = tiers.version.next();
            assert_eq!(tiers.cost(0, "/mine", headers).await, text(version).len() as u64);
        }
    }
    let tiers = Tiers::new("max-age=600").await;
    let released_child =
        [("accept-encoding", "zstd"), ("cdn-loop", "cloudlet-1; takes=zstd, cloudlet-2")];
    assert!(body_of(get_as(&tiers.parent, "", "/list", &released_child).await).await == text(0));
}

fn dcz(body: &[u8], dictionary: &[u8]) -> Vec<u8> {
    let header =
        [&[0x5e, 0x2a, 0x4d, 0x18, 0x20, 0, 0, 0], digest(&SHA256, dictionary).as_ref()].concat();
    let mut encoder = zstd::Encoder::with_ref_prefix(header, 3, dictionary).unwrap();
    encoder.write_all(body).unwrap();
    encoder.finish().unwrap()
}

type Spoil = fn(Vec<u8>) -> Vec<u8>;

/// An origin that speaks RFC 9842, and passes each difference through what is in the lock.
async fn making_differences(
    finish: impl Fn(http::response::Builder, Bytes) -> Served + Send + Sync + 'static,
) -> (Origin, Version, Arc<Mutex<Spoil>>) {
    let (version, spoil) = (Version::default(), Arc::new(Mutex::new((|it| it) as Spoil)));
    let (current, spoiling) = (version.clone(), spoil.clone());
    let origin = Origin::new(move |request| {
        let body = text(current.get());
        let head = Response::builder()
            .header("cache-control", "no-cache")
            .header("etag", format!("\"{}\"", current.get()))
            .header("repr-digest", format!("sha-256={}", hash_field(&body)))
            .header("use-as-dictionary", r#"match="/app*", id="seven""#)
            .header("vary", "accept-encoding, available-dictionary");
        let is_offered = |old: &Bytes| header(&request, "available-dictionary") == hash_field(old);
        match (0..=current.get()).map(text).find(is_offered) {
            Some(old) if header(&request, "accept-encoding") == "dcz" => {
                assert_eq!(header(&request, "dictionary-id"), "\"seven\"");
                finish(
                    head.header("content-encoding", "dcz"),
                    spoiling.lock().unwrap()(dcz(&body, &old)).into(),
                )
            }
            _ => head.sized(body),
        }
    });
    (origin.await, version, spoil)
}

#[tokio::test]
async fn an_origins_own_difference_is_decoded_and_a_bad_one_gives_way_to_the_whole_body() {
    let (origin, version, spoil) = making_differences(WithBody::sized).await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    body_of(get_as(node, "", "/app.js", &[]).await).await;
    let faults: [(&str, Spoil, usize); 7] = [
        ("none", |it| it, 1),
        ("cut short", |it| it[..it.len() - 3].into(), 2),
        ("noise", |it| [&it[..45], &[7; 100]].concat(), 2),
        ("another dictionary", |_| dcz(&text(9), b"other"), 2),
        (
            "other content",
            |it| [&it[..40], &zstd::encode_all(&b"other"[..], 1).unwrap()].concat(),
            2,
        ),
        (
            "oversized",
            |it| [&it[..40], &zstd::encode_all(&vec![0; 64 * MIB][..], 1).unwrap()].concat(),
            2,
        ),
        ("none again", |it| it, 1),
    ];
    for (fault, spoiling, requests) in faults {
        node.committed().await;
        origin.forget();
        *spoil.lock().unwrap() = spoiling;
        let expected = text(version.next());
        let got = get_as(node, "", "/app.js", &[]).await;
        assert_eq!([got.header("content-encoding"), got.header("vary")], ["", "accept-encoding"]);
        assert!(body_of(got).await == expected, "{fault}");
        assert_eq!(origin.fetches(), requests, "{fault}");
        assert_eq!(origin.last_headers().contains_key("available-dictionary"), requests == 1);
    }
    for (path, is_offered) in [("/app-2.js", true), ("/other/app-3.js", false)] {
        node.committed().await;
        body_of(get_as(node, "", path, &[]).await).await;
        assert_eq!(origin.last_headers().contains_key("available-dictionary"), is_offered);
    }
}

#[tokio::test]
async fn a_slow_difference_that_proves_wrong_breaks_off_and_is_not_kept() {
    let gate = Gate::closed();
    let held = gate.clone();
    let (origin, version, spoil) = making_differences(move |head, mut body| {
        let end = body.split_off(body.len() - 1);
        head.streaming(held.between(body, Ok(end)))
    })
    .await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    body_of(get_as(node, "", "/app.js", &[]).await).await;
    node.committed().await;
    version.next();
    *spoil.lock().unwrap() = |_| dcz(&content(1, 3 * MIB), &text(0));

    let got = get_as(node, "", "/app.js", &[]).await;
    gate.set_open(true);
    assert!(got.bytes().await.is_err());
    node.committed().await;
    assert!(body_of(get_as(node, "", "/app.js", &[]).await).await == text(1));
}
