//! One user's reply never reaches another.

use cloudlet_sdk::{Client, DeviceCache, Reach};
use futures_util::future::join_all;

use super::*;

const WAYS_TO_NAME_A_USER: [&str; 4] = ["cookie", "x-api-key", "x-tenant", "from"];
const LONG_AGO: &str = "Sun, 09 Sep 2001 01:46:40 GMT";

fn user_of(request: &Request<Incoming>) -> &str {
    let mut names = WAYS_TO_NAME_A_USER.iter().map(|name| header(request, name));
    names.find(|user| !user.is_empty()).unwrap_or("stranger")
}

/// Gives each user a file of their own, with the labels that the path names. Like a real server, it
/// answers 304 for the date or the weak tag that all these files have in common.
async fn files() -> Origin {
    Origin::new(|request| {
        let user = user_of(&request);
        let (name, value) = match request.uri().path().split('/').nth(1).unwrap() {
            "date" => ("last-modified", LONG_AGO.into()),
            "weak" => ("etag", "W/\"1\"".into()),
            "unquoted" => ("etag", "1".into()),
            "empty" => ("etag", "\"\"".into()),
            "strong" => ("etag", format!("\"{user}\"")),
            "none" => ("x-nothing", "1".into()),
            lifetime => ("cache-control", lifetime.to_owned()),
        };
        let head = Response::builder().header(name, &value).header("last-modified", LONG_AGO);
        let is_current = match header(&request, "if-none-match") {
            "" => !header(&request, "if-modified-since").is_empty(),
            tag => tag == value,
        };
        if is_current { head.status(304).sized("") } else { head.sized(user.to_owned()) }
    })
    .await
}

#[tokio::test]
async fn without_a_lifetime_the_origin_decides_for_each_user_in_every_mode() {
    let origin = files().await;
    let modes = ["adaptive", "http", "fixed", "push"];
    let route = |mode| {
        format!(
            "[[route]]\nprefix = '/{mode}'\nstrip-prefix = true\norigin = '{}'\nconsistency = '{mode}'\n",
            origin.url
        )
    };
    let (nodes, _site) = pair_before(&origin.url, &modes.map(route).concat()).await;
    for mode in modes {
        for labels in
            ["date", "weak", "unquoted", "empty", "strong", "none", "max-age=0", "no-cache"]
        {
            for (way, name) in WAYS_TO_NAME_A_USER.into_iter().enumerate() {
                let path = format!("/{mode}/{labels}/{mode}-{name}");
                let users = ["a", "stranger", "b", "a", "stranger"];
                for (turn, user) in users.into_iter().enumerate() {
                    let headers = [(name, user)];
                    let headers = &headers[..usize::from(user != "stranger")];
                    let got = nodes[(turn + way) % 2].get(DOORS[turn % 2], &path, headers).await;
                    assert_eq!(got.text().await, user, "{path}, turn {turn}");
                }
            }
        }
    }
}

#[tokio::test]
async fn users_who_ask_at_once_each_get_their_own_through_any_door() {
    let origin = files().await;
    let (nodes, _site) =
        pair_before(&origin.url, "consistency = 'fixed'\ncache-post = '1KiB'").await;
    let users: Vec<_> = (0..12).map(|n| format!("user-{n}")).collect();
    for path in ["/date/a", "/strong/a"] {
        let ask = async |(n, user): (usize, &String)| {
            let headers = [("x-tenant", &**user)];
            let got = nodes[n % 2].get(DOORS[n % 3], path, &headers).await.text().await;
            let computed = nodes[n % 2].send("POST", path, &headers, "input").await.text().await;
            assert_eq!([&got, &computed], [user; 2]);
        };
        join_all(users.iter().enumerate().map(ask)).await;
    }
}

