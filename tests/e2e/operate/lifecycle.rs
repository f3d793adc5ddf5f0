//! Reloads, changing the cluster key, and stopping.

use cloudlet_daemon::generate_secret;
use cloudlet_sdk::Client;

use super::*;

#[tokio::test]
async fn routes_follow_a_swapped_folder_and_a_bad_file_is_reported_and_ignored() {
    let named = |name: &'static str| Origin::new(move |_| fresh().sized(name));
    let old = named("old").await;
    let new = named("new").await;
    let site = Site::new(&old);
    let to = |origin: &Origin| format!("origin = '{}'\r\n", origin.url);
    let mut mount = Mount::new(&site, "a", &[("config", &to(&old))]);
    let node = site.bare("a", &[&mount.flag("config", "config")]).await;
    let served = async || node.get(Door::Http1, "/", &[]).await.text().await;
    let problem =
        async || json(&node, "/api/v1/status").await["config_problem"].as_str().map(String::from);
    assert_eq!(served().await, "old");

    mount.swap(&[("config", &(to(&new) + "memroy = '1GiB'"))]);
    eventually("it is reported", async || problem().await.is_some()).await;
    assert!(problem().await.unwrap().ends_with(
        r#"config:2: unknown key "memroy"; did you mean "memory"?; the old settings stay"#
    ));
    assert_eq!((served().await, node.metric("cloudlet_config_in_force").await), ("old".into(), 0));

    mount.swap(&[("config", "")]);
    eventually("it is refused", async || problem().await.unwrap().contains("no route left")).await;

    mount.swap(&[("config", &(to(&new) + "memory = '1GiB'"))]);
    eventually("only the rest waits", async || {
        problem().await.unwrap() == "only a restart changes memory"
    })
    .await;
    assert_eq!(served().await, "new");

    mount.swap(&[("config", &to(&new))]);
    node.signal(Signal::HUP);
    eventually("all is in force", async || problem().await.is_none()).await;
    assert_eq!(site.log("a").matches("memroy").count(), 1);
}

#[tokio::test]
async fn certificates_and_tokens_are_replaced_without_a_restart() {
    let origin = echo().await;
    let cas = [Ca::new(), Ca::new()];
    let site = Site::new(&origin);
    let mut mount = Mount::new(&site, "a", &[("tls", &cas[0].issue("a")), ("token", "old\n")]);
    let flags = [("tls-cert-file", "tls"), ("tls-key-file", "tls"), ("admin-token-file", "token")];
    let flags = flags.map(|(flag, file)| mount.flag(flag, file));
    let node = site.node("a", &[], &flags.each_ref().map(String::as_str)).await;
    let accepts =
        async |token| node.admin("/api/v1/status", &[("authorization", token)]).await.status == 200;
    let is_trusted_by = async |ca: &Ca| {
        let client =
            Client::builder().cloudlet(node.process.addresses().grpc.to_string()).trust(ca.0.pem());
        client.build().unwrap().states().list().await.is_ok()
    };
    assert!(accepts("Bearer old").await && is_trusted_by(&cas[0]).await);

    mount.swap(&[("tls", &cas[1].issue("a")), ("token", "new\r\n")]);
    eventually("the token has changed", async || accepts("Bearer new").await).await;
    assert!(!accepts("Bearer old").await);
    assert_eq!([is_trusted_by(&cas[0]).await, is_trusted_by(&cas[1]).await], [false, true]);
}

#[tokio::test]
async fn the_cluster_key_changes_node_by_node_and_then_the_old_one_is_shut_out() {
    let origin = echo().await;
    let [old, new] = [(); 2].map(|()| generate_secret());
    let site = Site::new(&origin);
    let mut mounts = ["a", "b", "c"].map(|name| Mount::new(&site, name, &[("key", &old)]));
    let start = async |name: &str, mount: &Mount, seed: Option<&Node>| {
        let mut flags = vec![
            mount.flag("cluster-key-file", "key"),
            mount.flag("previous-cluster-key-file", "previous"),
        ];
        flags.extend([format!("--origin={}", origin.url), "--peer-timeout=10s".into()]);
        flags.extend(seed.map(|seed| format!("--join={}", seed.process.addresses().peer.unwrap())));
        site.bare(name, &flags.iter().map(String::as_str).collect::<Vec<_>>()).await
    };
    let reloads = |name| site.log(name).matches("reloaded").count();

    let a = start("a", &mounts[0], None).await;
    mounts[0].swap(&[("key", &new), ("previous", &old)]);
    eventually("a has both keys", async || reloads("a") == 1).await;
    let c = start("c", &mounts[2], Some(&a)).await;
    mounts[1].swap(&[("key", &new), ("previous", &old)]);
    let b = start("b", &mounts[1], Some(&c)).await;
    all_see([&a, &b, &c], &["a", "b", "c"]).await;

    mounts[..2].iter_mut().for_each(|mount| mount.swap(&[("key", &new), ("previous", "")]));
    eventually("both have dropped it", async || [reloads("a"), reloads("b")] == [2, 1]).await;
    for (node, members) in [(&c, &["c"][..]), (&a, &["a", "b"]), (&b, &["a", "b"])] {
        node.sees(members).await;
    }
    assert_eq!(a.get(Door::Http1, "/x", &[]).await.summary().await, "origin: /x");
    assert_ne!(b.get(Door::Http1, "/x", &[]).await.source(), "origin");
}

#[tokio::test]
async fn a_stopping_node_is_not_ready_but_serves_on_for_its_delay() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let [mut node] = site.nodes(&["--shutdown-delay=1h"]).await;
    node.signal(Signal::TERM);
    eventually("readiness is off", async || node.admin("/readyz", &[]).await.status == 503).await;
    for door in DOORS {
        assert_eq!(node.get(door, "/a", &[]).await.text().await, "/a");
    }
    assert!(node.end(Signal::TERM).await.success());
}
