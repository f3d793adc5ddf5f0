//! Whole sites on turmoil's simulated network and clock, with the daemon's own code.
//!
//! `SEEDS=0..3000` chooses the stories to tell. One that fails is printed, with its seed.

mod chaos;
mod client;
mod cloud;
mod faults;
mod judge;
mod keeping;
mod leaving;
mod limits;
mod members;
mod outages;
mod power_cut;
mod world;

use std::{
    env,
    process::Command,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
};

use self::chaos::Plot;
pub(crate) use self::{
    client::{Door, get},
    world::World,
};

const SEEDS: &str = "0..200";

/// Runs a test in a process of its own, since libraries keep random state in globals. Returns what
/// it has printed.
fn run_alone(test: &str, seed: u64, plot: Plot) -> Result<String, String> {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", test, "--include-ignored", "--nocapture", "--test-threads=1"]);
    // The system's roots take long to read, and the cloud has no certificate.
    command.env("SSL_CERT_FILE", "/dev/null").env("SSL_CERT_DIR", "");
    command.envs((plot == Plot::CacheOnly).then_some(("CACHE_ONLY", "1")));
    let output = command.env("SEED", seed.to_string()).output().unwrap();
    let told = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    if output.status.success() { Ok(told) } else { Err(told) }
}

/// The other half of [`run_alone`]: `seed` decides all that `story` draws.
fn seeded<T: Send + 'static>(story: impl FnOnce(u64) -> T + Send + 'static) -> T {
    let seed = env::var("SEED").unwrap().parse().unwrap();
    // A panic in a node's task would otherwise go unnoticed.
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("{panic}");
        std::process::exit(1);
    }));
    let told = thread::spawn(move || {
        cloudlet_entropy::seed(seed);
        story(seed)
    });
    told.join().unwrap()
}

/// For a test whose figures depend on chance. They are then the same in every run.
fn repeatably(test: fn()) {
    if env::var_os("SEED").is_some() {
        return seeded(move |_| test());
    }
    let told = run_alone(thread::current().name().unwrap(), 1, Plot::Full).unwrap();
    assert!(told.contains("1 passed"), "{told}");
    print!("{told}");
}

fn tell(seed: u64) -> Result<String, String> {
    tell_with(seed, Plot::Full)
}

fn tell_with(seed: u64, plot: Plot) -> Result<String, String> {
    let told = run_alone("simulation::one_story", seed, plot)?;
    told.lines().find_map(|line| line.strip_prefix("hash ")).map(String::from).ok_or(told)
}

#[test]
#[ignore = "run by the other tests, with SEED set"]
fn one_story() {
    let plot = if env::var_os("CACHE_ONLY").is_some() { Plot::CacheOnly } else { Plot::Full };
    println!("hash {:x}", seeded(move |seed| chaos::tell(seed, plot)));
}

#[test]
fn sites_keep_their_promises_under_random_faults() {
    let seeds = env::var("SEEDS").unwrap_or(SEEDS.into());
    let (first, end) = seeds.split_once("..").expect("SEEDS is a range, such as 0..100");
    let next = AtomicU64::new(first.parse().unwrap());
    let end = end.parse().unwrap();
    let work = || {
        let seeds =
            std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|&seed| seed < end);
        seeds.filter_map(|seed| Some((seed, tell(seed).err()?))).take(8).collect::<Vec<_>>()
    };
    let failed: Vec<_> = thread::scope(|scope| {
        let workers = Vec::from_iter(
            (0..thread::available_parallelism().unwrap().get()).map(|_| scope.spawn(work)),
        );
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    if let Some((seed, story)) = failed.first() {
        let all = Vec::from_iter(
            failed.iter().map(|(seed, story)| (seed, story.lines().last().unwrap_or_default())),
        );
        panic!("{story}\nto tell it again: SEEDS={seed}..{}\nall that failed: {all:#?}", seed + 1);
    }
}

#[test]
fn the_seeds_that_found_a_dead_connection_in_use_pass() {
    for seed in [5151, 8054] {
        tell_with(seed, Plot::CacheOnly).unwrap();
    }
}

#[test]
fn the_seed_that_found_a_home_blaming_the_origin_passes() {
    tell_with(6281, Plot::CacheOnly).unwrap();
}

#[test]
fn the_seed_that_found_a_torn_copy_validated_and_sent_passes() {
    tell(2119).unwrap();
}

#[test]
fn a_seed_always_tells_the_same_story() {
    let hashes = |_| [1, 2, 3].map(|seed| tell(seed).unwrap());
    let [first, again] = [(); 2].map(hashes);
    assert!(first == again && first[0] != first[1], "{first:?} and {again:?}");
}
