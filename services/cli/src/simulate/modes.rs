//! `cloudlet simulate`, for objects that change.

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use cloudlet_core::{ByteSize, Share};
use cloudlet_lab::{Bandwidth, ModeStudy, Updates, Zipf};
use humantime::parse_duration;

use super::{Args, draw};
use crate::output::{Usage, report};

const WEEK: Duration = Duration::from_secs(7 * 24 * 60 * 60);

#[derive(clap::Args)]
#[command(next_help_heading = "Consistency modes (instead of Site)")]
pub(super) struct Flags {
    /// Compare the modes on a CSV file of when objects changed, with the columns time and key
    #[arg(long, value_name = "FILE")]
    updates: Option<PathBuf>,

    /// Compare them on random changes. Mean intervals lie between two times, such as 10m,30d
    #[arg(long, value_name = "TIME[,TIME]", value_parser = intervals)]
    update_every: Option<[Duration; 2]>,

    /// The time over which changes and requests are spread [default: the trace's own, or 7d]
    #[arg(long, value_name = "TIME", value_parser = parse_duration, requires = "changes")]
    duration: Option<Duration>,

    /// The lifetime under `fixed` [default: 60s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration, requires = "changes")]
    ttl: Option<Duration>,

    /// The longest lifetime that is ever estimated [default: 1d]
    #[arg(long, value_name = "TIME", value_parser = parse_duration, requires = "changes")]
    max_ttl: Option<Duration>,

    /// The chance of a stale reply that `adaptive` accepts [default: 1%]
    #[arg(long, value_name = "SHARE", requires = "changes")]
    stale_risk: Option<Share>,

    /// The round trip to the origin [default: 50ms]
    #[arg(long, value_name = "TIME", value_parser = parse_duration, requires = "changes")]
    delay: Option<Duration>,

    /// The bandwidth to the origin, such as 10Mbit [default: no limit]
    #[arg(long, value_name = "RATE", requires = "changes")]
    bandwidth: Option<Bandwidth>,

    /// The size of every object [default: 10KiB]
    #[arg(long, value_name = "SIZE", requires = "changes")]
    size: Option<ByteSize>,
}

impl Flags {
    pub(super) fn are_asked_for(&self) -> bool {
        self.updates.is_some() || self.update_every.is_some()
    }
}

fn intervals(text: &str) -> Result<[Duration; 2]> {
    let (first, last) = text.split_once(',').unwrap_or((text, text));
    Ok([parse_duration(first.trim())?, parse_duration(last.trim())?])
}

pub(super) fn run(args: &Args) -> Result<()> {
    let flags = &args.modes;
    let traced = flags.updates.as_deref().map(Updates::from_trace).transpose()?;
    let objects = traced.as_ref().map(Updates::objects).or(args.objects).unwrap_or_default();
    let demand =
        Zipf::new(args.zipf.unwrap_or_default(), objects, args.requests.unwrap_or_default());
    let demand = demand.map_err(Usage::of)?;
    let updates = match (traced, flags.duration) {
        (Some(traced), None) => Ok(traced),
        (Some(traced), Some(span)) => traced.lasting(span),
        (None, span) => {
            let every = flags.update_every.unwrap_or_default();
            Updates::poisson(&demand, every, span.unwrap_or(WEEK), args.seed)
        }
    };

    let mut study = ModeStudy::new(updates.map_err(Usage::of)?, demand);
    study.rules.ttl = flags.ttl.unwrap_or(study.rules.ttl);
    study.rules.max_ttl = flags.max_ttl.unwrap_or(study.rules.max_ttl);
    study.rules.stale_risk = flags.stale_risk.unwrap_or(study.rules.stale_risk);
    study.round_trip = flags.delay.unwrap_or(study.round_trip);
    study.size = flags.size.unwrap_or(study.size);
    study.bandwidth = flags.bandwidth;
    study.warmup = args.warmup;
    study.seed = args.seed;

    let comparison = study.compare(args.svg.is_some()).map_err(Usage::of)?;
    report(&comparison, args.json)?;
    args.svg.as_ref().map_or(Ok(()), |path| draw(path, &comparison.svg()?))
}
