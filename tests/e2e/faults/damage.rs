//! Files that are damaged, or cannot be written.

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::*;

#[tokio::test]
async fn flipped_bits_or_a_cut_in_any_file_give_no_wrong_byte_and_lose_no_state() {
    let (origin, version) = versioned(|head, body| head.sized(body)).await;
    let site = Site::new(&origin);
    let flags = ["--price=10", "--rebate=1"];
    let state = noise(1, 300_000);
    let [peer, mut node] = site.nodes(&flags).await;
    let get = async |node: &Node, path: &str| {
        node.get(Door::Http1, path, &[]).await.bytes().await.unwrap()
    };
    for path in ["/1000/kept", "/1000/purged", "/1500000/kept"] {
        get(&node, path).await;
    }
    states(&node).push("s").reader("f", Cursor::new(state.clone())).await.unwrap();
    node.committed().await;
    let new = version.next();
    assert_eq!(peer.purge(r#"{"tag": "purged"}"#).await.0, 200);
    eventually("the ledger is written", async || site.dir().join("b/ledger.redb").exists()).await;
    node.end(Signal::KILL).await;
    let folder = site.dir().join("b");
    let sound = site.dir().join("sound");
    let peer = [peer];
    copy_folder(&folder, &sound);

    let flip: fn(&mut Vec<u8>) =
        |bytes| bytes.iter_mut().skip(20).step_by(509).for_each(|byte| *byte ^= 16);
    let cut: fn(&mut Vec<u8>) = |bytes| bytes.truncate(bytes.len() / 2);
    let files = files_below(&folder);
    assert!(files.len() >= 8, "{files:?}");
    for (file, damage) in files.iter().flat_map(|file| [(file, flip), (file, cut)]) {
        fs::remove_dir_all(&folder).unwrap();
        copy_folder(&sound, &folder);
        let mut bytes = fs::read(file).unwrap();
        damage(&mut bytes);
        fs::write(file, bytes).unwrap();

        let mut node = site.node("b", &peer, &flags).await;
        node.sees(&["a", "b"]).await;
        assert!(get(&node, "/1000/purged").await == content(new, 1000), "{file:?}");
        for size in [1000, 1_500_000] {
            // A slice that is lost may turn out to be of an older version than the origin's.
            let path = format!("/{size}/kept");
            let body = match node.get(Door::Http1, &path, &[]).await.bytes().await {
                Ok(body) => body,
                Err(_) => get(&node, &path).await,
            };
            assert!([0, new].iter().any(|&version| body == content(version, size)), "{file:?}");
        }
        eventually(&format!("the state is back, after {file:?}"), async || {
            pull(&node, "s", &state).await.is_ok()
        })
        .await;
        node.end(Signal::KILL).await;
    }
}

#[tokio::test]
async fn a_disk_that_fills_during_a_fill_costs_no_client_a_byte_and_is_used_again() {
    let (origin, _) = versioned(|head, body| head.sized(body)).await;
    let site = Site::new(&origin);
    let [mut node] = site.nodes(&["--memory=1MiB"]).await;
    let limit_files = |node: &Node, current| {
        let id = Pid::from_raw(node.process.id().unwrap() as i32);
        prlimit(id, Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    };
    let get = async |node: &Node, door, size: usize, name: &str| {
        let got = node.get(door, &format!("/{size}/{name}"), &[]).await;
        let source = got.source().to_owned();
        assert!(got.bytes().await.unwrap() == content(0, size));
        source
    };
    limit_files(&node, Some(3 * MIB as u64));
    for door in DOORS {
        get(&node, door, 8 * MIB, &format!("{door:?}")).await;
        get(&node, door, 8 * MIB, &format!("{door:?}")).await;
    }
    assert_eq!(node.metric("cloudlet_store_disk_failing").await, 1);
    let status =
        run(site.dir(), &format!("status --cloudlet {}", node.process.addresses().grpc)).await.1;
    assert!(status.contains("a: the disk refuses writes"), "{status}");

    // RAM is full by now, and must still take what is asked for.
    for name in 0..8 {
        get(&node, Door::Http1, 300_000, &name.to_string()).await;
        assert_eq!(get(&node, Door::Http1, 300_000, &name.to_string()).await, "local");
    }

    limit_files(&node, None);
    get(&node, Door::Http1, 8 * MIB, "later").await;
    node.committed().await;
    eventually("the disk is well", async || node.metric("cloudlet_store_disk_failing").await == 0)
        .await;
    node.end(Signal::KILL).await;
    let [node] = site.nodes(&[]).await;
    let fetches = origin.fetches();
    assert_eq!(
        (&*get(&node, Door::Grpc, 8 * MIB, "later").await, origin.fetches()),
        ("local", fetches)
    );
    get(&node, Door::Grpc, 8 * MIB, "Http1").await;
}

#[tokio::test]
async fn a_node_whose_disk_is_full_serves_states_from_its_peers_and_hears_of_their_removal() {
    let site = Site::new(&echo().await);
    let [a, _b, full] = &site.nodes(&[]).await;
    let pid = Pid::from_raw(full.process.id().unwrap() as i32);
    prlimit(pid, Resource::Fsize, Rlimit { current: Some(0), maximum: None }).unwrap();
    let state = noise(1, 3 * MIB);
    assert_eq!(push(a, "one", &state).await.unwrap().state.holders, ["a", "b"]);
    assert_eq!(pull(full, "one", &state).await.unwrap().peer_bytes, state.len() as u64);
    assert_eq!(states(full).list().await.unwrap().len(), 1);
    states(a).remove("one").await.unwrap();
    assert!(states(full).list().await.unwrap().is_empty());
}