#[tokio::test]
async fn a_strong_tag_saves_the_body_and_gives_away_nothing_else() {
    let origin = Origin::new(|request| {
        let head = Response::builder().header("etag", "\"1\"");
        match (user_of(&request), header(&request, "if-none-match")) {
            ("stranger", _) => Response::builder().status(401).sized("log in"),
            (_, "\"1\"") => head.status(304).sized(""),
            (user, _) => head.header("x-user", user).header("content-type", "a/b").sized("file"),
        }
    })
    .await;
    let (node, _site) = node_before(&origin.url, &["--consistency=push"]).await;
    let ask = async |headers: Headers<'_>| {
        let got = node.get(Door::Http1, "/report", headers).await;
        let seen =
            ["cache-status", "x-user", "content-type"].map(|name| got.header(name)).join(" | ");
        let seen = format!("{seen} | {}", got.text().await);
        node.committed().await;
        seen
    };
    assert_eq!(ask(&[("cookie", "a")]).await, "cloudlet; fwd=miss; stored | a | a/b | file");
    assert_eq!(ask(&[]).await, "cloudlet; fwd=miss |  |  | log in");
    assert_eq!(
        ask(&[("cookie", "b")]).await,
        "cloudlet; fwd=stale; fwd-status=304 |  | a/b | file"
    );
    assert_eq!(
        ask(&[("cookie", "a")]).await,
        "cloudlet; fwd=stale; fwd-status=304 | a | a/b | file"
    );
    for sneaky in ["only-if-cached", "max-stale", "only-if-cached, max-stale"] {
        assert!(!ask(&[("cache-control", sneaky)]).await.contains("file"), "{sneaky}");
    }
    assert!(!ask(&[("range", "bytes=0-3")]).await.contains("file"));
}

#[tokio::test]
async fn a_users_visit_leaves_the_copy_for_strangers_as_it_is() {
    let origin = files().await;
    let (node, _site) = node_before(&origin.url, &["--consistency=fixed"]).await;
    for path in ["/date/a", "/strong/a"] {
        assert_eq!(node.get(Door::Http1, path, &[]).await.summary().await, "origin: stranger");
        node.committed().await;
        assert_eq!(node.get(Door::Http1, path, &[("cookie", "a")]).await.text().await, "a");
        node.committed().await;
        assert_eq!(node.get(Door::Http1, path, &[]).await.summary().await, "local: stranger");
    }
}

#[tokio::test]
async fn a_token_in_the_query_gets_no_lifetime_that_would_outlast_it() {
    let origin = files().await;
    let (node, _site) = node_before(&origin.url, &["--consistency=push"]).await;
    for (path, second) in [("/date/a?X-Amz-Signature=1", "origin"), ("/date/a?page=1", "local")] {
        node.get(Door::Http1, path, &[]).await.text().await;
        node.committed().await;
        assert_eq!(node.get(Door::Http1, path, &[]).await.source(), second);
    }
}

fn app(node: &Node) -> cloudlet_sdk::ClientBuilder {
    let builder = Client::builder().cloudlet(node.process.addresses().grpc.to_string());
    builder.deadline(std::time::Duration::from_secs(10))
}

#[tokio::test]
async fn an_app_shares_only_what_is_public_also_through_a_parent_site() {
    let origin = files().await;
    let (parent, _site) = node_before(&origin.url, &["--parent"]).await;
    let parent_url = format!("http://{}", parent.process.addresses().http);
    let ([edge, _home], _site) = pair_before(&parent_url, "").await;
    let client = app(&edge).device_cache(DeviceCache::new(MIB as u64)).build().unwrap();
    for name in WAYS_TO_NAME_A_USER {
        for (labels, for_b) in [
            ("max-age=60", "b"),
            ("max-age=60,must-revalidate", "b"),
            ("public,max-age=60", "a"),
            ("s-maxage=60", "a"),
        ] {
            let get = || client.get(format!("{parent_url}/{labels}/{name}"));
            let text = async |request: cloudlet_sdk::Request| request.await?.bytes().await;
            assert_eq!(text(get().header(name, "a")).await.unwrap(), "a");
            assert_eq!(text(get().header(name, "b")).await.unwrap(), for_b, "{labels} {name}");
            let for_strangers = if for_b == "a" { "a" } else { "stranger" };
            assert_eq!(text(get()).await.unwrap(), for_strangers, "{labels} {name}");
        }
    }
}

#[tokio::test]
async fn the_proxy_shares_for_a_stated_lifetime_as_a_cdn_does_but_not_with_apps() {
    let origin = files().await;
    let (node, _site) = node_before(&origin.url, &[]).await;
    let get = async |door, headers: Headers<'_>| {
        node.get(door, "/max-age=60/a", headers).await.text().await
    };
    assert_eq!(get(Door::Http1, &[("cookie", "a")]).await, "a");
    assert_eq!(get(Door::Http2, &[("cookie", "b")]).await, "a");
    assert_eq!(get(Door::Grpc, &[("cookie", "b")]).await, "b");
    assert_eq!(get(Door::Grpc, &[]).await, "stranger");
}

