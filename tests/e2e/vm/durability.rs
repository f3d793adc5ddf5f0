//! Pushed states are users' data.

use std::sync::Mutex;

use cloudlet_sdk::states::StateErrorKind;
use tokio::sync::oneshot;

use super::*;

async fn holders(node: &Node) -> Vec<String> {
    states(node).list().await.unwrap().remove(0).holders
}

#[tokio::test]
async fn kill_9_during_a_push_loses_no_acknowledged_state_and_shows_no_half_one() {
    let site = site().await;
    let mut nodes = Vec::from(site.nodes::<2>(&[]).await);
    let contents = |round: usize| noise(round as u64, 6 * MIB);
    let mut acknowledged = Vec::new();
    // Each node in turn, and then both, as soon as a file of this kind appears, or the push returns.
    let points = ["packs/.pack", "packs/.kept", "states/.manifest", "states/.state", "never/"];
    for (round, (point, victims)) in
        points.iter().flat_map(|p| [0..1, 1..2, 0..2].map(|v| (p, v))).enumerate()
    {
        let (folder, kind) = point.split_once('/').unwrap();
        let folder = site.dir().join(["a", "b"][victims.start]).join("vm").join(folder);
        let before = files_in(&folder);
        let name = format!("s{round:02}");
        let pushing = states(&nodes[0]).push(&name).reader("f", Cursor::new(contents(round)));
        let pushing = tokio::spawn(pushing.into_future());
        let is_new =
            |path: &PathBuf| path.to_string_lossy().ends_with(kind) && !before.contains(path);
        while !pushing.is_finished() && !files_in(&folder).iter().any(is_new) {
            tokio::task::yield_now().await;
        }
        nodes[victims.clone()].iter().for_each(|node| node.signal(Signal::KILL));
        acknowledged.extend(pushing.await.unwrap().map(|_| name));
        for mut node in nodes.drain(victims.clone()) {
            node.process.wait().await.unwrap();
        }
        for victim in victims {
            let node = site.node(["a", "b"][victim], &nodes, &[]).await;
            nodes.insert(victim, node);
        }
        all_see(&nodes, &["a", "b"]).await;
    }
    let visible = names(&nodes[0]).await;
    assert!((3..15).contains(&acknowledged.len()), "{acknowledged:?}");
    assert!(acknowledged.iter().all(|name| visible.contains(name)), "{acknowledged:?} {visible:?}");
    for name in &visible {
        pull(&nodes[0], name, &contents(name[1..].parse().unwrap())).await.unwrap();
    }
    // What was acknowledged is on the second node too.
    nodes[0].end(Signal::KILL).await;
    for name in &acknowledged {
        pull(&nodes[1], name, &contents(name[1..].parse().unwrap())).await.unwrap();
    }
}

#[tokio::test]
async fn a_lost_copy_is_made_again() {
    let site = site().await;
    let mut nodes = site.nodes::<2>(&[]).await;
    let state = noise(1, 3 * MIB);
    push(&nodes[0], "one", &state).await.unwrap();
    let c = site.node("c", &nodes, &[]).await;
    nodes[1].sees(&["a", "b", "c"]).await;
    nodes[0].end(Signal::KILL).await;
    eventually("c has a copy", async || holders(&nodes[1]).await == ["b", "c"]).await;
    nodes[1].end(Signal::KILL).await;
    assert_eq!(pull(&c, "one", &state).await.unwrap().local_bytes, state.len() as u64);
}

#[tokio::test]
async fn a_damaged_copy_is_mended_from_the_other_and_with_both_damaged_a_pull_says_so() {
    let site = site().await;
    let [a, b] = &site.nodes(&[]).await;
    let state = noise(1, MIB);
    push(a, "one", &state).await.unwrap();
    flip_middle(&packs(&site, "a")[0]);
    assert!(pull(a, "one", &state).await.unwrap().peer_bytes > 0);
    eventually("a has a whole copy", async || holders(a).await == ["a", "b"]).await;
    assert_eq!(pull(a, "one", &state).await.unwrap().peer_bytes, 0);

    for pack in [packs(&site, "a"), packs(&site, "b")].concat() {
        _ = fs::File::options().write(true).open(pack).map(|file| file.set_len(1000));
    }
    let error = pull(b, "one", &state).await.unwrap_err();
    assert!(error.to_string().contains("chunks of one are damaged"), "{error}");
}

