//! `cloudlet drain` and `cloudlet forget`

use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use cloudlet_core::{NodeName, settings::Period};
use cloudlet_proto::v1::{DrainRequest, DrainResponse, ForgetRequest, UndrainRequest};
use serde_json::json;
use tokio::time::{Instant, timeout};
use tonic::{Code, Status};

use crate::{
    output::{note, print},
    site::{Connection, Site, refusal},
};

/// Progress is told no more often, since it may go to a log.
const PROGRESS_EVERY: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(mut_arg("cloudlet", |flag| flag.help("The gRPC address of the node to drain")))]
pub(crate) struct DrainArgs {
    #[command(flatten)]
    site: Connection,

    /// Give up after this long, and leave the node as it was [default: never]
    #[arg(long, value_name = "TIME")]
    timeout: Option<Period>,

    /// Make a drained node a full member again
    #[arg(long, conflicts_with_all = ["timeout", "json"])]
    undo: bool,

    /// Print one JSON object instead of a line
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(crate) struct ForgetArgs {
    /// The member that `cloudlet status` shows as missing
    name: NodeName,

    #[command(flatten)]
    site: Connection,
}

pub(crate) async fn drain(args: DrainArgs) -> Result<()> {
    let site = args.site.open().await?;
    if args.undo {
        site.members().undrain(site.call(UndrainRequest {})).await.map_err(failure)?;
        return print("the node is a full member again");
    }
    let mut last = DrainResponse::default();
    let limit = args.timeout.map_or(Duration::MAX, |Period(time)| time);
    match timeout(limit, follow(&site, &mut last)).await {
        Ok(followed) => followed?,
        Err(_) => bail!("the time ran out with {}, so the node is not drained", describe(&last)),
    }
    let DrainResponse { objects_moved, left_behind, .. } = last;
    let is_drained = left_behind.is_empty();
    left_behind.iter().for_each(|line| note(format_args!("left behind: {line}")));
    if args.json {
        print(
            json!({"drained": is_drained, "objects_moved": objects_moved, "left_behind": left_behind}),
        )?;
    } else if is_drained {
        print(format_args!(
            "drained: other nodes have its pushed states and pins, and took {objects_moved} cached objects. It can be stopped now"
        ))?;
    }
    ensure!(
        is_drained,
        "{} states and pins are only on this node, so it is not drained",
        left_behind.len()
    );
    Ok(())
}

/// Reports a drain's progress up to its end, and keeps the `last` word of it.
async fn follow(site: &Site, last: &mut DrainResponse) -> Result<()> {
    let mut progress =
        site.members().drain(site.call(DrainRequest {})).await.map_err(failure)?.into_inner();
    let (mut told, mut told_at) = (String::new(), Instant::now());
    while !last.done {
        let next = progress.message().await.map_err(failure)?;
        *last = next.ok_or_else(|| anyhow!("the node has stopped before it was drained"))?;
        let news = describe(last);
        if told_at.elapsed() >= PROGRESS_EVERY && !last.done && news != told {
            note(&news);
            (told, told_at) = (news, Instant::now());
        }
    }
    Ok(())
}

fn describe(DrainResponse { states_left, pins_left, objects_moved, .. }: &DrainResponse) -> String {
    format!("{states_left} states and {pins_left} pins to go, {objects_moved} objects moved")
}

pub(crate) async fn forget(ForgetArgs { name, site }: ForgetArgs) -> Result<()> {
    let site = site.open().await?;
    let call = site.call(ForgetRequest { name: name.to_string() });
    site.members().forget(call).await.map_err(failure)?;
    print(format_args!("{name} is no longer a member"))
}

fn failure(status: Status) -> anyhow::Error {
    match status.code() {
        Code::Unimplemented => anyhow!("the node's version does not have this command"),
        _ => refusal(&status, status.message()),
    }
}
