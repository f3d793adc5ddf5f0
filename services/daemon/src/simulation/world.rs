//! A simulated network with a cloud, a client, and nodes that run the daemon's own code.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet},
    fs,
    rc::Rc,
    sync::{Arc, Weak},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use cloudlet_core::PinId;
use futures_util::{FutureExt, future::LocalBoxFuture};
use tempfile::TempDir;
use tokio::sync::{Notify, mpsc};
use turmoil::Sim;

use super::cloud::Cloud;
use crate::{Config, Node, node::Parts};

/// Longer than any timeout of a node's.
pub(super) const LONG: Duration = Duration::from_secs(1000);

thread_local! {
    /// What the wall clock said when the simulation began, in seconds. Changing it steps the clock.
    pub(super) static EPOCH: Cell<u64> = const { Cell::new(1_800_000_000) };
    /// By how many seconds the cloud's clock is behind that.
    pub(super) static CLOUD_LAG: Cell<i64> = const { Cell::new(0) };
}

fn wall_clock() -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(EPOCH.get()) + turmoil::sim_elapsed().unwrap_or_default()
}

pub(super) fn cloud_clock() -> SystemTime {
    let lag = CLOUD_LAG.get();
    let by = Duration::from_secs(lag.unsigned_abs());
    if lag > 0 { wall_clock() - by } else { wall_clock() + by }
}

pub(crate) struct World {
    pub(super) sim: Sim<'static>,
    pub(super) cloud: Cloud,
    nodes: BTreeMap<String, Rc<Host>>,
    jobs: mpsc::UnboundedSender<LocalBoxFuture<'static, ()>>,
    dir: TempDir,
}

/// Something that the client has started on, with its result once it is done.
pub(super) struct Job<T>(Rc<RefCell<Option<T>>>);

#[derive(Default)]
struct Host {
    parts: RefCell<Weak<Parts>>,
    stop: Notify,
    /// It has left, and has said that other nodes have all its states and pins.
    is_emptied: Cell<bool>,
    /// The pins that it had when it crashed, or left without being emptied.
    forfeited: RefCell<BTreeSet<PinId>>,
}

impl World {
    pub(crate) fn new(seed: u64) -> Self {
        cloudlet_core::machine::simulate(wall_clock);
        let mut sim = turmoil::Builder::new()
            .rng_seed(seed)
            .tick_duration(Duration::from_millis(10))
            .min_message_latency(Duration::ZERO)
            .max_message_latency(Duration::from_millis(20))
            .simulation_duration(Duration::MAX)
            .tcp_capacity(512)
            .build();
        let cloud = Cloud::default();
        let (jobs, mut queue) = mpsc::unbounded_channel();
        let served = cloud.clone();
        sim.host("cloud", move || served.clone().serve());
        sim.client("client", async move {
            while let Some(job) = queue.recv().await {
                tokio::task::spawn_local(job);
            }
            Ok(())
        });
        // Syncing to a real disk would take most of the time.
        let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        fs::write(dir.path().join("key"), "k".repeat(32)).unwrap();
        fs::write(dir.path().join("token"), "token").unwrap();
        Self { sim, cloud, nodes: BTreeMap::new(), jobs, dir }
    }

    /// Starts a node. `flags` have spaces between them.
    pub(crate) fn add(&mut self, name: &str, flags: &str) {
        self.add_as(name, name, flags);
    }

    /// The same on the host `name`, for a node that `is_called` otherwise.
    pub(super) fn add_as(&mut self, name: &str, is_called: &str, flags: &str) {
        let dir = self.dir.path().display();
        let flags = format!(
            "--name={is_called} --data-dir={dir}/{name} --cluster-key-file={dir}/key --admin-token-file={dir}/token \
            --origin=http://cloud --listen=0.0.0.0:7070 --grpc-listen=0.0.0.0:7071 --peer-listen=0.0.0.0:7072 \
            --admin-listen=0.0.0.0:7073 --advertise={}:7072 {flags}",
            self.sim.lookup(name),
        );
        let host = self.nodes.entry(name.into()).or_default().clone();
        self.sim.host(name, move || {
            let host = host.clone();
            let config = Config::from_flags(&Vec::from_iter(flags.split_whitespace()));
            async move {
                let node = Node::start(config?).await?;
                host.parts.replace(Arc::downgrade(&node.parts));
                tokio::select! {
                    biased;
                    () = host.stop.notified() => {}
                    _ = node.refused() => {}
                }
                let parts = node.parts.clone();
                let is_last = parts.drainer.is_alone();
                host.is_emptied.set(node.leave().await.is_ok() && !is_last);
                if !host.is_emptied.get() {
                    host.forfeited.borrow_mut().extend(parts.cache.pins());
                }
                Ok(())
            }
        });
    }

