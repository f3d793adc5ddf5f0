//! The read path against a scripted origin and peers that are plain function calls.

mod crowds;
mod demand;
mod hedges;
mod offline;
mod one_node;
mod promise;
mod purge;
mod ranges;
mod refresh;
mod site;
mod stale;

use std::{collections::HashMap, ops::Range, sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, future::join_all};
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::{consistency::tests::headers as parse_headers, *};

const MIB: usize = 1 << 20;
const FRESH: &str = "Cache-Control: max-age=60\nETag: \"1\"";

/// Bytes that differ by position and by `seed`.
fn content(seed: u8, len: usize) -> Bytes {
    let period: Vec<u8> = (0..251).map(|i: u8| i.wrapping_add(seed)).collect();
    Bytes::from(period.repeat(len / 251 + 1)).slice(..len)
}

fn request(path: &str, headers: &str) -> Request {
    Request::get(Key::new(path), parse_headers(headers), Rules::default())
}

/// Serves one object under every URL, with validation and ranges.
struct Cloud {
    object: Mutex<(HeaderMap, Bytes)>,
    /// The `Range` of each request, or "" if it had none.
    asked: Mutex<Vec<String>>,
    awaited: Mutex<Vec<Awaited>>,
    /// The next body breaks off at this offset.
    breaks_at: Mutex<Option<usize>>,
    /// What it answers instead of the object.
    fault: Mutex<Option<Result<StatusCode, Error>>>,
    /// The hold point: no byte at or past this offset is sent. `None` holds back the head too.
    gate: watch::Sender<Option<usize>>,
    /// Sends no length, and ignores ranges.
    chunked: Mutex<bool>,
    delay: Mutex<Duration>,
    sent: Arc<Mutex<usize>>,
}

impl Cloud {
    fn serving(headers: &str, body: Bytes) -> Arc<Self> {
        Arc::new(Self {
            object: Mutex::new((parse_headers(headers), body)),
            asked: Mutex::default(),
            awaited: Mutex::default(),
            breaks_at: Mutex::default(),
            fault: Mutex::default(),
            gate: watch::Sender::new(Some(usize::MAX)),
            chunked: Mutex::new(false),
            delay: Mutex::default(),
            sent: Arc::default(),
        })
    }

    fn change(&self, headers: &str, body: Bytes) {
        *self.object.lock() = (parse_headers(headers), body);
    }

    fn hold_at(&self, offset: Option<usize>) {
        self.gate.send_replace(offset);
    }

    fn release(&self) {
        self.hold_at(Some(usize::MAX));
    }

    fn fetches(&self) -> usize {
        self.asked.lock().len()
    }

    /// Each body has a share of the count.
    fn open_bodies(&self) -> usize {
        Arc::strong_count(&self.sent) - 1
    }

    /// Whether a client waits for the last request.
    fn is_awaited(&self) -> bool {
        self.awaited.lock().last().unwrap().get()
    }
}

