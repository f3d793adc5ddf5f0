//! Pushing and pulling within a site.

use std::{io, os::unix::fs::MetadataExt, sync::mpsc};

use cloudlet_proto::v1::{
    PushBegin, PushFile, PushRequest, push_request::Step, state_service_client::StateServiceClient,
};
use cloudlet_sdk::states::StateErrorKind;
use futures_util::stream;
use serde_json::Value;
use tokio::sync::oneshot;
use tonic::Code;

use super::*;

#[tokio::test]
async fn the_commands_bring_a_state_from_one_node_to_another_with_its_holes() {
    let site = site().await;
    let [a, b, c] = &site.nodes(&[]).await;
    let memory = [noise(1, MIB), vec![0; 32 * MIB], noise(2, 3 * MIB), vec![0; MIB]].concat();
    let notes = "a line of text\n".repeat(9999);
    fs::write(site.dir().join("memory"), &memory).unwrap();
    fs::write(site.dir().join("notes"), &notes).unwrap();
    fs::write(site.dir().join("empty"), "").unwrap();

    let pushed = vm(&site, a, "push one memory notes empty --json").await.1;
    let holders = &serde_json::from_str::<Value>(&pushed).unwrap()["holders"];
    assert_eq!(holders.as_array().unwrap().len(), 2);
    let other = if holders[1] == "b" { c } else { b };
    for source in ["peer_bytes", "local_bytes"] {
        let pulled = vm(&site, other, "pull one --file memory -o out --json").await.1;
        assert_eq!(serde_json::from_str::<Value>(&pulled).unwrap()[source], 4 * MIB, "{pulled}");
        assert!(fs::read(site.dir().join("out")).unwrap() == memory);
    }
    assert!(fs::metadata(site.dir().join("out")).unwrap().blocks() * 512 < 5 * MIB as u64);
    assert!(vm(&site, other, "pull one --file notes -o -").await.1 == notes);
    assert_eq!(vm(&site, other, "pull one -o all/").await.0, 0);
    assert_eq!(files_in(&site.dir().join("all")).len(), 3);
    assert!(vm(&site, other, "ls").await.1.lines().nth(1).unwrap().starts_with("one "));

    for (line, status, words) in [
        ("pull one -o x", 2, "choose one"),
        ("pull two -o x", 1, "two"),
        ("pull ../one -o x", 2, "../one"),
        ("push one notes", 1, "one"),
        ("push two none", 1, "none: No such file"),
        ("push two notes --parent none", 1, "the parent"),
        ("rm two", 1, "two"),
    ] {
        let (got, _, stderr) = vm(&site, other, line).await;
        assert!(got == status && stderr.contains(words), "{line}: {got} {stderr}");
    }
    assert!(!site.dir().join("x").exists());
    assert_eq!(vm(&site, other, "rm one").await.0, 0);
    assert!(names(a).await.is_empty());
}

#[tokio::test]
async fn a_cut_or_corrupt_upload_is_named_and_leaves_nothing() {
    let site = site().await;
    let [a] = &site.nodes(&[]).await;
    let data = noise(1, 3 * MIB);
    let hash = Step::Blake3(blake3::hash(&data).as_bytes().to_vec().into());
    for (size, end, words) in [
        (3 * MIB, vec![], "without `commit`"),
        (3 * MIB, vec![hash.clone()], "without `commit`"),
        (4 * MIB, vec![hash, Step::Commit(true)], "should have"),
        (3 * MIB, vec![Step::Blake3(vec![0; 32].into()), Step::Commit(true)], "hash"),
    ] {
        let begin = PushBegin { name: "one".into(), ..Default::default() };
        let file = PushFile { name: "f".into(), size: Some(size as u64), ..Default::default() };
        let mut steps = vec![Step::Begin(begin), Step::File(file)];
        steps
            .extend(data.chunks(MIB / 4).map(|piece| Step::Data(piece.to_vec().into())).chain(end));
        let steps = stream::iter(steps.into_iter().map(|step| PushRequest { step: Some(step) }));
        let status = StateServiceClient::new(a.channel()).push(steps).await.unwrap_err();
        assert!(status.code() == Code::DataLoss && status.message().contains(words), "{status}");
    }
    assert!(names(a).await.is_empty());
    eventually("the packs are collected", async || packs(&site, "a").is_empty()).await;
}

#[tokio::test]
async fn of_two_pushes_under_one_name_one_wins_everywhere() {
    let site = site().await;
    let [a, b, c] = &site.nodes(&[]).await;
    for round in 0..5 {
        let name = format!("s{round}");
        let [x, y] = [0, 9].map(|n| noise(n + round, PAGE));
        let (winner, error) = match tokio::join!(push(a, &name, &x), push(b, &name, &y)) {
            (Ok(_), Err(error)) => (x, error),
            (Err(error), Ok(_)) => (y, error),
            both => panic!("{both:?}"),
        };
        assert_eq!(error.kind(), StateErrorKind::Exists);
        pull(c, &name, &winner).await.unwrap();
        push(c, &name, &winner).await.unwrap();
    }
    assert_eq!(names(c).await.len(), 5);
}

/// A writer that says when its first bytes have come, and takes them only when it is told to.
struct Held(Option<(oneshot::Sender<()>, mpsc::Receiver<()>)>);

impl io::Write for Held {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Some((begun, go_on)) = self.0.take() {
            _ = (begun.send(()), go_on.recv());
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Pulls a state, with `fault` coming after its first bytes. The SDK checks the file's hash.
async fn pull_through(states: States, name: &str, fault: impl Future) -> Pulled {
    let (begun, has_begun) = oneshot::channel();
    let (go_on, may_go_on) = mpsc::channel();
    let pull = tokio::spawn(states.pull(name).to_writer(Held(Some((begun, may_go_on)))));
    has_begun.await.unwrap();
    fault.await;
    drop(go_on);
    pull.await.unwrap().unwrap()
}

#[tokio::test]
async fn a_pull_goes_on_when_a_holder_freezes_or_dies_or_its_own_node_does() {
    let site = site().await;
    let holders = site.nodes::<2>(&[]).await;
    // Longer than all that can be on its way at once.
    push(&holders[0], "one", &noise(1, 64 * MIB)).await.unwrap();
    let mut c = site.node("c", &holders, &["--disk=0"]).await;
    let d = site.node("d", &holders, &["--disk=0"]).await;
    all_see([&c, &d], &["a", "b", "c", "d"]).await;
    let [a, mut b] = holders;
    let pulled = pull_through(states(&c), "one", async { a.signal(Signal::STOP) }).await;
    assert_eq!(pulled.peer_bytes, 64 * MIB as u64);
    a.signal(Signal::CONT);

    let [first, second] = [&c, &d].map(|node| node.process.addresses().grpc.to_string());
    let both = || Client::builder().cloudlet(&first).cloudlet(&second).build().unwrap().states();
    c.signal(Signal::STOP);
    assert_eq!(both().list().await.unwrap().len(), 1);
    c.signal(Signal::CONT);

    let either = both();
    let both_die = async { (b.end(Signal::KILL).await, c.end(Signal::KILL).await) };
    assert_eq!(pull_through(either, "one", both_die).await.bytes, 64 * MIB as u64);
}
