//! A scripted origin, sites of real nodes, and one client for every door.

mod ca;
mod commands;
mod doors;
mod origin;
mod port;
mod wire_origin;

use std::{fs, path::Path, time::Duration};

use bytes::Bytes;
use cloudlet_lab::NodeProcess;
pub(crate) use rustix::process::Signal;
use rustix::process::{WaitId, WaitIdOptions, waitid};
use tempfile::TempDir;

pub(crate) use self::{
    ca::Ca, commands::*, doors::*, origin::*, port::ReservedPort, wire_origin::*,
};

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_cloudlet");
pub(crate) const MIB: usize = 1 << 20;

/// Bytes that differ by position and by `seed`.
pub(crate) fn content(seed: u8, len: usize) -> Bytes {
    let period: Vec<u8> = (0..251).map(|i: u8| i.wrapping_add(seed)).collect();
    Bytes::from(period.repeat(len / 251 + 1)).slice(..len)
}

/// Waits for something that another process is about to do.
pub(crate) async fn eventually(what: &str, mut happened: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !happened().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.expect(what);
}

pub(crate) struct Node {
    pub(crate) process: NodeProcess,
    origin: String,
}

impl Node {
    pub(crate) fn signal(&self, signal: Signal) {
        let pid = rustix::process::Pid::from_raw(self.process.id().unwrap() as i32).unwrap();
        rustix::process::kill_process(pid, signal).unwrap();
        if signal == Signal::STOP {
            waitid(WaitId::Pid(pid), WaitIdOptions::STOPPED).unwrap();
        }
    }

    pub(crate) async fn end(&mut self, signal: Signal) -> std::process::ExitStatus {
        self.signal(signal);
        self.process.wait().await.unwrap()
    }

    /// What the process has written so far, to sockets and files.
    pub(crate) fn bytes_written(&self) -> usize {
        let io = fs::read_to_string(format!("/proc/{}/io", self.process.id().unwrap())).unwrap();
        io.lines().find_map(|line| line.strip_prefix("wchar: ")).unwrap().parse().unwrap()
    }

    pub(crate) async fn sees(&self, members: &[&str]) {
        let sees = async || self.process.members().await.is_some_and(|seen| seen == members);
        eventually(&format!("the members are {members:?}"), sees).await;
    }

    /// Waits until the node's fills have ended, and what they brought is stored and committed.
    ///
    /// A client has the last byte of a body before that, so the end of a reply proves none of it.
    pub(crate) async fn committed(&self) {
        let is_committed = async || self.metric("cloudlet_store_uncommitted").await == 0;
        eventually("all is committed", is_committed).await;
    }

    /// The value of one line of the node's metrics.
    pub(crate) async fn metric(&self, series: &str) -> u64 {
        let text = self.admin("/metrics", &[]).await.text().await;
        let value = text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {series} in {text}")).parse().unwrap()
    }
}

/// Waits for [`Node::committed`] on each node.
pub(crate) async fn all_committed(nodes: impl IntoIterator<Item = &Node>) {
    for node in nodes {
        node.committed().await;
    }
}

/// Waits until each of `nodes` takes exactly `members` to be alive.
pub(crate) async fn all_see(nodes: impl IntoIterator<Item = &Node>, members: &[&str]) {
    for node in nodes {
        node.sees(members).await;
    }
}

/// A folder with a cluster key, in which nodes are started.
pub(crate) struct Site {
    dir: TempDir,
    origin: String,
}

impl Site {
    pub(crate) fn new(origin: &Origin) -> Self {
        Self::before(&origin.url)
    }

    /// For an origin of any kind, at this URL.
    pub(crate) fn before(origin: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("key"), cloudlet_daemon::generate_secret()).unwrap();
        Self { dir, origin: origin.into() }
    }

    pub(crate) fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Starts a node with only the flags given.
    pub(crate) async fn bare(&self, name: &str, flags: &[&str]) -> Node {
        let process = NodeProcess::start(Path::new(BINARY), self.dir(), name, flags).await.unwrap();
        Node { process, origin: self.origin.clone() }
    }

    /// Starts a node with the site's origin and key, which joins `peers`.
    pub(crate) async fn node(&self, name: &str, peers: &[Node], flags: &[&str]) -> Node {
        let key = self.dir().join("key");
        let mut all = vec![
            format!("--origin={}", self.origin),
            format!("--cluster-key-file={}", key.display()),
        ];
        all.extend(
            peers.iter().map(|peer| format!("--join={}", peer.process.addresses().peer.unwrap())),
        );
        // A machine that is busy with other tests must not make a healthy peer look frozen.
        if !flags.iter().any(|flag| flag.starts_with("--peer-timeout")) {
            all.push("--peer-timeout=10s".into());
        }
        self.bare(
            name,
            &all.iter().map(String::as_str).chain(flags.iter().copied()).collect::<Vec<_>>(),
        )
        .await
    }

    /// Starts nodes named a, b, c and so on, and waits until each sees all.
    pub(crate) async fn nodes<const N: usize>(&self, flags: &[&str]) -> [Node; N] {
        let names = &["a", "b", "c", "d"][..N];
        let mut nodes = Vec::new();
        for name in names {
            nodes.push(self.node(name, &nodes, flags).await);
        }
        all_see(&nodes, names).await;
        nodes.try_into().ok().unwrap()
    }

    pub(crate) fn log(&self, name: &str) -> String {
        fs::read_to_string(self.dir().join(format!("{name}.log"))).unwrap()
    }
}
