//! `cloudlet demo`

use anyhow::Result;
use cloudlet_lab::Demo;

use crate::{
    output::{note, report},
    signals::{interruptible, stop_requested},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Keep the cooperative site running afterwards, with traffic for its dashboard, until Ctrl-C
    #[arg(long)]
    stay: bool,

    /// Print one JSON object instead of a table
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    note("Sending the same traffic three ways, which takes about 20 seconds.");
    let demo = interruptible(async { Ok(Demo::run(&std::env::current_exe()?).await?) }).await?;
    let stop = stop_requested()?;
    report(&demo.comparison, args.json)?;
    if args.stay {
        note("");
        note(
            "The site runs until Ctrl-C. Fetch one object through each node, and watch Cloudlet-Source:",
        );
        for node in demo.site.nodes() {
            note(format_args!(
                "  curl -sD - -o /dev/null http://{}/objects/1/50000",
                node.addresses().http
            ));
        }
        if let Some(at) = demo.site.nodes().first().map(|node| node.addresses()) {
            note(format_args!(
                "  cloudlet get {}/objects/2/50000 --cloudlet {} -o /dev/null",
                demo.cloud.url(),
                at.grpc
            ));
            note(format_args!("  cloudlet status --cloudlet {}", at.grpc));
            note(format_args!("Its dashboard is at http://{}/", at.admin));
        }
        tokio::select! {
            () = stop => {}
            Err(error) = demo.keep_busy() => return Err(error.into()),
        }
    }
    Ok(())
}
