//! `cloudlet simulate`

mod modes;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, value_parser};
use cloudlet_core::{ByteSize, Objective, PolicyKind, Share};
use cloudlet_lab::{Axis, Contacts, Design, Simulation, Traffic, Workload, Zipf};

use crate::output::{Usage, note, report};

#[derive(clap::Args)]
#[command(group = ArgGroup::new("traffic").required(true).args(["trace", "zipf"]))]
#[command(group = ArgGroup::new("population").args(["objects", "updates"]))]
#[command(group = ArgGroup::new("plotted").args(["sweep", "updates", "update_every"]))]
#[command(group = ArgGroup::new("changes").args(["updates", "update_every"]).requires("zipf").conflicts_with_all([
    "trace", "spread", "rate_skew", "nodes", "capacity", "rebate_ratio", "policy", "lambda", "objective", "sweep",
    "selfish", "contacts", "parent_capacity",
]))]
pub(crate) struct Args {
    /// A CSV trace, or an nginx or Apache access log. Plain, or compressed with gzip or zstd
    #[arg(long, value_name = "FILE", help_heading = "Requests")]
    #[arg(conflicts_with_all = ["objects", "requests", "spread", "rate_skew"])]
    trace: Option<PathBuf>,

    /// Make up Zipf demand with this exponent, for objects of size 1
    #[arg(long, value_name = "ALPHA", requires_all = ["population", "requests"], help_heading = "Requests")]
    zipf: Option<f64>,

    /// How many objects there are
    #[arg(long, value_name = "N", help_heading = "Requests")]
    objects: Option<u64>,

    /// How many requests to make
    #[arg(long, value_name = "R", help_heading = "Requests")]
    requests: Option<usize>,

    /// The share of the objects that each node ranks in its own way
    #[arg(long, value_name = "SHARE", default_value = "0", help_heading = "Requests")]
    spread: Share,

    /// Node n gets requests in proportion to 1 / n^A
    #[arg(long, value_name = "A", default_value_t = 0.0, help_heading = "Requests")]
    rate_skew: f64,

    /// The share of the requests, at the start, to leave out of the figures
    #[arg(long, value_name = "SHARE", default_value = "0", help_heading = "Requests")]
    warmup: Share,

    /// Decides the made-up requests, and which node is home to which key
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = "Requests")]
    seed: u64,

    /// How many nodes the site has
    #[arg(long, value_name = "M", value_parser = value_parser!(u8).range(1..=64), help_heading = "Site")]
    #[arg(required_unless_present = "changes")]
    nodes: Option<u8>,

    /// The body bytes that a node holds: one size for all, or one for each, with commas between
    #[arg(
        long,
        value_name = "BYTES",
        required_unless_present = "changes",
        value_delimiter = ',',
        help_heading = "Site"
    )]
    #[arg(value_parser = capacity)]
    capacity: Vec<ByteSize>,

    /// The cost of a peer hit, where a local hit costs 0 and an origin fetch 1
    #[arg(long, value_name = "X", required_unless_present = "changes", help_heading = "Site")]
    rebate_ratio: Option<Share>,

    /// benefit (the default), split, lru or lfu; or another cache's design: independent-lru,
    /// hashed-lru, sibling-lru or hashed-with-hot-copies. Several, with commas between, are compared
    #[arg(long, value_name = "P", value_delimiter = ',', help_heading = "Site")]
    policy: Vec<Design>,

    /// For split: the share of a node that holds duplicates [default: found]
    #[arg(long, value_name = "L", help_heading = "Site")]
    lambda: Option<Share>,

    /// What the policy minimises: time, or bytes over the slow link
    #[arg(long, default_value = "time", help_heading = "Site")]
    objective: Objective,

    /// How many of the nodes keep whatever earns them most rebate
    #[arg(long, value_name = "N", help_heading = "Site")]
    selfish: Option<usize>,

    /// The nodes move, and reach each other as this CSV file of start,end,a,b has it
    #[arg(long, value_name = "FILE", help_heading = "Site")]
    contacts: Option<PathBuf>,

    /// How long a link lasts after its contact has ended
    #[arg(
        long,
        value_name = "TIME",
        default_value = "0s",
        requires = "contacts",
        help_heading = "Site"
    )]
    linger: humantime::Duration,

    /// Take the nodes for child sites below a parent of this size, and compare what it may keep
    #[arg(long, value_name = "BYTES", value_parser = capacity, help_heading = "Site")]
    #[arg(conflicts_with_all = ["selfish", "contacts", "policy", "lambda", "compare", "sweep"])]
    parent_capacity: Option<ByteSize>,

    /// Compare every policy and design, or those given, with the bounds
    #[arg(long, help_heading = "Report")]
    compare: bool,

    /// Compare at several values of lambda, capacity, nodes, rebate-ratio or selfish
    #[arg(long, value_name = "PARAMETER", help_heading = "Report")]
    sweep: Option<Axis>,

    /// The values to sweep, with commas between [default: a usual range]
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        requires = "sweep",
        help_heading = "Report"
    )]
    values: Vec<String>,

    /// Draw the sweep, or the comparison of modes, here
    #[arg(long, value_name = "FILE", requires = "plotted", help_heading = "Report")]
    svg: Option<PathBuf>,

    /// Draw the sweep's rebates of a selfish and of a fair node here
    #[arg(long, value_name = "FILE", requires = "sweep", help_heading = "Report")]
    rebates_svg: Option<PathBuf>,

    /// Print one JSON object instead of a table
    #[arg(long, help_heading = "Report")]
    json: bool,

    #[command(flatten)]
    modes: modes::Flags,
}

