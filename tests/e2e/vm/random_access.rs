//! States that are opened, and read at any offset.

use std::{os::unix::fs::FileExt, time::Duration};

use super::*;

#[tokio::test]
async fn any_bytes_of_any_file_are_read_from_a_peer() {
    let site = site().await;
    let [a, b, c] = &site.nodes(&[]).await;
    let memory = [noise(1, MIB), vec![0; 2 * MIB], noise(2, MIB)].concat();
    let files = [memory, noise(3, 3 * MIB + 17), Vec::new()];
    for (name, bytes) in ["memory", "odd", "empty"].iter().zip(&files) {
        fs::write(site.dir().join(name), bytes).unwrap();
    }
    assert_eq!(vm(&site, a, "push one memory odd empty").await.0, 0);
    let holders = states(a).list().await.unwrap().remove(0).holders;
    let other = if holders.contains(&"b".into()) { c } else { b };

    let open = states(other).open("one").fetch(Fetch::WhenRead).await.unwrap();
    let hole = MIB as u64..3 * MIB as u64;
    assert_eq!(open.holes(0), [hole]);
    for (file, bytes) in files.iter().enumerate() {
        for (offset, len) in
            [(5, 1), (MIB - 3, 9), (2 * MIB, PAGE), (7, 9 * MIB), (3 * MIB, 99), (9 * MIB, 1)]
        {
            let wanted = &bytes[offset.min(bytes.len())..(offset + len).min(bytes.len())];
            assert!(
                open.read(file, offset as u64, len).await.unwrap() == wanted,
                "{file} {offset}"
            );
        }
    }
    assert!(open.read(0, u64::MAX, usize::MAX).await.unwrap().is_empty());
    assert_eq!(open.read(3, 0, 1).await.unwrap_err().kind(), StateErrorKind::NotFound);
    assert_eq!(states(a).open("two").await.unwrap_err().kind(), StateErrorKind::NotFound);
}

#[tokio::test]
async fn a_page_costs_a_small_frame_and_the_whole_crosses_the_backhaul_once() {
    let web = Web::new().await;
    let site = site().await;
    let state = noise(1, 12 * MIB);
    web.export("one", &state).await;
    let [a, b] = &site.nodes(&[&web.flag()]).await;
    let open = states(a).open("one").fetch(Fetch::WhenRead).await.unwrap();
    let manifest = web.take_sent();
    read_pages(&open, &[3000, 17, 1500], &state).await;
    assert!(web.replies().len() == 3 && web.replies().iter().all(|body| body.len() < 32 * 1024));
    assert_eq!(status_of_open(&site, b, "one").await, "one a 0%, 0 B of 12.0 MiB");

    let all = async |node| {
        let open = states(node).open("one").fetch(Fetch::Now).await.unwrap();
        let (bytes, arrived) = tokio::join!(open.read(0, 0, state.len()), open.arrived(|_| ()));
        assert!(bytes.unwrap() == state && arrived.is_ok());
    };
    tokio::join!(all(a), all(b));
    let sent = manifest + web.take_sent();
    assert!((state.len()..state.len() * 102 / 100).contains(&sent), "{sent}");
    assert_eq!(status_of_open(&site, b, "one").await, "one a 100%, 12.0 MiB of 12.0 MiB");
    drop(open);
    eventually("it is closed", async || status_of_open(&site, b, "one").await.is_empty()).await;
}

#[tokio::test]
async fn a_read_overtakes_the_background_which_then_makes_the_link_needless() {
    let web = Web::new().await;
    let site = site().await;
    let state = noise(1, 8 * MIB);
    web.export("one", &state).await;
    let [a] = &site.nodes(&[&web.flag(), "--disk=24MiB"]).await;
    web.long_ranges.set_open(false);
    let open = states(a).open("one").await.unwrap();
    eventually("the background is held up", async || web.replies().len() > 8).await;
    // The first is in a download that is held up, and the second in one that waits for its turn.
    read_pages(&open, &[1, 1000, 2000], &state).await;

    web.long_ranges.set_open(true);
    open.arrived(|_| ()).await.unwrap();
    // Neither a push nor a removal takes it away while it is open.
    push(a, "own", &noise(2, 12 * MIB)).await.unwrap();
    states(a).remove("one").await.unwrap();
    web.set_down(true);
    assert!(open.read(0, 0, state.len()).await.unwrap() == state);
}

