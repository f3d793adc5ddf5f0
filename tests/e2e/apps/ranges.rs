//! Ranges: signed, misframed, from mirrors, and several at once.

use std::{
    ops::Range,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
};

use cloudlet_core::ByteRange;
use http::response::Builder;

use super::*;

const SIZE: usize = 3 * MIB + 17;

fn span_of(request: &Request<Incoming>) -> Option<Range<usize>> {
    let span = ByteRange::parse(request.headers().get("range")?)?.within(SIZE as u64)?;
    Some(span.start as usize..span.end as usize)
}

fn labelled(head: Builder, span: &Range<usize>) -> Builder {
    head.header("content-range", format!("bytes {}-{}/{SIZE}", span.start, span.end - 1))
}

fn honest(head: Builder, request: &Request<Incoming>) -> Served {
    match span_of(request) {
        Some(span) => labelled(head.status(206), &span).sized(content(0, SIZE).slice(span)),
        None => head.sized(content(0, SIZE)),
    }
}

/// Asks for `span`, or for all, and checks the bytes against what the reply says that they are.
async fn check(node: &Node, door: Door, path: &str, span: Option<Range<usize>>) -> u16 {
    let range = span.as_ref().map(|span| format!("bytes={}-{}", span.start, span.end - 1));
    let headers = Vec::from_iter(range.as_deref().map(|range| ("range", range)));
    let got = node.get(door, path, &headers).await;
    let status = got.status;
    let body = got.bytes().await.unwrap();
    let is_whole = status == 200 && body == content(0, SIZE);
    let is_part = span.is_some_and(|span| body == content(0, SIZE).slice(span));
    assert!(is_whole || is_part, "{path} {range:?}: {status} with {} bytes", body.len());
    node.committed().await;
    status
}

#[tokio::test]
async fn a_range_that_is_signed_reaches_the_origin_as_it_came() {
    fn part() -> String {
        (0..50).map(|n| format!("{n:02}")).collect()
    }
    let origin =
        WireOrigin::new(async |heard| match (heard.header("range"), &heard.target()[1..4]) {
            ("bytes=100-199", _) => on_the_wire(
                &format!(
                    "206 Part\nCache-Control: max-age=60\nETag: \"1\"\nContent-Range: bytes 100-199/{SIZE}"
                ),
                &part(),
            ),
            (_, "cut") => None,
            (_, "200") => on_the_wire("200 OK\nCache-Control: no-store", &"Sign in. ".repeat(100)),
            (_, status) => {
                on_the_wire(&format!("{status} No\nCache-Control: max-age=60"), "refused")
            }
        })
        .await;
    let (nodes, _site) = pair_before(&origin.url, "").await;
    for refusal in ["cut", "200", "302", "400", "401", "403", "404", "416", "500"] {
        for (turn, door) in DOORS.into_iter().enumerate() {
            let path = format!("/{refusal}/{}", turn / 2);
            let signed = [("range", "bytes=100-199"), ("x-signature", "1")];
            let got = nodes[turn % 2].get(door, &path, &signed).await;
            assert_eq!((got.status, got.text().await), (206, part()), "{path}");
        }
    }
}

