//! What earlier releases have stored on devices. `tests/fixtures/README.md` says what that is.
//!
//! No test depends on the date: a request that may reach only the device is served a copy of any age.

use std::{process::Command, time::Duration};

use bytes::Bytes;
use cloudlet_proto::v1::{Invalidation, WatchInvalidationsResponse, invalidation::Target};
use tempfile::TempDir;

use super::{Folder, Purge, SharedStore};
use crate::{Client, DeviceCache, Error, Reach, Request};

const ARCHIVE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/1/device.tar.gz");
const ORIGIN: &str = "http://127.0.0.1:17080";
const ROOM: u64 = 1 << 20;

/// Since the Unix epoch. Every copy was asked for in the two seconds after this.
const WRITTEN: Duration = Duration::from_secs(1_798_137_570);

struct Fixture(TempDir);

impl Fixture {
    fn unpack() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let mut tar = Command::new("tar");
        tar.args(["-xzf", ARCHIVE, "--strip-components=1"]).current_dir(dir.path());
        assert!(tar.status().unwrap().success());
        Self(dir)
    }

    fn folder(&self) -> Folder {
        Folder::open(self.0.path()).unwrap()
    }

    fn client(&self) -> Client {
        let cache = DeviceCache::new(0).disk(self.0.path(), ROOM);
        Client::builder().device_cache(cache).build().unwrap()
    }
}

fn get(client: &Client, path: &str) -> Request {
    client.get(format!("{ORIGIN}{path}"))
}

/// The body that the device has for `request`, if it has one.
async fn stored(request: Request) -> Option<Bytes> {
    match request.reach(Reach::Device).await {
        Err(Error::NoCloudlet(_)) => None,
        reply => Some(reply.unwrap().bytes().await.unwrap()),
    }
}

#[tokio::test]
async fn plain_copies_of_format_1_are_served_with_their_headers() {
    let fixture = Fixture::unpack();
    let client = fixture.client();
    for path in ["/plain", "/expires", "/tagged", "/doubted"] {
        assert_eq!(stored(get(&client, path)).await.unwrap(), path);
    }
    assert_eq!(stored(get(&client, "/folder/Page?q=A%20b")).await.unwrap(), "/folder/Page");
    assert_eq!(stored(get(&client, "/empty")).await.unwrap(), "");
    let large: Vec<u8> = (0..=250).cycle().take(100_000).collect();
    assert!(stored(get(&client, "/large")).await.unwrap() == large);

    let reply = get(&client, "/plain").reach(Reach::Device).await.unwrap();
    assert_eq!(reply.headers()["etag"], "\"1\"");
    assert_eq!(reply.headers()["content-type"], "text/plain");
}

#[tokio::test]
async fn a_variant_of_format_1_is_served_only_to_a_request_that_selects_it() {
    let fixture = Fixture::unpack();
    let client = fixture.client();
    let in_language = |language| get(&client, "/varies").header("accept-language", language);
    assert_eq!(stored(in_language("de")).await.unwrap(), "/varies");
    assert_eq!(stored(in_language("fr")).await, None);
    assert_eq!(stored(in_language("de").header("accept-encoding", "gzip")).await, None);

    let dark = || {
        let request = client.get("http://LocalHost:17080/varies-oddly").header("x-theme", "dark");
        request.header("accept-encoding", "identity").header("accept", "a/b")
    };
    assert_eq!(stored(dark().header("x-theme", "wide")).await.unwrap(), "/varies-oddly");
    assert_eq!(stored(dark()).await, None);
}

#[tokio::test]
async fn a_copy_of_format_1_is_found_by_its_own_credentials_and_input() {
    let fixture = Fixture::unpack();
    let client = fixture.client();
    let as_user = |token| get(&client, "/private").header("authorization", token);
    for token in ["Bearer alice", "Bearer bob"] {
        assert_eq!(stored(as_user(token)).await.unwrap(), token);
    }
    assert_eq!(stored(as_user("Bearer eve")).await, None);
    assert_eq!(stored(get(&client, "/private")).await, None);

    let mut carol = get(&client, "/private").header("cookie", "user=carol");
    let names = ["api-key", "auth", "password", "secret", "session", "signature", "token"];
    for (value, name) in (1..).zip(names) {
        carol = carol.header(format!("x-{name}"), format!("{value}"));
    }
    assert_eq!(stored(carol).await.unwrap(), "user=carol");
    // This copy does not say whose it is, so it is not taken for any user's.
    assert_eq!(stored(get(&client, "/user").header("x-user-id", "erin")).await, None);

    let compute = |input| {
        let request = client.compute(format!("{ORIGIN}/compute"), input);
        request.header("content-type", "text/plain").header("content-encoding", "identity")
    };
    assert_eq!(stored(compute("input")).await.unwrap(), "/compute");
    assert_eq!(stored(compute("other")).await, None);
}

#[test]
fn a_folder_of_format_1_opens_whole() {
    let fixture = Fixture::unpack();
    let folder = fixture.folder();
    let cursor = b"\0\0\0\0\0\0\0\x01\x48\x71\xf9\xf6\x6a\x1e\x9a\xfe\0\0\0\0\0\0\0\x01";
    assert_eq!(folder.cursor(), cursor[..]);

    let listed = folder.list();
    assert_eq!(listed.len(), 14);
    for file in listed {
        let copy = folder.read(file.key, file.is_doubted).unwrap();
        assert_eq!(file.is_doubted, copy.body == "/doubted");
        assert!((WRITTEN..WRITTEN + Duration::from_secs(2)).contains(&copy.asked));
    }
}

#[tokio::test]
async fn purges_find_copies_of_format_1_by_tag_prefix_and_url() {
    for (target, path) in [
        (Target::Tag("green".into()), "/tagged"),
        (Target::Tag("light blue".into()), "/tagged"),
        (Target::Prefix("127.0.0.1/folder/".into()), "/folder/Page?q=A%20b"),
    ] {
        let fixture = Fixture::unpack();
        let invalidations = vec![Invalidation { target: Some(target), soft: false }];
        let report = WatchInvalidationsResponse { invalidations, ..Default::default() };
        let purges = Purge::all_in(&report);
        let store = SharedStore::new(0, Some((fixture.folder(), ROOM)));
        store.with(|store| store.apply(purges, None)).await;
        drop(store);

        let client = fixture.client();
        assert_eq!(stored(get(&client, path)).await, None, "{report:?}");
        assert!(stored(get(&client, "/plain")).await.is_some(), "{report:?}");
    }

    let fixture = Fixture::unpack();
    let client = fixture.client();
    client.changed(format!("{ORIGIN}/plain")).await.unwrap();
    assert_eq!(stored(get(&client, "/plain")).await, None);
}
