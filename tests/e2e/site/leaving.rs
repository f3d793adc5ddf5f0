//! What becomes of pushed states and pins when nodes leave.

use std::{fs, os::unix::fs::symlink, slice};

use cloudlet_proto::v1::{ExplainRequest, site_service_client::SiteServiceClient};
use futures_util::{StreamExt, future::join_all, stream};
use http::Response;

use crate::{
    harness::*,
    vm::{noise, pull, push, states},
};

fn state(number: usize) -> Vec<u8> {
    noise(number as u64, 4096 * (1 + number % 3))
}

async fn push_states(nodes: &[Node], count: usize) {
    let push = async |n: usize| {
        _ = push(&nodes[n % nodes.len()], &format!("s{n}"), &state(n)).await.unwrap()
    };
    stream::iter(0..count).for_each_concurrent(8, push).await;
}

async fn pull_states(node: &Node, numbers: impl Iterator<Item = usize>) {
    for number in numbers {
        pull(node, &format!("s{number}"), &state(number)).await.unwrap();
    }
}

async fn pin(site: &Site, origin: &Origin, node: &Node, count: usize) {
    let urls: Vec<_> = (0..count).map(|n| format!("{}/{n}", origin.url)).collect();
    assert_eq!(node.command(site, &format!("warm --pin {}", urls.join(" "))).await.0, 0);
}

async fn is_pinned(node: &Node, number: usize) -> bool {
    let request = Some(node.request(&format!("/{number}"), &[]));
    let found = SiteServiceClient::new(node.channel()).explain(ExplainRequest { request }).await;
    found.unwrap().into_inner().findings.iter().flat_map(|it| &it.copies).any(|copy| copy.pinned)
}

#[tokio::test]
async fn two_nodes_that_leave_at_once_put_every_state_on_the_third() {
    let site = Site::new(&echo().await);
    let mut nodes = site.nodes::<3>(&[]).await;
    push_states(&nodes, 12).await;
    let ended = join_all(nodes[1..].iter_mut().map(|node| node.end(Signal::TERM))).await;
    assert!(ended.iter().all(|status| status.success()));
    pull_states(&nodes[0], 0..12).await;
}

#[tokio::test]
async fn a_lone_node_with_many_states_is_replaced_by_a_new_one() {
    const COUNT: usize = 300;
    let site = Site::new(&echo().await);
    let mut old = site.nodes::<1>(&[]).await;
    push_states(&old, COUNT).await;
    let new = site.node("new", &old, &[]).await;
    old[0].sees(&["a", "new"]).await;
    assert!(old[0].end(Signal::TERM).await.success());
    let listed = states(&new).list().await.unwrap();
    assert!(listed.len() == COUNT && listed.iter().all(|state| state.holders == ["new"]));
    pull_states(&new, (0..COUNT).step_by(30)).await;
}

#[tokio::test]
async fn what_finds_no_place_is_named_and_fails_the_exit_status_and_is_still_on_the_disk() {
    for (heirs_flags, is_killed, own_flags, cause) in [
        (&["--disk=0", "--memory=1KiB"][..], false, &[][..], "no room"),
        (&[], true, &[], "can be reached"),
        (&[], false, &["--drain-timeout=1ns"], "the time ran out"),
    ] {
        let origin = echo().await;
        let site = Site::new(&origin);
        let mut old = site.nodes::<1>(own_flags).await;
        push_states(&old, 40).await;
        pin(&site, &origin, &old[0], 1).await;
        let mut heir = site.node("heir", &old, heirs_flags).await;
        old[0].sees(&["a", "heir"]).await;
        if is_killed {
            heir.end(Signal::KILL).await;
        }
        assert_eq!(old[0].end(Signal::TERM).await.code(), Some(1), "{cause}");
        let log = site.log("a");
        let is_named = |what: &str| {
            log.lines().any(|line| {
                line.contains(&format!("left behind: {what}: ")) && line.contains(cause)
            })
        };
        assert!((0..40).all(|number| is_named(&format!("the state s{number}"))), "{log}");
        assert!(is_named(&format!("the pin of {}/0", origin.url)), "{log}");
        assert!(
            log.lines().last().unwrap().starts_with("error: no node that stays has the state s")
        );
        drop(heir);
        pull_states(&site.node("a", &[], &[]).await, 0..2).await;
    }
}

