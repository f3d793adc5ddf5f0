//! The demo: the same traffic with no cache, with separate caches, and with a cooperative site.

use std::{fmt, path::Path, time::Duration};

use cloudlet_core::ByteSize;
use serde::Serialize;
use xxhash_rust::xxh3::xxh3_64;

use crate::{Bandwidth, Bench, Cloud, Door, Error, Link, LocalSite, Pace, Report, Target, Zipf};

const NODES: usize = 3;
const OBJECTS: u64 = 400;
const REQUESTS: usize = 2400;
const RATE: u32 = 400;
const ZIPF_ALPHA: f64 = 0.8;
const ROUND_TRIP: Duration = Duration::from_millis(80);
const BANDWIDTH: Bandwidth = Bandwidth(100e6);

/// The nodes share one machine. If it is busy, they must not take each other for dead.
const PEER_TIMEOUT: &str = "10s";

/// Afterwards, there are more objects than the site has room for.
const DISK: &str = "128MiB";
const LATER_OBJECTS: u64 = 50_000;
const LATER_RATE: u32 = 150;
const LATER_ALPHA: f64 = 1.1;

const WAYS: [&str; 3] = ["straight to the cloud", "separate caches", "cooperative site"];

/// A finished demo, whose cloud and cooperative site run on until it is dropped.
#[derive(Debug)]
#[non_exhaustive]
pub struct Demo {
    /// What was measured.
    pub comparison: Comparison,
    /// The cooperative site, still warm.
    pub site: LocalSite,
    /// The site's origin.
    pub cloud: Cloud,
}

/// The same requests, served in three ways.
#[derive(Debug, Serialize)]
pub struct Comparison {
    link: String,
    direct: Report,
    separate: Report,
    cooperative: Report,
}

impl Demo {
    /// Runs the three ways in turn, with `program` as the `cloudlet` binary.
    pub async fn run(program: &Path) -> Result<Self, Error> {
        let cloud = Cloud::start(None, Link::new(ROUND_TRIP, Some(BANDWIDTH))).await?;
        let flags = [
            format!("--origin={}", cloud.url()),
            format!("--disk={DISK}"),
            format!("--peer-timeout={PEER_TIMEOUT}"),
        ];
        let workload =
            Zipf::new(ZIPF_ALPHA, OBJECTS, REQUESTS)?.workload(NODES, 1).with_sizes(size_of);
        let measure = async |way: &str, targets| {
            let report = Bench::new(workload.clone(), targets, Pace::Open(RATE))
                .label(way)
                .run(&cloud)
                .await?;
            report.failure().map_or(Ok(report), |failure| Err(Error::new(way, failure)))
        };

        let direct = measure(WAYS[0], vec![Target::Http(cloud.url())]).await?;
        let separate = {
            let caches = LocalSite::separate(program, NODES, &flags).await?;
            measure(WAYS[1], caches.targets(Door::Http)).await?
        };
        let site = LocalSite::cooperative(program, NODES, &flags).await?;
        let cooperative = measure(WAYS[2], site.targets(Door::Http)).await?;

        let link = format!("simulated: {ROUND_TRIP:?} round trip, {BANDWIDTH}");
        Ok(Self { comparison: Comparison { link, direct, separate, cooperative }, site, cloud })
    }

    /// Sends the site steady traffic, for as long as this is awaited. A user may stop a node to see
    /// what happens, so requests that fail do not end it.
    pub async fn keep_busy(&self) -> Result<(), Error> {
        let demand = Zipf::new(LATER_ALPHA, LATER_OBJECTS, 60 * LATER_RATE as usize)?;
        for seed in 2.. {
            let workload = demand.workload(NODES, seed).with_sizes(size_of);
            Bench::new(workload, self.site.targets(Door::Http), Pace::Open(LATER_RATE))
                .quiet()
                .run(&self.cloud)
                .await?;
        }
        Ok(())
    }
}

/// From 2 to 64 KiB, with as many objects in each doubling.
fn size_of(key: u64) -> u64 {
    (2048.0 * 32f64.powf((xxh3_64(&key.to_le_bytes()) % 1000) as f64 / 1000.0)) as u64
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{REQUESTS} requests for {OBJECTS} objects (Zipf {ZIPF_ALPHA}) at {NODES} nodes, from empty caches."
        )?;
        writeln!(f, "Nodes, sockets and bodies are real. The slow link is {}.\n", self.link)?;
        writeln!(
            f,
            "{:22}{:>10}{:>10}{:>10}{:>9}{:>11}",
            "", "mean", "p50", "p99", "fetches", "backhaul"
        )?;
        for (way, report) in WAYS.iter().zip([&self.direct, &self.separate, &self.cooperative]) {
            write!(f, "{way:22}")?;
            for time in [report.mean_ms, report.p50_ms, report.p99_ms] {
                write!(f, "{time:>7.1} ms")?;
            }
            let fetches = report.origin_fetches.unwrap_or(0);
            let bytes = report.origin_bytes.unwrap_or(0);
            writeln!(f, "{fetches:>9}{:>11}", ByteSize::new(bytes))?;
        }
        let bytes = |report: &Report| report.origin_bytes.unwrap_or(0) as f64;
        write!(
            f,
            "\nBeside separate caches, cooperating took {:.0}% of the mean time and {:.0}% of the backhaul.",
            100.0 * self.cooperative.mean_ms / self.separate.mean_ms,
            100.0 * bytes(&self.cooperative) / bytes(&self.separate),
        )
    }
}