    pub(crate) fn key(&self) -> std::path::PathBuf {
        self.dir.path().join("key")
    }

    pub(super) fn names(&self) -> Vec<String> {
        self.nodes.keys().cloned().collect()
    }

    /// As SIGTERM does.
    pub(super) fn stop(&self, name: &str) {
        self.nodes[name].stop.notify_waiters();
    }

    /// As kill -9 does.
    pub(super) fn crash(&mut self, name: &str) {
        let pins = self.parts(name).map(|parts| parts.cache.pins());
        self.nodes[name].forfeited.borrow_mut().extend(pins.into_iter().flatten());
        self.sim.crash(name);
    }

    pub(super) fn has_forfeited(&self, pin: PinId) -> bool {
        self.nodes.values().any(|host| host.forfeited.borrow().contains(&pin))
    }

    pub(super) fn folder(&self, name: &str) -> std::path::PathBuf {
        self.dir.path().join(name)
    }

    /// Takes a node that has left at its word, and deletes its objects and states. False if it has
    /// not said that it is empty.
    pub(super) fn wipe_if_emptied(&self, name: &str) -> bool {
        let is_emptied = self.nodes[name].is_emptied.take();
        if is_emptied {
            _ = fs::remove_dir_all(self.folder(name).join("vm"));
            _ = ["objects.data", "objects.redb"]
                .map(|it| fs::remove_file(self.folder(name).join(it)));
        }
        is_emptied
    }

    /// Whether the node has no fill, no request to an origin, and no memory in transfers.
    pub(super) fn is_at_rest(&self, name: &str) -> bool {
        self.parts(name).is_some_and(|parts| {
            [parts.cache.stats().uncommitted, parts.gateway.link().requests, parts.memory.used()]
                == [0; 3]
        })
    }

    pub(crate) fn parts(&self, name: &str) -> Option<Arc<Parts>> {
        self.nodes[name].parts.borrow().upgrade()
    }

    /// Whether each of `names` takes all the others, and nobody else, to be alive.
    pub(crate) fn agree(&self, names: &[impl AsRef<str>]) -> bool {
        let sees_all = |node: Arc<Parts>| {
            let members = node.inspector.members();
            members.len() == names.len()
                && members
                    .iter()
                    .all(|m| m.state == "alive" && names.iter().any(|name| name.as_ref() == m.name))
        };
        names.iter().all(|name| self.parts(name.as_ref()).is_some_and(sees_all))
    }

    /// Has the client start on `job`. It goes on whenever time passes.
    pub(super) fn spawn<T: 'static>(&self, job: impl Future<Output = T> + 'static) -> Job<T> {
        let result = Rc::new(RefCell::new(None));
        let done = result.clone();
        self.jobs
            .send(job.map(move |value| drop(done.replace(Some(value)))).boxed_local())
            .unwrap();
        Job(result)
    }

    /// Lets time pass until the client has done `job`, and returns its result.
    pub(super) fn finish<T>(&mut self, Job(result): Job<T>) -> T {
        self.wait_until("the client is done", LONG, |_| result.borrow().is_some());
        result.take().unwrap()
    }

    /// Has the client do `job`, and returns its result.
    pub(crate) fn run<T: 'static>(&mut self, job: impl Future<Output = T> + 'static) -> T {
        let job = self.spawn(job);
        self.finish(job)
    }

    pub(crate) fn pass(&mut self, time: Duration) {
        let end = self.sim.elapsed() + time;
        self.wait_until("time has passed", LONG, |world| world.sim.elapsed() >= end);
    }

    /// Returns how long it took.
    pub(crate) fn wait_until(
        &mut self,
        what: &str,
        limit: Duration,
        mut holds: impl FnMut(&Self) -> bool,
    ) -> Duration {
        let began = self.sim.elapsed();
        while !holds(self) {
            assert!(self.sim.elapsed() - began < limit, "not so within {limit:?}: {what}");
            self.sim.step().unwrap();
        }
        self.sim.elapsed() - began
    }
}
