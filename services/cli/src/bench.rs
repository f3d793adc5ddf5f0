//! `cloudlet bench`

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Result, anyhow};
use clap::{ArgGroup, value_parser};
use cloudlet_core::ByteSize;
use cloudlet_lab::{
    Bandwidth, Bench, Cloud, Door, Link, LocalSite, Pace, Report, Target, UrlTemplate, Workload,
    Zipf,
};

use crate::{
    output::{Usage, report},
    simulate::read_trace,
};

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

    /// Open loop: send so many requests a second, and time each from when it was due
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..), help_heading = "Requests")]
    rate: Option<u32>,

    /// Closed loop: keep so many requests in flight
    #[arg(
        long,
        value_name = "N",
        default_value_t = 16,
        conflicts_with = "rate",
        help_heading = "Requests"
    )]
    #[arg(value_parser = value_parser!(u32).range(1..=65_536))]
    concurrency: u32,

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
    #[arg(long)]
    json: bool,

    /// Flags for the nodes of the local site
    #[arg(last = true, value_name = "SERVE FLAGS", conflicts_with_all = ["cloudlet", "http"])]
    serve_flags: Vec<String>,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let json = args.json;
    let measured = measure(args).await?;
    report(&measured, json)?;
    measured.failure().map_or(Ok(()), |failure| Err(anyhow!(failure)))
}

async fn measure(mut args: Args) -> Result<Report> {
    let workload = workload(&args)?;
    let pace = args.rate.map_or(Pace::Closed(args.concurrency), Pace::Open);
    let running =
        args.cloudlet.into_iter().map(Target::Grpc).chain(args.http.into_iter().map(Target::Http));
    if let Some(urls) = args.url {
        return Ok(Bench::new(workload, running.collect(), pace).run_at(urls).await?);
    }
    let cloud = Cloud::start(args.origin_listen, Link::new(args.delay, args.bandwidth)).await?;
    let Some(nodes) = args.nodes else {
        return Ok(Bench::new(workload, running.collect(), pace).run(&cloud).await?);
    };
    args.serve_flags.push(format!("--origin={}", cloud.url()));
    let site =
        LocalSite::cooperative(&std::env::current_exe()?, nodes.into(), &args.serve_flags).await?;
    let door = if args.door == "http" { Door::Http } else { Door::Grpc };
    Ok(Bench::new(workload, site.targets(door), pace).run(&cloud).await?)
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
