//! `cloudlet discover`

use anyhow::{Result, ensure};
use cloudlet_sdk::CloudletStatus;
use serde_json::json;

use crate::{client::Cloudlets, output::print};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    cloudlets: Cloudlets,

    /// Print the report as one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let found = args.cloudlets.client(|client| client)?.discover().await;
    let millis =
        |cloudlet: &CloudletStatus| cloudlet.round_trip.map(|trip| trip.as_secs_f64() * 1e3);
    if args.json {
        let row = |c: &CloudletStatus| json!({"address": c.address, "round_trip_ms": millis(c), "problem": c.problem});
        print(json!({"cloudlets": found.iter().map(row).collect::<Vec<_>>()}))?;
    }
    for cloudlet in found.iter().filter(|_| !args.json) {
        let trip = || format!("{:.2} ms", millis(cloudlet).unwrap_or_default());
        print(format!(
            "{:<24}{}",
            cloudlet.address,
            cloudlet.problem.clone().unwrap_or_else(trip)
        ))?;
    }
    ensure!(
        found.iter().any(|cloudlet| cloudlet.problem.is_none()),
        "found no cloudlet that can be used"
    );
    Ok(())
}