#[tokio::test]
async fn no_odd_framing_of_a_part_gives_wrong_bytes() {
    let origin = Origin::new(|request| {
        let head = fresh().header("etag", "\"1\"");
        let Some(span) = span_of(&request) else { return head.sized(content(0, SIZE)) };
        let part = content(0, SIZE).slice(span.clone());
        match request.uri().path() {
            "/part-as-200" => labelled(head, &span).sized(part),
            "/part-as-200-without-length" => {
                labelled(head, &span).streaming(Box::pin(futures_util::stream::iter([Ok(part)])))
            }
            "/part-as-all" => {
                let range = format!("bytes 0-{}/{}", part.len() - 1, part.len());
                head.header("content-range", range).sized(part)
            }
            "/part-as-203" => labelled(head.status(203), &span).sized(part),
            path if path.starts_with("/bare-part") => head.sized(part),
            "/whole-with-a-range" => labelled(head, &span).sized(content(0, SIZE)),
            "/unreadable-range" => head.header("content-range", "some").sized(part),
            "/short-parts" => {
                let span = span.start..span.end.min(span.start + 70_000);
                labelled(head.status(206), &span).sized(content(0, SIZE).slice(span))
            }
            _ => head.sized(content(0, SIZE)),
        }
    })
    .await;
    let (nodes, _site) = pair_before(&origin.url, "").await;
    for path in [
        "/part-as-200",
        "/part-as-200-without-length",
        "/part-as-all",
        "/part-as-203",
        "/bare-part",
        "/whole-with-a-range",
        "/unreadable-range",
        "/short-parts",
        "/no-ranges",
    ] {
        for span in [Some(100..200), Some(2 * MIB - 5..2 * MIB + 5), None] {
            for node in &nodes {
                check(node, Door::Http1, path, span.clone()).await;
            }
        }
    }
    assert_eq!(check(&nodes[0], Door::Http1, "/part-as-200?again", Some(100..200)).await, 206);
    for span in [Some(SIZE - 10..SIZE), None] {
        check(&nodes[0], Door::Http1, "/bare-part-at-the-end", span).await;
    }
}

#[tokio::test]
async fn a_download_ends_although_each_mirror_has_its_own_validator() {
    let turn = AtomicUsize::new(0);
    let origin = Origin::new(move |request| {
        let turn = turn.fetch_add(1, SeqCst);
        // The path has each request's mirror, and the list repeats.
        let mirrors = request.uri().path().split('/').nth(1).unwrap().as_bytes();
        let mirror = if mirrors == b"new" { turn } else { mirrors[turn % mirrors.len()].into() };
        let tag = format!("\"{mirror}\"");
        let lifetime = request.uri().query().unwrap();
        let head = Response::builder().header("cache-control", lifetime).header("etag", &tag);
        match header(&request, "if-none-match") == tag {
            true => head.status(304).sized(""),
            false => honest(head, &request),
        }
    })
    .await;
    let (node, _site) = node_before(&origin.url, &[]).await;
    for mirrors in ["ab", "aab", "aabbbbbb", "aaabbbbb", "new"] {
        for (number, held) in [0, MIB, SIZE - 10].into_iter().enumerate() {
            for (wanted, lifetime) in
                [(None, "max-age=60"), (Some(5..SIZE - 5), "max-age=60"), (None, "no-cache")]
            {
                let path = format!("/{mirrors}/{number}/{}?{lifetime}", wanted.is_some());
                check(&node, Door::Http1, &path, Some(held..held + 10)).await;
                check(&node, Door::Http1, &path, wanted).await;
            }
        }
    }
}