#[async_trait]
impl Origin for Cloud {
    async fn fetch(&self, request: &Request) -> Result<Reply, Error> {
        let asked = request.headers();
        self.asked.lock().push(asked.get("range").map_or("", |r| r.to_str().unwrap()).into());
        self.awaited.lock().push(request.awaited());
        let (mut headers, body) = self.object.lock().clone();
        let mut gate = self.gate.subscribe();
        let delay = *self.delay.lock();
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        gate.wait_for(Option::is_some).await.unwrap();

        if let Some(fault) = self.fault.lock().clone() {
            return Ok(Reply::from_origin(fault?, HeaderMap::new(), Body::Full(Bytes::new())));
        }
        // No test moves `Last-Modified` forwards.
        let tag_matches = asked.get("if-none-match").map(|tag| headers.get("etag") == Some(tag));
        if tag_matches.unwrap_or(asked.contains_key("if-modified-since")) {
            return Ok(Reply::from_origin(
                StatusCode::NOT_MODIFIED,
                headers,
                Body::Full(Bytes::new()),
            ));
        }
        let mut status = StatusCode::OK;
        let mut span = 0..body.len();
        if let Some(range) =
            asked.get("range").and_then(ByteRange::parse).filter(|_| !*self.chunked.lock())
        {
            let Some(part) = range.within(body.len() as u64) else {
                let status = StatusCode::RANGE_NOT_SATISFIABLE;
                return Ok(Reply::from_origin(status, HeaderMap::new(), Body::Full(Bytes::new())));
            };
            let text = format!("bytes {}-{}/{}", part.start, part.end - 1, body.len());
            headers.insert("content-range", text.parse().unwrap());
            status = StatusCode::PARTIAL_CONTENT;
            span = part.start as usize..part.end as usize;
        }
        if !*self.chunked.lock() {
            headers.insert("content-length", span.len().into());
        }
        let sent = self.sent.clone();
        let breaks_at = self.breaks_at.lock().take();
        span.end = breaks_at.unwrap_or(span.end);
        let stream = async_stream::stream! {
            while !span.is_empty() {
                let limit = gate.wait_for(|limit| *limit > Some(span.start)).await.unwrap().unwrap();
                let end = span.end.min(limit).min(span.start + 100_000);
                *sent.lock() += end - span.start;
                yield Ok(body.slice(std::mem::replace(&mut span.start, end)..end));
            }
            if breaks_at.is_some() {
                yield Err(Error::Origin("broke off".into()));
            }
        };
        Ok(Reply::from_origin(status, headers, Body::Stream(stream.boxed())))
    }
}

type Nodes = Arc<Mutex<HashMap<NodeName, Arc<Cache>>>>;

/// One node's view of the others.
struct View {
    me: NodeName,
    nodes: Nodes,
    members: Mutex<Arc<[Member]>>,
    asked: Mutex<Vec<Ask>>,
    /// Bodies from peers break off after this many chunks.
    breaks_after: Mutex<Option<usize>>,
}

impl View {
    fn reach(&self, peer: &NodeName) -> Result<Arc<Cache>, PeerError> {
        let is_seen = self.reachable().iter().any(|member| member.name == *peer);
        self.nodes.lock().get(peer).filter(|_| is_seen).cloned().ok_or_else(|| {
            let others = self.reachable().iter().filter(|m| m.name != *peer).cloned().collect();
            *self.members.lock() = others;
            PeerError::Silent
        })
    }
}

#[async_trait]
impl Peers for View {
    fn reachable(&self) -> Arc<[Member]> {
        self.members.lock().clone()
    }

    async fn ask(&self, peer: &NodeName, ask: Ask, request: &Request) -> Result<Answer, PeerError> {
        self.asked.lock().push(ask.clone());
        let cache = self.reach(peer)?;
        let answer =
            cache.answer(&self.me, ask, request.clone()).await.map_err(PeerError::Failed)?;
        let breaks_after = self.breaks_after.lock().take_if(|_| matches!(answer, Answer::Reply(_)));
        Ok(match (answer, breaks_after) {
            (Answer::Reply(reply), Some(chunks)) => {
                let failure = futures_util::stream::iter([Err(Error::Peer("died".into()))]);
                let body =
                    Body::Stream(reply.body.into_stream().take(chunks).chain(failure).boxed());
                Answer::Reply(Reply { body, ..reply })
            }
            (answer, _) => answer,
        })
    }

    async fn exchange(&self, peer: &NodeName, call: Bytes) -> Result<Bytes, PeerError> {
        self.reach(peer)?.answer_exchange(&self.me, call).await.map_err(PeerError::Failed)
    }

    async fn call_states(&self, _: &NodeName, _: Bytes) -> Result<Bytes, PeerError> {
        Err(PeerError::Silent)
    }
}

struct Node {
    cache: Arc<Cache>,
    view: Arc<View>,
    dir: tempfile::TempDir,
}

fn site<const N: usize>(cloud: &Arc<Cloud>) -> [Node; N] {
    let nodes = Nodes::default();
    std::array::from_fn(|n| Node::new(&format!("node-{n}"), cloud, &nodes, 64))
}