#[tokio::test]
async fn a_read_waits_for_the_link_and_fails_in_the_end_or_at_damage() {
    let web = Web::new().await;
    let site = site().await;
    let state = noise(1, MIB);
    web.export("one", &state).await;
    let [a] = &site.nodes(&[&web.flag()]).await;
    let open = || states(a).open("one").fetch(Fetch::WhenRead);
    let patient = open().await.unwrap();
    let hasty = open().read_timeout(Duration::from_millis(500)).await.unwrap();
    web.set_down(true);
    let outage = async {
        let error = hasty.read(0, 0, PAGE).await.unwrap_err();
        assert!(error.kind() == StateErrorKind::Unavailable && error.to_string().contains("500ms"));
        web.set_down(false);
    };
    tokio::join!(read_pages(&patient, &[0], &state), outage);

    let pack = &files_in(&web.dir.path().join("web/packs"))[0];
    flip_middle(pack);
    let error = patient.read(0, 0, state.len()).await.unwrap_err();
    assert!(
        error.kind() == StateErrorKind::Damaged && error.to_string().contains("packs/"),
        "{error}"
    );
    read_pages(&patient, &[255], &state).await;

    let _all = states(a).open("one").fetch(Fetch::Now).await.unwrap();
    eventually("the damage is shown", async || {
        status_of_open(&site, a, "one").await.contains("damaged")
    })
    .await;
}

#[tokio::test]
async fn reads_go_on_through_another_node_if_one_dies_freezes_or_stops() {
    for signal in [Signal::KILL, Signal::STOP, Signal::TERM] {
        let site = site().await;
        let nodes: [_; 2] = site.nodes(&["--peer-timeout=2s"]).await;
        let state = noise(1, MIB);
        push(&nodes[0], "one", &state).await.unwrap();
        let open = states_of(&nodes).open("one").await.unwrap();
        let first = open.arrival().node;
        nodes[usize::from(first == "b")].signal(signal);
        read_pages(&open, &[9, 200], &state).await;
        eventually("it is open on the other", async || open.arrival().node != first).await;
        read_pages(&open, &[10], &state).await;
    }
}

#[tokio::test]
async fn a_node_that_refuses_gives_way_to_the_next() {
    let sites = [site().await, site().await];
    let nodes = [sites[0].node("a", &[], &[]).await, sites[1].node("b", &[], &[]).await];
    for (node, name) in nodes.iter().zip(["a", "b"]) {
        push(node, name, &noise(1, PAGE)).await.unwrap();
        assert_eq!(states_of(&nodes).open(name).await.unwrap().arrival().node, name);
    }
}

#[tokio::test]
async fn another_state_of_the_same_name_is_never_read_instead() {
    let sites = [site().await, site().await];
    let mut nodes = [sites[0].node("a", &[], &[]).await, sites[1].node("b", &[], &[]).await];
    for (node, seed) in nodes.iter().zip(1..) {
        push(node, "one", &noise(seed, MIB)).await.unwrap();
    }
    let open =
        states_of(&nodes).open("one").read_timeout(Duration::from_millis(500)).await.unwrap();
    nodes[usize::from(open.arrival().node == "b")].end(Signal::KILL).await;
    let is_refused =
        async || open.read(0, 0, PAGE).await.unwrap_err().to_string().contains("replaced");
    eventually("the other state is refused", is_refused).await;
}

#[tokio::test]
async fn a_state_that_does_not_fit_is_still_read_and_leaves_the_disk_to_others() {
    let web = Web::new().await;
    let site = site().await;
    let state = noise(1, 20 * MIB);
    web.export("large", &state).await;
    let [a] = &site.nodes(&[&web.flag(), "--disk=12MiB"]).await;
    let open = states(a).open("large").fetch(Fetch::Now).await.unwrap();
    assert_eq!(open.arrived(|_| ()).await.unwrap_err().kind(), StateErrorKind::NoRoom);
    assert!(status_of_open(&site, a, "large").await.contains("no room"));
    eventually("a push fits", async || push(a, "own", &noise(2, 8 * MIB)).await.is_ok()).await;
    assert!(open.read(0, 0, state.len()).await.unwrap() == state);
}

#[tokio::test]
async fn a_sparse_file_of_100_gib_is_exported_pushed_pulled_and_read() {
    let web = Web::new().await;
    let site = site().await;
    let [a] = &site.nodes(&[&web.flag()]).await;
    let data = noise(1, MIB);
    let places = [0, (40 << 30) + 512, (100 << 30) - 2 * MIB as u64];
    let path = site.dir().join("disk");
    let disk = fs::File::create(&path).unwrap();
    disk.set_len(100 << 30).unwrap();
    places.iter().for_each(|&at| disk.write_all_at(&data, at).unwrap());
    let export = format!("vm export exported {} --to web", path.display());
    assert_eq!(run(web.dir.path(), &export).await.0, 0);
    states(a).push("pushed").file(&path).await.unwrap();

    for name in ["exported", "pushed"] {
        let out = site.dir().join(name);
        assert_eq!(states(a).pull(name).to_file(&out).await.unwrap().bytes, 100 << 30);
        let open = states(a).open(name).await.unwrap();
        assert_eq!(open.holes(0).len(), 3);
        for at in places {
            let mut pulled = vec![0; MIB];
            fs::File::open(&out).unwrap().read_exact_at(&mut pulled, at).unwrap();
            assert!(pulled == data && open.read(0, at, MIB).await.unwrap() == data);
        }
    }
}
