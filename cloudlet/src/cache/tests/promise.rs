//! The promise of a purge, under random gets, updates, purges, partitions and restarts.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use proptest::{
    prelude::*,
    test_runner::{RngSeed, TestRunner},
};
use tokio::{task::JoinSet, time::sleep};

use super::*;

const NODES: usize = 3;
const OBJECTS: usize = 4;

#[derive(Clone, Debug)]
enum Step {
    /// Begins a request, which later steps may overtake.
    Get {
        node: usize,
        object: usize,
    },
    Update {
        object: usize,
    },
    /// Updates the objects that it names, and purges them.
    Purge {
        node: usize,
        object: usize,
        scope: Scope,
        soft: bool,
    },
    /// Cuts or mends the way from one node to another.
    Link {
        from: usize,
        to: usize,
        is_up: bool,
    },
    Sync {
        from: usize,
        to: usize,
    },
    Restart {
        node: usize,
        is_clean: bool,
    },
    Origin {
        is_up: bool,
    },
    Wait {
        millis: u64,
    },
}

fn step() -> impl proptest::strategy::Strategy<Value = Step> {
    use proptest::strategy::Strategy as _;
    let scopes = prop::sample::select(&[Scope::Url, Scope::Prefix, Scope::Tag][..]);
    let flag = any::<bool>();
    let waits = prop::sample::select(&[1, 30, 200, 4000, 61_000][..]);
    prop_oneof![
        12 => (0..NODES, 0..OBJECTS).prop_map(|(node, object)| Step::Get { node, object }),
        1 => (0..OBJECTS).prop_map(|object| Step::Update { object }),
        3 => (0..NODES, 0..OBJECTS, scopes, flag)
            .prop_map(|(node, object, scope, soft)| Step::Purge { node, object, scope, soft }),
        3 => (0..NODES, 0..NODES, flag).prop_map(|(from, to, is_up)| Step::Link { from, to, is_up }),
        2 => (0..NODES, 0..NODES).prop_map(|(from, to)| Step::Sync { from, to }),
        1 => (0..NODES, flag).prop_map(|(node, is_clean)| Step::Restart { node, is_clean }),
        1 => prop::bool::weighted(0.7).prop_map(|is_up| Step::Origin { is_up }),
        6 => waits.prop_map(|millis| Step::Wait { millis }),
    ]
}

/// Objects in pairs share a prefix, and those of a parity a tag.
fn names(object: usize) -> [String; 3] {
    [format!("/{}/{object}", object / 2), format!("/{}/", object / 2), format!("t{}", object % 2)]
}

/// Sends an object's version as its body, slowly. What it sends is settled when it is asked.
#[derive(Default)]
struct Versions {
    of: [AtomicU64; OBJECTS],
    is_down: AtomicBool,
}

#[async_trait]
impl Origin for Versions {
    async fn fetch(&self, request: &Request) -> Result<Reply, Error> {
        if self.is_down.load(Relaxed) {
            return Err(Error::Unreachable("down".into()));
        }
        let object = (0..OBJECTS).find(|&object| names(object)[0] == request.key().url()).unwrap();
        let version = self.of[object].load(Relaxed);
        let headers = parse_headers(&format!(
            "Cache-Control: max-age=60, stale-while-revalidate=30\nContent-Length: 8\n\
            ETag: \"{version}\"\nSurrogate-Key: {}",
            names(object)[2]
        ));
        sleep(Duration::from_millis(20)).await;
        let is_held = request.headers().get("if-none-match") == headers.get("etag");
        let body = futures_util::stream::once(async move {
            sleep(Duration::from_millis(20)).await;
            Ok(Bytes::copy_from_slice(&version.to_be_bytes()))
        });
        let status = if is_held { StatusCode::NOT_MODIFIED } else { StatusCode::OK };
        Ok(Reply::from_origin(status, headers, Body::Stream(body.boxed())))
    }
}

/// The oldest version that a node may serve: at all, and unless the origin has failed.
#[derive(Clone, Copy, Default)]
struct Oldest {
    hard: u64,
    soft: u64,
}

struct World {
    origin: Arc<Versions>,
    nodes: Vec<Node>,
    is_up: [[bool; NODES]; NODES],
    oldest: [[Oldest; OBJECTS]; NODES],
    /// Each tells whether its reply could have broken the promise.
    gets: JoinSet<bool>,
}

impl World {
    async fn new() -> Self {
        let origin = Arc::<Versions>::default();
        let all = Nodes::default();
        let mut nodes = Vec::new();
        for node in 0..NODES {
            let dir = tempfile::tempdir().unwrap();
            nodes.push(Node::on_disk(&node.to_string(), origin.clone(), &all, dir).await);
        }
        let is_up = [[true; NODES]; NODES];
        let oldest = Default::default();
        Self { origin, nodes, is_up, oldest, gets: JoinSet::new() }
    }

