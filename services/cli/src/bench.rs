//! `cloudlet bench`

use std::{fs, net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, value_parser};
use cloudlet_core::ByteSize;
use cloudlet_lab::{
    Bandwidth, Bench, Cloud, Door, Link, LocalSite, Pace, Report, Target, Threshold, UrlTemplate,
    Workload, Zipf,
};

use crate::{
    output::{Usage, print, report},
    simulate::read_trace,
};

const WARMING: Pace = Pace::Closed(64);

#[derive(clap::Args)]
#[command(group = ArgGroup::new("caches").required(true).args(["nodes", "cloudlet", "http"]))]
#[command(group = ArgGroup::new("origin").args(["origin_listen", "url"]))]
pub(crate) struct Args {
    /// Replay a CSV trace or an access log, plain or compressed with gzip or zstd
    #[arg(long, value_name = "FILE", help_heading = "Requests")]
    #[arg(conflicts_with_all = ["zipf", "objects", "requests", "seed"])]
    trace: Option<PathBuf>,

    /// Without a trace: the exponent of the Zipf demand
    #[arg(long, value_name = "ALPHA", default_value_t = 0.8, help_heading = "Requests")]
    zipf: f64,

    /// Without a trace: how many objects there are
    #[arg(long, value_name = "N", default_value_t = 1000, help_heading = "Requests")]
    objects: u64,

    /// Without a trace: how many requests to send
    #[arg(long, value_name = "N", default_value_t = 20_000, help_heading = "Requests")]
    requests: usize,

    /// Without a trace: the seed of the demand
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = "Requests")]
    seed: u64,

    /// The size of every object [default: as in the trace, or 10KiB]
    #[arg(long, help_heading = "Requests")]
    size: Option<ByteSize>,

    /// Open loop: send so many requests a second, and time each from when it was due. A list makes a run for each
    #[arg(long, value_name = "N", value_delimiter = ',', help_heading = "Requests")]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    rate: Vec<u32>,

    /// Closed loop: keep so many requests in flight. A list makes a run for each
    #[arg(
        long,
        value_name = "N",
        value_delimiter = ',',
        default_value = "16",
        conflicts_with = "rate",
        help_heading = "Requests"
    )]
    #[arg(value_parser = value_parser!(u32).range(1..=65_536))]
    concurrency: Vec<u32>,

    /// Send all the requests once before each run, unmeasured
    #[arg(long, help_heading = "Requests")]
    warm: bool,

    /// Start a local site of so many nodes. Flags after `--` go to each `cloudlet serve`
    #[arg(long, value_name = "M", value_parser = value_parser!(u8).range(1..=64), help_heading = "Caches")]
    nodes: Option<u8>,

    /// The door through which the local site is asked
    #[arg(long, default_value = "grpc", value_parser = ["grpc", "http"], help_heading = "Caches")]
    #[arg(conflicts_with_all = ["cloudlet", "http"])]
    door: String,

    /// The gRPC address of a running node. Repeatable
    #[arg(
        long,
        value_name = "ADDR",
        value_delimiter = ',',
        requires = "origin",
        help_heading = "Caches"
    )]
    cloudlet: Vec<String>,

    /// The address of any running HTTP cache. Repeatable
    #[arg(
        long,
        value_name = "ADDR",
        value_delimiter = ',',
        requires = "origin",
        help_heading = "Caches"
    )]
    http: Vec<String>,

    /// Run the benchmark's origin here, where the running caches expect theirs
    #[arg(long, value_name = "ADDR", help_heading = "Origin")]
    origin_listen: Option<SocketAddr>,

    /// The round trip to the benchmark's origin
    #[arg(long, value_name = "TIME", default_value = "50ms", help_heading = "Origin")]
    #[arg(value_parser = humantime::parse_duration)]
    delay: Duration,

    /// The bandwidth of the link to the benchmark's origin, such as 100Mbit [default: no limit]
    #[arg(long, value_name = "RATE", help_heading = "Origin")]
    bandwidth: Option<Bandwidth>,

    /// Run no origin, and ask for URLs such as https://example.com/images/{key}.jpg
    #[arg(long, value_name = "TEMPLATE", conflicts_with_all = ["nodes", "delay", "bandwidth"], help_heading = "Origin")]
    url: Option<UrlTemplate>,

    /// Print one JSON object instead of a table
    #[arg(long, help_heading = "Report")]
    json: bool,

    /// Also write a report with plots, as one file
    #[arg(long, value_name = "FILE", help_heading = "Report")]
    html: Option<PathBuf>,

    /// Fail unless a figure of the JSON report keeps a bound, such as 'p99_ms<5'. Repeatable
    #[arg(long, value_name = "BOUND", help_heading = "Report")]
    require: Vec<Threshold>,

    /// Flags for the nodes of the local site
    #[arg(last = true, value_name = "SERVE FLAGS", conflicts_with_all = ["cloudlet", "http"])]
    serve_flags: Vec<String>,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let folder = args.html.as_ref().and_then(|file| file.parent());
    if let Some(folder) = folder.filter(|folder| !folder.join(".").is_dir()) {
        return Err(Usage::of(format!("--html: there is no folder {}", folder.display())));
    }
    let runs = measure(&args).await?;
    match &runs[..] {
        [run] => report(run, args.json)?,
        _ if args.json => print(serde_json::json!({ "runs": runs }))?,
        _ => print(runs.iter().map(Report::to_string).collect::<Vec<_>>().join("\n\n"))?,
    }
    let breaches = |run| args.require.iter().filter_map(move |bound| bound.breach(run));
    let problems: Vec<_> =
        runs.iter().flat_map(|run| run.failure().into_iter().chain(breaches(run))).collect();
    if let Some(file) = &args.html {
        let page = Report::html(&runs, &subject(&args), &problems)?;
        fs::write(file, page).with_context(|| format!("cannot write {}", file.display()))?;
    }
    ensure!(problems.is_empty(), "{}", problems.join("; "));
    Ok(())
}

