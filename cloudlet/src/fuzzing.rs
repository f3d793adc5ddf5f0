//! Each parser behind one function that takes any bytes, and panics only if it finds a fault.

use std::{fs, io::Write};

use bytes::Bytes;
use cloudlet_http::range::parse_content_range;
use futures_util::{FutureExt, StreamExt, stream};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::{
    ByteRange, DigestUpdate, Key, Mode, Request, Rules, Timestamp,
    consistency::{Arrival, Digests, Head, Selection, purge::Purges},
    discovery::Discovery,
    store::{decode_head, encode_head},
    types::{SLICE, StaleReason},
};
pub use crate::{
    differences::differences,
    vm_state::fuzzing::{manifests, packs, qemu_streams},
};

const NOW: Timestamp = Timestamp(1_800_000_000_000);

/// Blocks of `name: value` lines, with an empty line between two.
fn header_blocks(input: &[u8]) -> Vec<HeaderMap> {
    let lines: Vec<_> = input.split(|&byte| byte == b'\n').take(100).collect();
    let field = |line: &&[u8]| {
        let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
        Some((
            HeaderName::from_bytes(name).ok()?,
            HeaderValue::from_bytes(value[1..].trim_ascii()).ok()?,
        ))
    };
    lines
        .split(|line| line.is_empty())
        .map(|block| block.iter().filter_map(field).collect())
        .collect()
}

/// A request's headers, its reply's, and those of a later 304.
pub fn cache_headers(input: &[u8]) {
    let mut blocks = header_blocks(input).into_iter();
    let [asked, reply, news] = [(); 3].map(|()| blocks.next().unwrap_or_default());
    let status = if reply.contains_key("content-range") {
        StatusCode::PARTIAL_CONTENT
    } else {
        StatusCode::OK
    };
    let arrival = Arrival::from_origin(&reply, NOW, NOW);
    for mode in [Mode::Http, Mode::Adaptive] {
        let rules = Rules { mode, ..Rules::default() };
        let request = Request::get(Key::new("http://origin/"), asked.clone(), rules);
        let Some((head, span)) =
            Head::of_reply(&request, &request.headers, status, reply.clone(), arrival)
        else {
            return;
        };
        assert!(span.start <= span.end && head.length.is_none_or(|length| span.end <= length));
        if let Selection::Part(part) = Selection::of(&head, &request) {
            assert!(part.start < part.end && Some(part.end) <= head.length);
        }
        let mut renewed =
            head.refreshed(&request, news.clone(), Arrival::from_origin(&news, NOW, NOW));
        renewed.succeed(&head, 1);
        assert_eq!(renewed.length, head.length);
        let later = Timestamp(NOW.0 + 1000);
        _ = (
            head.outdated_by(&renewed, &request, later),
            head.useless_from(&rules),
            head.popularity(),
        );
        _ = (
            head.may_serve_stale(StaleReason::Disconnected, &request, later),
            head.overdue(&request, later),
        );

        // What has been stored must be judged as it was when it came.
        let Some(stored) = encode_head(&head) else { return };
        let stored = decode_head(stored.into()).expect("a stored head can be read");
        let verdict = |head: &Head| {
            (head.is_storable(&request), head.suits(&request), head.is_fresh(&request, later))
        };
        assert_eq!(verdict(&stored), verdict(&head));
    }
}

/// The value of `Range` or `Content-Range`.
pub fn ranges(input: &[u8]) {
    let Ok(value) = HeaderValue::from_bytes(input) else { return };
    if let Some((span, length)) = parse_content_range(&value) {
        assert!(span.start < span.end && span.end <= length);
    }
    let Some(range) = ByteRange::parse(&value) else { return };
    for length in [0, 1, SLICE, 3 * SLICE + 1, 1 << 50] {
        assert!(
            range.within(length).is_none_or(|span| span.start < span.end && span.end <= length)
        );
    }
}

/// Headers with the digests of a body, and the same bytes as the updates to a peer's digest of keys.
pub fn digests(input: &[u8]) {
    if let Some(digests) = Digests::of(StatusCode::OK, &header_blocks(input)[0]) {
        let body = stream::iter([Ok(Bytes::copy_from_slice(input))]).boxed();
        let pieces = digests.check(body).collect::<Vec<_>>().now_or_never().unwrap_or_default();
        assert!(pieces.last().is_some_and(Result::is_err), "a body holds its own hash");
    }
    let mut follower = Discovery::new().follow("peer".parse().expect("a valid name"));
    for step in input.split(|&byte| byte == b'\n') {
        let [kind, total, offset, data @ ..] = step else { continue };
        let keys = || data.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
        _ = follower.apply(match kind % 4 {
            0 => DigestUpdate::Added(keys()),
            1 => DigestUpdate::Removed(keys()),
            _ => DigestUpdate::Piece {
                total: u64::from(*total) << (kind / 4),
                offset: (*offset).into(),
                data: Bytes::copy_from_slice(data),
            },
        });
    }
}

/// A stored head, a record of the catalog, or a frame of the purge log. Their checksums are made to fit.
pub fn disk_records(input: &[u8]) {
    if let Some(head) = decode_head(Bytes::copy_from_slice(input)) {
        let request = Request::get(Key::new("http://origin/"), HeaderMap::new(), Rules::default());
        _ = (head.is_fresh(&request, NOW), head.suits(&request), head.useless_from(&request.rules));
    }
    crate::store::fuzz_record(input);

    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).expect("a folder");
    let path = dir.path().join("log");
    let hash = xxhash_rust::xxh3::xxh3_64(input).to_le_bytes();
    let frame = [&(input.len() as u32).to_le_bytes(), input, &hash].concat();
    fs::File::create(&path)
        .and_then(|mut file| file.write_all(&frame.repeat(2)))
        .expect("room for a file");
    let purges = Purges::open("a".parse().expect("a valid name"), path, true, NOW);
    _ = purges.hear(
        &"b".parse().expect("a valid name"),
        Bytes::copy_from_slice(input),
        Some(NOW),
        NOW,
    );
    _ = purges.report(Bytes::copy_from_slice(input));
}