#[tokio::test]
async fn a_full_node_refuses_a_push_and_no_traffic_evicts_a_state() {
    let (origin, _) = versioned(WithBody::sized).await;
    let site = Site::new(&origin);
    let [a] = &site.nodes(&["--disk=16MiB", "--memory=1MiB"]).await;
    let state = noise(1, 10 * MIB);
    let traffic = async || {
        for n in (0..24).flat_map(|n| [n; 3]) {
            a.get(Door::Http1, &format!("/{MIB}/{n}"), &[]).await.bytes().await.unwrap();
        }
    };
    traffic().await;
    push(a, "one", &state).await.unwrap();
    let error = push(a, "two", &noise(2, 10 * MIB)).await.unwrap_err();
    assert!(
        error.kind() == StateErrorKind::NoRoom && error.to_string().contains("no room"),
        "{error}"
    );
    traffic().await;
    assert_eq!(names(a).await, ["one"]);
    pull(a, "one", &state).await.unwrap();
}

#[tokio::test]
async fn removing_a_parent_frees_its_own_pages_and_spares_a_child_that_is_still_on_its_way() {
    let site = site().await;
    let [a, b] = &site.nodes(&[]).await;
    let shared = noise(1, 8 * MIB);
    let own = noise(2, 16 * MIB);
    push(a, "parent", &[own, shared.clone()].concat()).await.unwrap();

    // The child stops on its way, once it has sent more than any buffer holds.
    let child = [shared, noise(3, 8 * MIB)].concat();
    let (is_held, held) = oneshot::channel();
    let (go_on, may_go_on) = std::sync::mpsc::channel::<()>();
    let hold = Mutex::new(Some((is_held, may_go_on)));
    let pushing = states(a).push("child").parent("parent").cutting(Cutting::Pages);
    let pushing = pushing.reader("f", Cursor::new(child.clone())).progress(move |sent, _| {
        if let Some((is_held, may_go_on)) = hold.lock().unwrap().take_if(|_| sent > 15 * MIB as u64)
        {
            _ = (is_held.send(()), may_go_on.recv());
        }
    });
    let pushing = tokio::spawn(pushing.into_future());
    held.await.unwrap();
    states(b).remove("parent").await.unwrap();
    let is_collected = async || pack_bytes(&site, "a") < 19 * MIB && packs(&site, "b").is_empty();
    eventually("the parent's own pages are collected", is_collected).await;
    drop(go_on);
    pushing.await.unwrap().unwrap();
    for node in [a, b] {
        assert_eq!(pull(node, "child", &child).await.unwrap().peer_bytes, 0);
    }
}

#[tokio::test]
async fn a_node_that_was_down_does_not_bring_a_removed_state_back() {
    let site = site().await;
    let [a, mut b] = site.nodes(&[]).await;
    push(&a, "one", &noise(1, MIB)).await.unwrap();
    b.end(Signal::KILL).await;
    assert_eq!(states(&a).remove("one").await.unwrap(), ["b"]);
    let a = [a];
    let b = site.node("b", &a, &[]).await;
    eventually("b deletes its copy", async || packs(&site, "b").is_empty()).await;
    assert!(names(&a[0]).await.is_empty() && names(&b).await.is_empty());
}

#[tokio::test]
async fn a_copy_that_nobody_reads_is_mended_too() {
    let site = site().await;
    let [a, mut b] = site.nodes(&[]).await;
    let state = noise(1, MIB);
    push(&a, "one", &state).await.unwrap();
    packs(&site, "a").iter().for_each(|pack| fs::remove_file(pack).unwrap());
    let is_mended = async || pack_bytes(&site, "a") > MIB && holders(&a).await == ["a", "b"];
    eventually("a has fetched what it lost", is_mended).await;
    b.end(Signal::KILL).await;
    pull(&a, "one", &state).await.unwrap();
}

#[tokio::test]
async fn the_same_contents_cut_otherwise_are_not_kept_twice() {
    let site = site().await;
    let [a] = &site.nodes(&[]).await;
    let state = noise(1, MIB);
    push(a, "one", &state).await.unwrap();
    states(a).push("one").reader("other", Cursor::new(state)).await.unwrap();
    eventually("the second is collected", async || packs(&site, "a").len() == 1).await;
}

#[tokio::test]
async fn a_start_that_cannot_read_a_record_at_first_deletes_nothing() {
    let site = site().await;
    let [mut a] = site.nodes(&[]).await;
    let state = noise(1, MIB);
    push(&a, "one", &state).await.unwrap();
    push(&a, "two", &noise(2, MIB)).await.unwrap();
    a.end(Signal::KILL).await;
    let unreadable = site.dir().join("a/vm/states/0.state");
    fs::create_dir(&unreadable).unwrap();
    let [a] = &site.nodes(&[]).await;
    states(a).list().await.unwrap_err();
    fs::remove_dir(unreadable).unwrap();
    states(a).remove("two").await.unwrap();
    eventually("a collection has run", async || packs(&site, "a").len() < 2).await;
    pull(a, "one", &state).await.unwrap();
}