/// Commas separate the nodes' sizes, so the `000` of `1,000` must not pass for one.
fn capacity(text: &str) -> Result<ByteSize> {
    ensure!(
        !matches!(text.as_bytes(), [b'0', b'0'..=b'9', ..]),
        "write a size without thousands separators"
    );
    Ok(text.parse()?)
}

pub(crate) fn run(args: Args) -> Result<()> {
    if args.modes.are_asked_for() {
        return modes::run(&args);
    }
    let mut simulation = simulation(&args)?;
    if let Some(parent) = args.parent_capacity {
        report(&simulation.tiers(parent).map_err(Usage::of)?, args.json)
    } else if let Some(axis) = args.sweep {
        let sweep = simulation.sweep(axis, &args.values, &args.policy).map_err(Usage::of)?;
        report(&sweep, args.json)?;
        args.rebates_svg
            .iter()
            .try_for_each(|path| draw(path, &sweep.rebates_svg().map_err(Usage::of)?))?;
        args.svg.as_ref().map_or(Ok(()), |path| draw(path, &sweep.svg()?))
    } else if args.compare || args.policy.len() > 1 {
        report(&simulation.compare(&args.policy).map_err(Usage::of)?, args.json)
    } else {
        let implied = args.lambda.map(|_| Design::Cloudlet(PolicyKind::Split));
        simulation.design = args.policy.first().copied().or(implied).unwrap_or(simulation.design);
        report(&simulation.run().map_err(Usage::of)?, args.json)
    }
}

fn draw(path: &Path, svg: &str) -> Result<()> {
    std::fs::write(path, svg).with_context(|| path.display().to_string())
}

fn simulation(args: &Args) -> Result<Simulation> {
    let capacities = match (&args.capacity[..], usize::from(args.nodes.unwrap_or(1))) {
        (&[each], nodes) => vec![each; nodes],
        (all, nodes) if all.len() == nodes => all.to_vec(),
        (all, nodes) => {
            return Err(Usage::of(format!("--capacity: {} sizes for {nodes} nodes", all.len())));
        }
    };
    let has_split =
        args.policy.is_empty() || args.policy.contains(&Design::Cloudlet(PolicyKind::Split));
    if args.lambda.is_some() && !has_split {
        return Err(Usage::of("--lambda: only --policy split has one"));
    }
    let traffic = match &args.trace {
        Some(path) => Traffic::Trace(Arc::new(read_trace(path)?)),
        None => {
            let zipf = Zipf::new(
                args.zipf.unwrap_or_default(),
                args.objects.unwrap_or_default(),
                args.requests.unwrap_or_default(),
            );
            Traffic::Zipf(
                zipf.and_then(|zipf| zipf.uneven(args.spread, args.rate_skew))
                    .map_err(Usage::of)?,
            )
        }
    };
    let mut simulation =
        Simulation::new(traffic, capacities, args.rebate_ratio.unwrap_or_default());
    simulation.objective = args.objective;
    simulation.lambda = args.lambda;
    simulation.warmup = args.warmup;
    simulation.seed = args.seed;
    let contacts = args.contacts.as_ref().map(|path| Contacts::from_trace(path, *args.linger));
    simulation.selfish = args.selfish;
    simulation.contacts = contacts.transpose()?.map(Arc::new);
    Ok(simulation)
}

/// Reads a trace, and says what was left out of it.
pub(crate) fn read_trace(path: &Path) -> Result<Workload> {
    let workload = Workload::from_trace(path)?;
    if let Some(omissions) = workload.omissions() {
        note(format_args!("{}: {omissions}", path.display()));
    }
    Ok(workload)
}
