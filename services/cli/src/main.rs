//! The `cloudlet` command.

mod bench;
mod client;
mod demo;
mod discover;
mod get;
mod inspect;
mod ledger;
mod link;
mod members;
mod output;
mod purge;
mod serve;
mod signals;
mod simulate;
mod site;
mod vm;
mod warm;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};
use cloudlet_daemon::{Config, Settings, generate_secret};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::Builder;

use self::output::{Usage, print};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A cooperative cache for the edge: the nodes of a site act as one cache, so that an object
/// crosses the slow link to the cloud once.
#[derive(Parser)]
#[command(name = "cloudlet", version)]
enum Command {
    /// Run a node
    Serve(serve::Args),
    /// Compare no cache, separate caches and a cooperative site, on this machine
    Demo(demo::Args),
    /// Show a site's members, traffic and hot objects
    Status(inspect::StatusArgs),
    /// Say where a URL is stored and for how long, or why it is not
    Explain(inspect::ExplainArgs),
    /// Fetch a URL through the SDK, with its fallback to the cloud
    Get(get::Args),
    /// List the cloudlets that the SDK finds from here, with their round trips
    Discover(discover::Args),
    /// Load-test a site or any HTTP cache, and check every body
    Bench(bench::Args),
    /// Fetch objects into a site before they are asked for, and perhaps pin them
    Warm(warm::Args),
    /// Stop a site serving its copies of a URL, a prefix or a tag
    Purge(purge::Args),
    /// Empty a node of the pushed states, pins and objects that only it has
    Drain(members::DrainArgs),
    /// Strike a member that is gone for good off its site
    Forget(members::ForgetArgs),
    /// Show what a site has paid, saved and earned; export and settle its receipts
    Ledger(ledger::Args),
    /// Export, push, pull, mount, list and remove VM states
    #[command(subcommand)]
    Vm(vm::Command),
    /// Work out what a site would cost on a trace, an access log or Zipf demand
    Simulate(simulate::Args),
    /// Print a new cluster key or admin token
    Keygen,
    /// Check what `serve` would be started with, without starting it
    CheckConfig(Settings),
    /// Print the completions for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

fn main() -> ExitCode {
    let command = Command::try_parse().map_err(output::explain_usage);
    output::conclude(command.and_then(run))
}

fn run(command: Command) -> Result<()> {
    // A soft limit of 1,024 open files is usual, and too low for a server or a load generator.
    let files = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });

    match command {
        Command::Serve(args) => serve::run(args),
        Command::Demo(args) => block_on(None, demo::run(args)),
        Command::Status(args) => block_on(Some(1), signals::interruptible(inspect::status(args))),
        Command::Explain(args) => block_on(Some(1), signals::interruptible(inspect::explain(args))),
        Command::Get(args) => block_on(Some(1), signals::interruptible(get::run(args))),
        Command::Discover(args) => block_on(Some(1), signals::interruptible(discover::run(args))),
        Command::Bench(args) => block_on(None, signals::interruptible(bench::run(args))),
        Command::Warm(args) => block_on(Some(1), signals::interruptible(warm::run(args))),
        Command::Purge(args) => block_on(Some(1), signals::interruptible(purge::run(args))),
        Command::Drain(args) => block_on(Some(1), signals::interruptible(members::drain(args))),
        Command::Forget(args) => block_on(Some(1), signals::interruptible(members::forget(args))),
        Command::Ledger(args) => block_on(Some(1), signals::interruptible(ledger::run(args))),
        Command::Vm(command) => vm::run(command),
        Command::Simulate(args) => simulate::run(args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "cloudlet", &mut script);
            print(String::from_utf8_lossy(&script).trim_end())
        }
        Command::Keygen => print(generate_secret()),
        Command::CheckConfig(settings) => {
            for warning in Config::new(settings).map_err(Usage::of)?.warnings() {
                eprintln!("warning: {warning}");
            }
            print("the configuration is valid")
        }
    }
}

/// Runs `work` on so many threads, or else on one for each core.
fn block_on(threads: Option<usize>, work: impl Future<Output = Result<()>>) -> Result<()> {
    let mut builder = if threads == Some(1) {
        Builder::new_current_thread()
    } else {
        Builder::new_multi_thread()
    };
    if let Some(threads) = threads {
        builder.worker_threads(threads);
    }
    let runtime = builder.enable_all().max_blocking_threads(16).build()?;
    let result = runtime.block_on(work);
    // A blocked read of standard input, or a slow name server, must not keep the process alive.
    runtime.shutdown_background();
    result
}