/// Each run has a local site of its own, but running caches keep what earlier runs have left.
async fn measure(args: &Args) -> Result<Vec<Report>> {
    let workload = workload(args)?;
    let paces: Vec<_> = match &args.rate[..] {
        [] => args.concurrency.iter().copied().map(Pace::Closed).collect(),
        rates => rates.iter().copied().map(Pace::Open).collect(),
    };
    let origin = match &args.url {
        Some(urls) => Origin::Foreign(urls.clone()),
        None => {
            let link = Link::new(args.delay, args.bandwidth);
            Origin::Own(Cloud::start(args.origin_listen, link).await?)
        }
    };
    let mut runs = Vec::new();
    for pace in paces {
        let (targets, _site) = caches(args, &origin).await?;
        let bench = |pace| Bench::new(workload.clone(), targets.clone(), pace);
        if args.warm {
            origin.ask(bench(WARMING)).await?;
        }
        runs.push(origin.ask(bench(pace)).await?);
    }
    Ok(runs)
}

enum Origin {
    Own(Cloud),
    Foreign(UrlTemplate),
}

impl Origin {
    async fn ask(&self, bench: Bench) -> Result<Report> {
        Ok(match self {
            Self::Own(cloud) => bench.run(cloud).await?,
            Self::Foreign(urls) => bench.run_at(urls.clone()).await?,
        })
    }
}

async fn caches(args: &Args, origin: &Origin) -> Result<(Vec<Target>, Option<LocalSite>)> {
    let (Some(nodes), Origin::Own(cloud)) = (args.nodes, origin) else {
        let grpc = args.cloudlet.iter().cloned().map(Target::Grpc);
        return Ok((grpc.chain(args.http.iter().cloned().map(Target::Http)).collect(), None));
    };
    let flags = [&args.serve_flags[..], &[format!("--origin={}", cloud.url())]].concat();
    let site = LocalSite::cooperative(&std::env::current_exe()?, nodes.into(), &flags).await?;
    let door = if args.door == "http" { Door::Http } else { Door::Grpc };
    Ok((site.targets(door), Some(site)))
}

/// What was sent to whom, in a sentence.
fn subject(args: &Args) -> String {
    let demand = match args.trace.as_ref().and_then(|path| path.file_name()) {
        Some(trace) => trace.display().to_string(),
        None => format!("Zipf demand (α = {}) for {} objects", args.zipf, args.objects),
    };
    let caches = match args.nodes {
        Some(nodes) => format!("a local site of {nodes} over {}", args.door),
        None => [&args.cloudlet[..], &args.http].concat().join(", "),
    };
    match args.url {
        Some(_) => format!("{demand} through {caches}"),
        None => format!("{demand} through {caches}, with the origin {:?} away", args.delay),
    }
}

fn workload(args: &Args) -> Result<Workload> {
    let workload = match &args.trace {
        Some(path) => read_trace(path)?,
        None => {
            let demand = Zipf::new(args.zipf, args.objects, args.requests).map_err(Usage::of)?;
            demand.workload(1, args.seed).with_size(ByteSize::new(10 * 1024))
        }
    };
    Ok(args.size.into_iter().fold(workload, Workload::with_size))
}