#[tokio::test]
async fn pins_outlast_their_nodes_though_all_have_copies_or_none_has() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let mut nodes = site.nodes::<3>(&[]).await;
    pin(&site, &origin, &nodes[0], 12).await;
    for (node, number) in nodes.iter().flat_map(|node| (0..12).map(move |it| (node, it))) {
        node.get(Door::Http1, &format!("/{number}"), &[]).await.text().await;
    }
    all_committed(&nodes).await;
    assert_eq!(nodes[0].purge(r#"{"prefix": "/1"}"#).await.0, 200);
    for node in &mut nodes[1..] {
        assert!(node.end(Signal::TERM).await.success());
    }
    assert_eq!(origin.fetches(), 12);
    for number in 0..12 {
        nodes[0].get(Door::Http1, &format!("/{number}"), &[]).await.text().await;
        assert!(is_pinned(&nodes[0], number).await, "{number}");
    }
}

#[tokio::test]
async fn a_pin_that_looks_personal_moves_with_its_copy_or_is_named() {
    for (path, flags, told, moves) in [
        ("/0?key=secret", "", "public, max-age=600", true),
        ("/0?key=secret", "", "no-cache", true),
        ("/0", "-H Authorization:ann", "public, max-age=600", true),
        ("/0", "-H Authorization:ann", "s-maxage=600", true),
        ("/0", "-H Cookie:ann", "no-cache", false),
    ] {
        let reply = move |_| {
            Response::builder().header("cache-control", told).header("etag", "\"1\"").sized("x")
        };
        let origin = Origin::new(reply).await;
        let site = Site::new(&origin);
        let [old] = site.nodes(&[]).await;
        let warm = format!("warm --pin {}{path} {flags}", origin.url);
        assert_eq!(old.command(&site, warm.trim()).await.0, 0, "{warm}; {told}");
        let heir = site.node("heir", slice::from_ref(&old), &[]).await;
        all_see([&old, &heir], &["a", "heir"]).await;
        let (status, _, why) = old.command(&site, "drain").await;
        heir.committed().await;
        let outcome = (status == 0, heir.metric("cloudlet_store_objects").await, origin.fetches());
        assert_eq!(outcome, (moves, moves.into(), 1), "{warm}; {told}: {why}");
        assert_eq!(why.contains(&format!("the pin of {}/0: its copy is one", origin.url)), !moves);
    }
}

#[tokio::test]
async fn a_second_signal_ends_the_handover_and_what_is_left_is_named() {
    let site = Site::new(&echo().await);
    let mut old = site.nodes::<1>(&["--peer-timeout=60s"]).await;
    push_states(&old, 1).await;
    let heir = site.node("heir", &old, &["--disk=0", "--memory=1KiB"]).await;
    old[0].sees(&["a", "heir"]).await;
    heir.signal(Signal::STOP);
    old[0].signal(Signal::TERM);
    eventually("it is stopping", async || old[0].admin("/readyz", &[]).await.status == 503).await;
    assert_eq!(old[0].end(Signal::TERM).await.code(), Some(1));
    let log = site.log("a");
    assert!(log.contains("asked again") && log.contains("left behind: the state s0"), "{log}");
}

#[tokio::test]
async fn states_that_cannot_be_read_do_not_count_as_none() {
    let site = Site::new(&echo().await);
    let mut old = site.nodes::<1>(&[]).await;
    push_states(&old, 1).await;
    old[0].end(Signal::TERM).await;
    let folder = site.dir().join("a/vm");
    fs::rename(&folder, folder.with_extension("aside")).unwrap();
    symlink(&folder, &folder).unwrap();
    let heir = site.node("heir", &[], &[]).await;
    let mut old = site.node("a", slice::from_ref(&heir), &[]).await;
    old.sees(&["a", "heir"]).await;
    let (status, _, why) = old.command(&site, "drain").await;
    assert!(status == 1 && why.contains("any states that this node has"), "{why}");
    assert_eq!(old.end(Signal::TERM).await.code(), Some(1));
}

#[tokio::test]
async fn a_drained_node_may_be_killed_and_takes_nothing_new_meanwhile() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let [old] = site.nodes(&[]).await;
    push_states(slice::from_ref(&old), 4).await;
    pin(&site, &origin, &old, 4).await;
    old.get(Door::Http1, "/cached", &[]).await.text().await;

    let (status, _, why) = old.command(&site, "drain").await;
    assert!(status == 1 && why.contains("left behind: the state s3: "), "{why}");
    assert_eq!(old.admin("/readyz", &[]).await.status, 200, "a drain that fails changes nothing");

    let heir = site.node("heir", slice::from_ref(&old), &[]).await;
    all_see([&old, &heir], &["a", "heir"]).await;
    for (line, readiness) in [("drain", 503), ("drain --undo", 200), ("drain", 503)] {
        assert_eq!(old.command(&site, line).await.0, 0);
        assert_eq!(old.admin("/readyz", &[]).await.status, readiness);
    }
    let mut nodes = [old, heir];
    for (node, number) in nodes.iter().zip(4..) {
        let pushed = push(node, &format!("s{number}"), &state(number)).await.unwrap();
        assert_eq!(pushed.state.holders, ["heir"]);
    }
    pin(&site, &origin, &nodes[0], 12).await;
    assert!(nodes[1].command(&site, "status").await.1.contains("a: drained"));

    nodes[0].end(Signal::KILL).await;
    let heir = &nodes[1];
    pull_states(heir, 0..6).await;
    assert!(join_all((0..12).map(|number| is_pinned(heir, number))).await.iter().all(|&it| it));
    assert_eq!(heir.get(Door::Http1, "/cached", &[]).await.source(), "local");
}

#[tokio::test]
async fn a_state_with_one_copy_is_shown_until_the_site_is_one_node_by_the_operators_word() {
    let site = Site::new(&echo().await);
    let [a, mut b] = site.nodes(&[]).await;
    push_states(slice::from_ref(&a), 2).await;
    let short = async || a.metric("cloudlet_vm_states_short_of_copies").await;
    assert_eq!(short().await, 0);
    b.end(Signal::KILL).await;
    eventually("both are short of a copy", async || short().await == 2).await;
    assert!(
        a.command(&site, "status")
            .await
            .1
            .contains("the state s1 has only one copy in reach, on a")
    );
    let refusal = push(&a, "more", &state(2)).await.unwrap_err().to_string();
    assert!(refusal.contains("cloudlet forget"), "{refusal}");

    assert_eq!(a.command(&site, "forget b").await.0, 0);
    assert_eq!(short().await, 0);
    push(&a, "more", &state(2)).await.unwrap();
}
