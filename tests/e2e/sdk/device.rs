//! The cache on the device.

use std::{fs, path::PathBuf};

use cloudlet_sdk::{DeviceCache, Reach};

use super::*;

/// A client that asks what has been purged before each hit.
fn phone(site: &Site, cloudlets: &[&str]) -> Client {
    let cache = DeviceCache::new(MIB as u64).disk(site.dir().join("phone"), MIB as u64);
    builder(cloudlets).device_cache(cache.recheck(Duration::ZERO)).build().unwrap()
}

fn copies(site: &Site) -> Vec<PathBuf> {
    let files = fs::read_dir(site.dir().join("phone/cloudlet-1")).unwrap().map(Result::unwrap);
    files.filter(|file| file.file_name().len() >= 64).map(|file| file.path()).collect()
}

#[tokio::test]
async fn copies_survive_a_restart_and_catch_up_with_purges_at_any_node() {
    let (origin, version) = versioned(|head, body| head.sized(body)).await;
    let site = Site::new(&origin);
    let [a, b] = site.nodes(&[]).await;
    let paths = ["/1/url", "/1/tag", "/1/prefix/x", "/1/soft", "/1/kept"];
    let get_all = async |client: Client| {
        let get = |path| summary(client.get(format!("{}{path}", origin.url)));
        stream::iter(paths).then(get).collect::<Vec<_>>().await
    };
    assert_eq!(get_all(phone(&site, &[&address(&a)])).await, ["origin: \0"; 5]);
    assert_eq!(get_all(phone(&site, &[&address(&b)])).await, ["device: \0"; 5]);

    version.next();
    for purge in [
        r#""url": "ORIGIN/1/url""#,
        r#""tag": "tag""#,
        r#""prefix": "ORIGIN/1/prefix/""#,
        r#""tag": "soft", "soft": true"#,
    ] {
        assert_eq!(a.purge(&format!("{{{purge}}}")).await.0, 200);
    }
    let client = phone(&site, &[&address(&b)]);
    assert_eq!(summary(client.get(format!("{}/1/kept", origin.url))).await, "device: \0");
    drop(client);

    let client = phone(&site, &[]);
    let offline = |path| client.get(format!("{}{path}", origin.url)).reach(Reach::Device);
    assert_eq!(summary(offline("/1/soft")).await, "offline: \0");
    assert!(matches!(offline("/1/url").await, Err(Error::NoCloudlet(_))));
    let new = "direct: \x01";
    assert_eq!(get_all(client).await, [new, new, new, new, "device: \0"]);
}

