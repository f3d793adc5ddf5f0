//! One seed's story: a site takes random requests, purges and faults, and then all is mended.

use std::{
    collections::BTreeSet,
    hash::{DefaultHasher, Hash, Hasher},
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use tokio::time::timeout;

use super::{
    client::{self, Door},
    cloud::{OBJECTS, content},
    judge::{Judge, ORIGIN_TIMEOUT},
    keeping::{Keeping, state},
    power_cut,
    world::{EPOCH, World},
};

const STEPS: usize = 60;
const MAX_NODES: usize = 4;

/// A connection that has lost a packet for good takes up to 20 s to be given up.
const CONVERGE_WITHIN: Duration = Duration::from_secs(30);

/// A fill whose clients have left waits a minute for its head.
const REST_WITHIN: Duration = Duration::from_secs(90);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Plot {
    Full,
    /// Without states, pins, clients that hang up, or torn writes.
    CacheOnly,
}

struct Story {
    /// For what only the full plot has, so that a seed's other steps are the same in both.
    extras: Option<SmallRng>,
    keeping: Keeping,
    world: World,
    judge: Judge,
    rng: SmallRng,
    /// Crashed, or asked to stop.
    down: BTreeSet<String>,
    cut_off: BTreeSet<String>,
}

/// Panics if a promise is broken. Returns a hash of all that has happened.
pub(super) fn tell(seed: u64, plot: Plot) -> u64 {
    let world = World::new(seed);
    let judge = Judge::new(world.cloud.clone());
    let rng = SmallRng::seed_from_u64(seed);
    let mut story = Story {
        extras: (plot == Plot::Full).then(|| SmallRng::seed_from_u64(!seed)),
        keeping: Keeping::default(),
        world,
        judge,
        rng,
        down: BTreeSet::new(),
        cut_off: BTreeSet::new(),
    };
    for _ in 0..story.rng.random_range(2..=3) {
        story.join();
    }
    story.world.pass(Duration::from_millis(500));
    for number in 0..STEPS {
        story.step();
        story.extra_step(number as u64);
        let longest = if story.rng.random_ratio(1, 20) { 5000 } else { 100 };
        story.world.pass(Duration::from_millis(story.rng.random_range(0..longest)));
    }
    story.mend();
    story.check_the_mended_site();
    let mut hash = DefaultHasher::new();
    story.judge.facts.borrow().history.hash(&mut hash);
    hash.finish()
}

/// A client that starts on one of nine kinds of work, and goes away once its `patience` is over.
async fn hang_up(judge: Judge, node: String, kind: usize, patience: Duration) {
    let work = async {
        let door = [Door::Http, Door::Grpc][kind % 2];
        match kind {
            0..6 => _ = client::follow(&node, door, ["/5", "/feed", "/silent/a"][kind / 2]).await,
            6 => _ = client::prefetch(&node, "/feed").await,
            7 => _ = client::push(&node, "interrupted", state(u64::MAX)).await,
            _ => _ = client::pull(&node, "interrupted").await,
        }
    };
    _ = judge.waits_for(timeout(patience, work)).await;
    judge.note_now(format!("a client of kind {kind} has left {node}"));
}

impl Story {
    fn step(&mut self) {
        let names = self.world.names();
        let rng = &mut self.rng;
        let [node, other] = [(); 2].map(|()| names.choose(rng).unwrap().clone());
        let object = rng.random_range(0..OBJECTS.len());
        match rng.random_range(0..100) {
            0..50 => {
                let door = *[Door::Http, Door::Grpc].choose(rng).unwrap();
                let from =
                    if rng.random_ratio(1, 4) { rng.random_range(0..OBJECTS[object].0) } else { 0 };
                self.world.spawn(self.judge.clone().get(node, door, object, from));
            }
            50..68 => {
                self.world.cloud.update(object);
                if rng.random_ratio(7, 8) {
                    self.world.spawn(self.judge.clone().purge(node, object, rng.random()));
                }
            }
            68..82 if node != other => self.disturb_link(&node, &other),
            82..86 if self.cut_off.insert(node.clone()) => {
                self.note(format!("{node} loses the cloud"));
                self.world.sim.hold(&*node, "cloud");
                self.review(&node);
            }
            82..88 => self.reconnect(&node),
            88..97 if self.down.contains(&node) => self.restart(&node),
            88..92 => self.take_down(&node, true),
            92..94 => self.take_down(&node, false),
            97 if names.len() < MAX_NODES => self.join(),
            98..100 => {
                let step = rng.random_range(-3600..=3600);
                EPOCH.set(EPOCH.get().saturating_add_signed(step));
                self.note(format!("the clock steps by {step} s"));
            }
            _ => {}
        }
    }

    fn extra_step(&mut self, number: u64) {
        let names = self.world.names();
        let Some(rng) = &mut self.extras else { return };
        let node = names.choose(rng).unwrap().clone();
        let (keeping, judge) = (self.keeping.clone(), self.judge.clone());
        match rng.random_range(0..100) {
            0..14 => _ = self.world.spawn(keeping.push(judge, node, number)),
            14..22 => _ = self.world.spawn(keeping.pin(judge, node, number)),
            22..34 => {
                let patience = Duration::from_millis(rng.random_range(0..400));
                self.world.spawn(hang_up(judge, node, rng.random_range(0..9), patience));
            }
            34..37 => {
                let count = rng.random_range(2..=names.len());
                for node in names.sample(rng, count).cloned().collect::<Vec<_>>() {
                    if !self.down.contains(&node) {
                        self.take_down(&node, false);
                    }
                }
            }
            37..55 => self.restart(&node),
            _ => {}
        }
    }

    /// Packets that are held arrive late, as TCP would have it. Those in a partition never do.
    fn disturb_link(&mut self, a: &str, b: &str) {
        self.world.sim.release(a, b);
        let sim = &self.world.sim;
        let (what, ()) = match self.rng.random_range(0..7) {
            0 => ("partition", sim.partition(a, b)),
            1 => ("one-way partition", sim.partition_oneway(a, b)),
            2 => ("hold", sim.hold(a, b)),
            3 => (
                "delay",
                sim.set_link_latency(a, b, Duration::from_millis(self.rng.random_range(50..400))),
            ),
            _ => ("repair", self.repair(a, b)),
        };
        self.note(format!("{what} from {a} to {b}"));
    }

    fn repair(&self, a: &str, b: &str) {
        self.world.sim.release(a, b);
        self.world.sim.repair(a, b);
        self.world.sim.set_link_latency(a, b, Duration::from_millis(1));
    }

    fn join(&mut self) {
        let names = self.world.names();
        let name = format!("n{}", names.len());
        let seed = names.choose(&mut self.rng);
        let flags = [
            format!("--origin-timeout={ORIGIN_TIMEOUT:?}"),
            seed.map(|seed| format!("--join={seed}:7072")).unwrap_or_default(),
            format!("--discovery={}", ["digest", "digest", "query"].choose(&mut self.rng).unwrap()),
            format!("--memory=16MiB --disk={}", ["0", "64MiB"].choose(&mut self.rng).unwrap()),
        ];
        let mut flags = flags.join(" ");
        if let Some(rng) = &mut self.extras {
            // A node without a disk holds no states.
            if rng.random_ratio(2, 3) {
                flags = flags.replace("--disk=0", "--disk=64MiB");
            }
            flags += ["", " --serve-offline"].choose(rng).unwrap();
        }
        self.note(format!("{name} starts with {flags}"));
        self.world.add(&name, &flags);
        self.excuse(&name, self.world.sim.elapsed() + Duration::from_millis(100));
    }

    fn take_down(&mut self, node: &str, crashes: bool) {
        self.note(format!("{node} {}", if crashes { "crashes" } else { "leaves" }));
        if crashes {
            self.crash(node)
        } else {
            self.world.stop(node)
        }
        self.down.insert(node.into());
        self.review(node);
    }

    fn crash(&mut self, node: &str) {
        self.world.crash(node);
        if let Some(rng) = &mut self.extras {
            let torn = power_cut::tear(&self.world.folder(node), rng);
            self.note(format!("{torn} files of {node} are torn"));
        }
    }

    fn restart(&mut self, node: &str) {
        if self.down.remove(node) {
            if self.world.sim.is_host_running(node) {
                self.crash(node);
            }
            if self.extras.is_some() && self.world.wipe_if_emptied(node) {
                self.note(format!("{node} gets an empty store"));
            }
            self.note(format!("{node} restarts"));
            self.world.sim.bounce(node);
            self.review(node);
        }
    }

    fn reconnect(&mut self, node: &str) {
        if self.cut_off.remove(node) {
            self.note(format!("{node} has the cloud again"));
            self.world.sim.release(node, "cloud");
            self.review(node);
        }
    }

    /// A request that comes just after a fault may still share a fetch that it has doomed.
    fn review(&self, node: &str) {
        let is_at_fault = self.down.contains(node) || self.cut_off.contains(node);
        let soon = self.world.sim.elapsed() + Duration::from_millis(100);
        self.excuse(node, if is_at_fault { Duration::MAX } else { soon });
    }

    fn excuse(&self, node: &str, until: Duration) {
        self.judge.facts.borrow_mut().excused.insert(node.into(), until);
    }

    fn note(&self, event: String) {
        self.judge.note(self.world.sim.elapsed(), event);
    }

    fn mend(&mut self) {
        let names = self.world.names();
        for (at, node) in names.iter().enumerate() {
            self.reconnect(node);
            self.restart(node);
            names[..at].iter().for_each(|other| self.repair(node, other));
        }
        self.note("all is mended".into());
        self.world.pass(Duration::from_millis(200));
        self.world.wait_until("the members agree", CONVERGE_WITHIN, |world| world.agree(&names));
        self.wait_for_clients();
    }

    fn wait_for_clients(&mut self) {
        self.world.pass(Duration::from_millis(10));
        self.world.wait_until("the clients are done", 2 * CONVERGE_WITHIN, |_| {
            self.judge.facts.borrow().under_way == 0
        });
    }

    fn check_the_mended_site(&mut self) {
        let names = self.world.names();
        // A fault may not have been noticed yet. Once all confirm a purge, all links work.
        let began = self.world.sim.elapsed();
        for node in names.clone() {
            while let node = node.clone()
                && let purge =
                    async move { client::purge(&node, r#"{"tag": "none"}"#.into()).await }
                && self.world.run(purge).unwrap() != names
            {
                assert!(
                    self.world.sim.elapsed() < began + CONVERGE_WITHIN,
                    "a purge still misses a node"
                );
                self.world.pass(Duration::from_millis(500));
            }
        }
        self.note("the site is whole".into());
        self.judge.bind_all(&names);
        for (node, object) in
            names.iter().flat_map(|node| (0..OBJECTS.len()).map(move |object| (node, object)))
        {
            self.world.spawn(self.judge.clone().get(node.clone(), Door::Http, object, 0));
        }
        self.wait_for_clients();
        self.keeping.check(&mut self.world);
        self.world.wait_until("nothing is left running", REST_WITHIN, |world| {
            names.iter().all(|node| world.is_at_rest(node))
        });

        // What one node has, all can serve without the origin.
        let object = 2;
        let first = names[0].clone();
        self.world.cloud.update(object);
        self.world.run(self.judge.clone().purge(first.clone(), object, false));
        self.world.run(self.judge.clone().get(first, Door::Http, object, 0));
        self.world.pass(Duration::from_millis(200));
        self.world.sim.crash("cloud");
        let latest = content(object, self.world.cloud.version(object));
        for node in names {
            let copy =
                self.world.run(async move { client::get(&node, Door::Grpc, object, 0).await });
            assert!(copy.expect("a copy was in reach").1 == latest);
        }
    }
}