#[tokio::test]
async fn a_body_in_a_transfer_coding_does_not_pass_for_the_object() {
    let origin = WireOrigin::new(async |heard| {
        let codings = &heard.target()[1..];
        Some(format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: {codings}\r\n\r\n1\r\nx\r\n0\r\n\r\n"))
    })
    .await;
    let (node, _site) = node_before(&origin.url, &[]).await;
    for path in ["/gzip,chunked", "/chunked,identity", "/chunked,"] {
        assert_eq!(node.get(Door::Http1, path, &[]).await.status, 502, "{path}");
    }
}

#[tokio::test]
async fn several_ranges_get_one_small_reply() {
    let origin =
        Origin::new(|request| honest(fresh().header("content-type", "a/b"), &request)).await;
    let ([edge, home], _site) = pair_before(&origin.url, "").await;
    let has_parts = async |node: &Node, door, path, ranges: &str, parts: &[Range<usize>]| {
        let got = node.get(door, path, &[("range", ranges)]).await;
        assert_eq!(got.status, 206, "{ranges}");
        let boundary = got.header("content-type").strip_prefix("multipart/byteranges; boundary=");
        let boundary = boundary.unwrap().to_owned();
        let mut wanted = Vec::new();
        for Range { start, end } in parts.iter().cloned() {
            let range = format!("Content-Range: bytes {start}-{}/{SIZE}", end - 1);
            wanted.extend(
                format!("\r\n--{boundary}\r\nContent-Type: a/b\r\n{range}\r\n\r\n").bytes(),
            );
            wanted.extend(content(0, SIZE).slice(start..end));
        }
        wanted.extend(format!("\r\n--{boundary}--\r\n").bytes());
        assert_eq!(got.header("content-length"), wanted.len().to_string());
        assert!(got.bytes().await.unwrap() == wanted, "{ranges}");
    };
    has_parts(&edge, Door::Http1, "/cold", "bytes=10-19,5000-5009", &[10..20, 5000..5010]).await;

    check(&home, Door::Http1, "/a", None).await;
    origin.forget();
    for (node, door) in [&home, &edge].into_iter().flat_map(|node| DOORS.map(|door| (node, door))) {
        has_parts(node, door, "/a", "bytes=-5, 0-9,5-14", &[0..15, SIZE - 5..SIZE]).await;
        has_parts(
            node,
            door,
            "/a",
            "bytes=0-1048600,9999999-,1048700-1048700",
            &[0..1_048_601, 1_048_700..1_048_701],
        )
        .await;
    }
    let status = async |ranges: &str| {
        let got = home.get(Door::Http1, "/a", &[("range", &format!("bytes={ranges}"))]).await;
        (got.status, got.bytes().await.unwrap().len())
    };
    assert_eq!(status(&"0-9,".repeat(100)).await, (206, 10));
    assert_eq!(status(&"0-9,".repeat(101)).await, (200, SIZE));
    assert_eq!(status("9999999-,8888888-").await, (416, 0));
    assert_eq!(origin.fetches(), 0);
}

#[tokio::test]
async fn a_signed_request_is_never_left_with_half_a_body_or_an_error_of_the_nodes_making() {
    let origin = Origin::new(|request| {
        let signed = ["range", "accept-encoding"].map(|name| header(&request, name)).concat();
        let head = Response::builder().header("etag", "\"1\"");
        match header(&request, "if-none-match") {
            _ if header(&request, "x-signature") != signed => head.status(403).sized(""),
            "" => honest(head, &request),
            _ => head.status(304).sized(""),
        }
    })
    .await;
    let (node, _site) = node_before(&origin.url, &[]).await;
    for (path, len, codings) in [("/a", MIB, ""), ("/a", 2 * MIB, ""), ("/b", MIB, "gzip, br")] {
        let range = format!("bytes=0-{}", len - 1);
        let signature = [&range, codings].concat();
        let headers =
            [("range", &*range), ("accept-encoding", codings), ("x-signature", &signature)];
        assert!(
            node.get(Door::Http1, path, &headers).await.bytes().await.unwrap() == content(0, len)
        );
        node.committed().await;
    }
}

#[tokio::test]
async fn a_login_that_is_refused_is_tried_once() {
    let origin = Origin::new(|_| Response::builder().status(401).sized("")).await;
    let (node, _site) = node_before(&origin.url, &[]).await;
    let codings = ("accept-encoding", "gzip, br");
    for (path, login) in [
        ("/cookie", &[codings, ("cookie", "id=a"), ("if-none-match", "\"1\"")][..]),
        ("/key", &[codings, ("x-api-key", "a")]),
        ("/basic", &[codings, ("authorization", "Basic YTph")]),
        ("/query?token=a", &[codings]),
    ] {
        let before = origin.fetches();
        assert_eq!(node.get(Door::Http1, path, login).await.status, 401);
        assert_eq!(origin.fetches() - before, 1, "{path}");
    }
}

#[tokio::test]
async fn a_range_of_something_other_than_bytes_is_the_origins_to_answer() {
    let origin = Origin::new(|request| fresh().sized(header(&request, "range").to_owned())).await;
    let (node, _site) = node_before(&origin.url, &[]).await;
    node.get(Door::Http1, "/rows", &[]).await.text().await;
    assert_eq!(
        node.get(Door::Http1, "/rows", &[("range", "items=1-2")]).await.text().await,
        "items=1-2"
    );
}