impl Node {
    fn new(name: &str, cloud: &Arc<Cloud>, nodes: &Nodes, memory: u64) -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self::start(name, cloud.clone(), nodes, dir, |node| node.memory(ByteSize::mib(memory)))
    }

    fn start(
        name: &str,
        origin: Arc<dyn Origin>,
        nodes: &Nodes,
        dir: tempfile::TempDir,
        settings: impl FnOnce(CacheBuilder) -> CacheBuilder,
    ) -> Self {
        let me: NodeName = name.parse().unwrap();
        let view = Arc::new(View {
            me: me.clone(),
            nodes: nodes.clone(),
            members: Mutex::default(),
            asked: Mutex::default(),
            breaks_after: Mutex::default(),
        });
        let builder = Cache::builder(me.clone(), DataDir::open(dir.path()).unwrap());
        let cache = settings(builder).open(origin, view.clone()).unwrap();
        nodes.lock().insert(me, cache.clone());
        Self { cache, view, dir }
    }

    fn alone(cloud: &Arc<Cloud>, memory: u64) -> Self {
        Self::new("alone", cloud, &Nodes::default(), memory)
    }

    /// Has this node see `peers`, of which `home`, if given, is the home of every key.
    fn sees(&self, peers: &[&Node], home: Option<&Node>) {
        let member = |peer: &&Node| {
            let is_home = home.is_some_and(|home| std::ptr::eq(home, *peer));
            Member::new(peer.view.me.clone(), ByteSize::new(if is_home { 1 << 60 } else { 0 }))
        };
        *self.view.members.lock() = peers.iter().map(member).collect();
    }

    /// Starts a node that has a disk, and reads what is on it.
    async fn on_disk(
        name: &str,
        origin: Arc<dyn Origin>,
        nodes: &Nodes,
        dir: tempfile::TempDir,
    ) -> Self {
        let budgets = |node: CacheBuilder| node.memory(ByteSize::mib(8)).disk(ByteSize::mib(16));
        let node = Self::start(name, origin, nodes, dir, budgets);
        node.cache.clone().recover().await;
        node
    }

    /// What a crash now would leave on the disk.
    fn crash(&self) -> tempfile::TempDir {
        self.view.nodes.lock().remove(&self.view.me);
        *self.view.members.lock() = Arc::default();
        let copy = tempfile::tempdir().unwrap();
        for file in std::fs::read_dir(&self.dir).unwrap().map(Result::unwrap) {
            std::fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
        }
        copy
    }

    /// Runs the node's upkeep, until the set is dropped.
    fn run(&self) -> tokio::task::JoinSet<()> {
        std::iter::once(self.cache.clone().run()).collect()
    }

    async fn sync_with(&self, peer: &Node) {
        assert!(self.cache.sync_with(&peer.view.me).await);
    }

    async fn evict(&self, path: &str) {
        self.cache.store.remove_key(Key::new(path).hash()).await;
    }

    async fn open(&self, path: &str, headers: &str) -> Reply {
        self.cache.get(request(path, headers)).await.unwrap()
    }

    async fn get(&self, path: &str, headers: &str) -> (Source, Bytes) {
        let reply = self.open(path, headers).await;
        let got = (reply.source, read(reply).await.unwrap());
        idle().await;
        got
    }
}

async fn read(reply: Reply) -> Result<Bytes, Error> {
    Ok(reply.body.into_stream().try_collect::<Vec<_>>().await?.concat().into())
}

/// Time is paused, so this returns exactly when every other task is waiting.
async fn idle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

/// Runs `requests` until all wait for the cloud's head, then lets it answer.
async fn together<T>(
    cloud: &Cloud,
    requests: impl IntoIterator<Item: Future<Output = T>>,
) -> Vec<T> {
    cloud.hold_at(None);
    let release = async {
        idle().await;
        cloud.release();
    };
    tokio::join!(join_all(requests), release).0
}