#[tokio::test]
async fn a_reply_that_was_purged_on_its_way_is_not_kept() {
    let (origin, version) = versioned(|head, body| head.sized(body)).await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    let client = phone(&site, &[&address(node)]);
    let get = |path| client.get(format!("{}/1/{path}", origin.url));
    summary(get("other")).await;

    let unread = get("a").await.unwrap();
    version.next();
    node.purge(r#"{"tag": "a"}"#).await;
    assert_eq!(summary(get("other")).await, "device: \0");
    assert_eq!(unread.bytes().await.unwrap(), "\0");
    assert_eq!(summary(get("a")).await, "origin: \x01");
}

#[tokio::test]
async fn headers_decide_what_is_kept_validated_and_used_offline() {
    let origin = Origin::new(|request| {
        let directives = request.uri().path()[1..].to_owned();
        let head =
            http::Response::builder().header("cache-control", directives).header("etag", "\"1\"");
        let head = head.header("vary", "accept").header("set-cookie", "a=1").header("age", "10");
        match request.headers().contains_key("if-none-match") {
            true => head.status(304).sized(""),
            false => head.sized("x"),
        }
    })
    .await;
    let site = Site::new(&origin);
    let link = Wire::to_address(origin.url.replace("http://", "")).await;
    let cache = DeviceCache::new(MIB as u64).disk(site.dir(), 0);
    let client =
        builder(&[]).device_cache(cache).cloud_timeout(Duration::from_secs(1)).build().unwrap();
    let get = |directives| client.get(format!("http://{}/{directives}", link.address));

    for (directives, again, is_validated, offline) in [
        ("private,max-age=60", "device: x", false, Some(Source::Device)),
        ("max-age=10", "direct: x", true, Some(Source::Offline)),
        ("max-age=0,must-revalidate", "direct: x", true, None),
        ("max-age=60,no-cache", "direct: x", true, None),
        ("max-age=60,No-Store", "direct: x", false, None),
    ] {
        assert_eq!(summary(get(directives)).await, "direct: x");
        assert_eq!(summary(get(directives)).await, again, "{directives}");
        assert_eq!(
            origin.last_headers().contains_key("if-none-match"),
            is_validated,
            "{directives}"
        );
        let reply = get(directives).reach(Reach::Device).await.ok();
        assert!(reply.iter().all(|reply| !reply.headers().contains_key("set-cookie")));
        assert_eq!(reply.map(|reply| reply.source()), offline, "{directives}");
    }
    for (name, value) in [
        ("authorization", "Bearer b"),
        ("accept", "a/b"),
        ("cache-control", "no-cache"),
        ("range", "bytes=0-"),
    ] {
        summary(get("max-age=60")).await;
        assert_eq!(summary(get("max-age=60").header(name, value)).await, "direct: x", "{name}");
    }
    link.set(Fault::Drop);
    assert_eq!(summary(get("max-age=10")).await, "offline: x");
}

#[tokio::test]
async fn the_folder_keeps_to_its_budget_and_damage_is_a_miss() {
    let (origin, _) = versioned(|head, body| head.sized(body)).await;
    let site = Site::new(&origin);
    let get = async |client: &Client, n| {
        let reply = client.get(format!("{}/100000/{n}", origin.url)).await.unwrap();
        let source = reply.source();
        assert!(reply.bytes().await.unwrap() == content(0, 100_000));
        source
    };
    let client = phone(&site, &[]);
    for n in 0..30 {
        get(&client, n).await;
        assert_eq!(get(&client, 0).await, Source::Device);
    }
    assert_eq!(copies(&site).len(), 10);
    let second = builder(&[]).device_cache(DeviceCache::new(0).disk(site.dir().join("phone"), 1));
    assert!(matches!(second.build(), Err(Error::Storage(_))));
    drop(client);

    for (path, damage) in copies(&site).iter().zip((0..4).cycle()) {
        let mut bytes = fs::read(path).unwrap();
        match damage {
            0 => bytes.truncate(10),
            1 => bytes.truncate(50_000),
            2 => bytes[32] ^= 0x80,
            _ => bytes[90_000] ^= 1,
        }
        fs::write(path, bytes).unwrap();
    }
    let client = phone(&site, &[]);
    for n in 21..30 {
        assert_eq!(get(&client, n).await, Source::Direct);
    }
}

#[tokio::test]
async fn a_stale_reply_does_not_lift_a_soft_purge() {
    let (origin, version) = versioned(|head, body| head.sized(body)).await;
    let backhaul = Wire::to_address(origin.url.replace("http://", "")).await;
    let site = Site::new(&origin);
    let root = format!("http://{}", backhaul.address);
    let node = site.bare("a", &["--origin", &root, "--origin-timeout=1s"]).await;
    let client = phone(&site, &[&address(&node)]);
    let url = format!("{root}/1/a");
    assert_eq!(summary(client.get(&url)).await, "origin: \0");

    version.next();
    node.purge(r#"{"tag": "a", "soft": true}"#).await;
    backhaul.set(Fault::Drop);
    assert_eq!(summary(client.get(&url)).await, "stale: \0");
    assert_eq!(summary(client.get(&url).reach(Reach::Device)).await, "offline: \0");
}

#[tokio::test]
async fn clearing_drops_every_copy_and_stores_nothing_that_was_asked_for_before() {
    let gate = Gate::closed();
    let held = gate.clone();
    let origin = Origin::new(move |request| match request.uri().path() {
        "/slow" => fresh().streaming(held.between("sl".into(), Ok("ow".into()))),
        _ => fresh().sized("body"),
    })
    .await;
    let site = Site::new(&origin);
    let url = |path| format!("{}{path}", origin.url);
    summary(phone(&site, &[]).get(url("/on-disk"))).await;
    let client = phone(&site, &[]);
    summary(client.get(url("/in-memory"))).await;
    let under_way = client.get(url("/slow")).await.unwrap();
    let not_sent_yet = client.get(url("/queued"));
    assert_eq!(copies(&site).len(), 2);

    client.clear_cache().await.unwrap();
    gate.set_open(true);
    assert_eq!(under_way.bytes().await.unwrap(), "slow");
    assert_eq!(summary(not_sent_yet).await, "direct: body");
    assert!(copies(&site).is_empty());
    for path in ["/on-disk", "/in-memory", "/slow", "/queued"] {
        assert!(summary(client.get(url(path))).await.starts_with("direct"), "{path}");
        assert!(summary(client.get(url(path))).await.starts_with("device"), "{path}");
    }

    // Not even root can remove a folder as if it were a file.
    let stuck = copies(&site).remove(0);
    fs::remove_file(&stuck).unwrap();
    fs::create_dir(&stuck).unwrap();
    assert!(matches!(client.clear_cache().await, Err(Error::Storage(_))));
    assert_eq!(copies(&site), [stuck]);
    fs::remove_dir_all(site.dir().join("phone")).unwrap();
    client.clear_cache().await.unwrap();
    builder(&[]).build().unwrap().clear_cache().await.unwrap();
}