#[tokio::test]
async fn explain_names_the_header_and_the_setting_that_then_lets_it_be_shared() {
    let origin = files().await;
    let (nodes, site) = pair_before(&origin.url, "").await;
    let headers = [("x-app-build", "7")];
    nodes[1].get(Door::Http1, "/date/a", &headers).await.text().await;
    let grpc = nodes[0].process.addresses().grpc;
    for asked in ["/date/a", "/date/unasked -H x-app-build:7"] {
        let (_, said, _) = run(site.dir(), &format!("explain {asked} --cloudlet {grpc}")).await;
        let first_line = said.lines().next().unwrap();
        assert!(first_line.contains("its header x-app-build"), "{said}");
        assert!(first_line.contains("set harmless-header to x-app-build"), "{said}");
    }

    let ([edge, home], _site) = pair_before(&origin.url, "harmless-header = 'X-App-*'").await;
    edge.get(Door::Grpc, "/date/a", &headers).await.text().await;
    assert_eq!(home.get(Door::Http1, "/date/a", &[]).await.source(), "local");
}

#[tokio::test]
async fn nobody_waits_for_another_users_long_poll() {
    let gate = Gate::closed();
    let held = gate.clone();
    let origin = WireOrigin::new(move |request| {
        let held = held.clone();
        async move {
            if request.header("cookie") == "slow" {
                held.opened().await;
            }
            on_the_wire("200 OK\nCache-Control: no-store", request.header("cookie"))
        }
    })
    .await;
    let ([edge, home], _site) = pair_before(&origin.url, "").await;
    let others = async {
        eventually("the poll has begun", async || !origin.heard().is_empty()).await;
        for (node, headers) in [(&edge, &[("cookie", "b")][..]), (&home, &[])] {
            let wanted = headers.first().map_or("", |(_, user)| user);
            assert_eq!(node.get(Door::Http1, "/poll", headers).await.text().await, wanted);
        }
        gate.set_open(true);
    };
    let (slow, ()) = tokio::join!(home.get(Door::Http1, "/poll", &[("cookie", "slow")]), others);
    assert_eq!(slow.text().await, "slow");
}

#[tokio::test]
async fn a_device_drops_its_copy_when_a_304_forbids_storing() {
    for (name, value) in [("cache-control", "no-store"), ("vary", "*")] {
        let origin = Origin::new(move |request| match header(&request, "if-none-match") {
            "" => Response::builder().header("etag", "\"1\"").sized("file"),
            _ => Response::builder().status(304).header(name, value).sized(""),
        })
        .await;
        let client = Client::builder().device_cache(DeviceCache::new(MIB as u64)).build().unwrap();
        let get = async |reach| client.get(&origin.url).reach(reach).await?.bytes().await;
        for reach in [Reach::Cloud, Reach::Device, Reach::Cloud] {
            assert_eq!(get(reach).await.unwrap(), "file");
        }
        assert!(get(Reach::Device).await.is_err(), "{name}");
    }
}

#[tokio::test]
async fn an_app_can_declare_a_header_harmless_to_its_device_cache() {
    let origin = echo().await;
    let builder = Client::builder().device_cache(DeviceCache::new(MIB as u64));
    assert!(builder.clone().harmless_header("x y").build().is_err());
    let client = builder.harmless_header("x-call-*").build().unwrap();
    for id in ["1", "2"] {
        client.get(&origin.url).header("x-call-id", id).await.unwrap().bytes().await.unwrap();
    }
    assert_eq!(origin.fetches(), 1);
}

#[tokio::test]
async fn a_child_site_does_not_prolong_a_users_copy_that_its_parent_shares() {
    let origin = files().await;
    let (parent, _site) = node_before(&origin.url, &[]).await;
    let parent_url = format!("http://{}", parent.process.addresses().http);
    let (child, site) = node_before(&parent_url, &["--consistency=push"]).await;
    for (path, headers, ends) in
        [("/max-age=60/a", &[("cookie", "a")][..], true), ("/max-age=60/b", &[], false)]
    {
        parent.get(Door::Http1, path, headers).await.text().await;
        assert!(!child.get(Door::Http1, path, &[]).await.headers.contains_key("cloudlet-personal"));
        child.committed().await;
        let explain =
            format!("explain {path} --json --cloudlet {}", child.process.addresses().grpc);
        let copy = &report(site.dir(), &explain).await.1["findings"][0]["copies"][0];
        assert_eq!(copy["ttl_seconds"].as_i64().unwrap() <= 60, ends, "{copy}");
    }
}