    async fn take(&mut self, step: Step) {
        for (from, node) in self.nodes.iter().enumerate() {
            let peers = (0..NODES).filter(|&to| to != from && self.is_up[from][to]);
            *node.view.members.lock() =
                peers.map(|to| self.nodes[to].cache.member().clone()).collect();
        }
        match step {
            Step::Get { node, object } => self.get(node, object),
            Step::Update { object } => _ = self.origin.of[object].fetch_add(1, Relaxed),
            Step::Purge { node, object, scope, soft } => {
                self.purge(node, object, scope, soft).await
            }
            Step::Link { from, to, is_up } => self.is_up[from][to] = is_up,
            Step::Sync { from, to } if from != to => {
                if self.nodes[from].cache.sync_with(&self.nodes[to].view.me).await {
                    // Contact has returned, so it is bound by all that its peer is.
                    let theirs = self.oldest[to];
                    for (ours, theirs) in self.oldest[from].iter_mut().zip(theirs) {
                        *ours = Oldest {
                            hard: ours.hard.max(theirs.hard),
                            soft: ours.soft.max(theirs.soft),
                        };
                    }
                    self.nodes[from].cache.purges.save(true).await;
                }
            }
            Step::Sync { .. } => {}
            Step::Restart { node, is_clean } => {
                let old = &self.nodes[node];
                // Otherwise the catalog still lists what has been purged since it was last written.
                if is_clean {
                    old.cache.flush().await;
                }
                let name = node.to_string();
                let all = old.view.nodes.clone();
                self.nodes[node] =
                    Node::on_disk(&name, self.origin.clone(), &all, old.crash()).await;
            }
            Step::Origin { is_up } => self.origin.is_down.store(!is_up, Relaxed),
            Step::Wait { millis } => {
                sleep(Duration::from_millis(millis)).await;
                if millis == 200 {
                    join_all(self.nodes.iter().map(|node| node.cache.store.flush())).await;
                }
            }
        }
    }

    fn get(&mut self, node: usize, object: usize) {
        let cache = self.nodes[node].cache.clone();
        let oldest = self.oldest[node][object];
        self.gets.spawn(async move {
            let Ok(reply) = cache.get(request(&names(object)[0], "")).await else { return false };
            let stands_in =
                matches!(reply.forward, types::Forward::Stale(reason, _) if reason.is_failure());
            let Ok(body) = read(reply).await else { return false };
            let version = u64::from_be_bytes(body[..].try_into().unwrap());
            let oldest = if stands_in { oldest.hard } else { oldest.soft };
            assert!(version >= oldest, "node {node} served {version} of {object}, not {oldest}");
            oldest > 0
        });
    }

    async fn purge(&mut self, node: usize, object: usize, scope: Scope, soft: bool) {
        let text = &names(object)[scope as usize];
        let named = (0..OBJECTS).filter(|&other| names(other)[scope as usize] == *text);
        let versions: Vec<_> =
            named.map(|o| (o, self.origin.of[o].fetch_add(1, Relaxed) + 1)).collect();
        let purge = Purge::new(scope, text).unwrap().soft(soft);
        let Confirmation { confirmed, .. } = self.nodes[node].cache.purge(vec![purge]).await;
        assert_eq!(
            confirmed.len(),
            (0..NODES).filter(|&to| to == node || self.is_up[node][to]).count()
        );
        for name in confirmed {
            for &(object, version) in &versions {
                let oldest = &mut self.oldest[name.parse::<usize>().unwrap()][object];
                *oldest = Oldest { hard: if soft { oldest.hard } else { version }, soft: version };
            }
        }
    }
}

#[test]
fn no_confirmed_node_serves_what_was_purged_before_the_request_began() {
    let cases = std::env::var("PROPTEST_CASES").map_or(40, |cases| cases.parse().unwrap());
    let config = ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    };
    let checked = AtomicU64::new(0);
    let run = |steps: Vec<Step>| {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
            let mut world = World::new().await;
            for step in steps {
                world.take(step).await;
            }
            let replies = world.gets.join_all().await;
            checked.fetch_add(replies.into_iter().map(u64::from).sum(), Relaxed);
        });
        Ok(())
    };
    TestRunner::new(config).run(&prop::collection::vec(step(), 1..240), run).unwrap();
    assert!(checked.into_inner() > 10 * u64::from(cases), "too few replies followed a purge");
}
