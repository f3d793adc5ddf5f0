//! `cloudlet purge`

use std::{collections::BTreeSet, fmt};

use anyhow::{Result, ensure};
use clap::ArgGroup;
use cloudlet_proto::v1::{PurgeRequest, purge_request::Target};
use serde::Serialize;

use crate::{
    output::report,
    site::{Connection, refusal},
};

#[derive(clap::Args)]
#[command(group = ArgGroup::new("what").required(true).multiple(true))]
pub(crate) struct Args {
    /// A URL at an origin or at a route's host, or a path
    #[arg(value_name = "URL", group = "what")]
    urls: Vec<String>,

    /// The same, as a flag. Repeatable
    #[arg(long, group = "what")]
    url: Vec<String>,

    /// Everything whose URL starts with this. Repeatable
    #[arg(long, value_name = "URL", group = "what")]
    prefix: Vec<String>,

    /// Everything with this tag in Surrogate-Key or Cache-Tag. Repeatable
    #[arg(long, group = "what")]
    tag: Vec<String>,

    /// Keep the copies, to be validated, or served as stale ones if the origin fails
    #[arg(long)]
    soft: bool,

    #[command(flatten)]
    site: Connection,

    /// Print one JSON object instead of a line
    #[arg(long)]
    json: bool,
}

/// A node counts as confirmed only if it has confirmed every purge.
#[derive(Default, Serialize)]
struct Summary {
    confirmed: BTreeSet<String>,
    unreachable: BTreeSet<String>,
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |names: &BTreeSet<String>| Vec::from_iter(names.iter().cloned()).join(", ");
        write!(f, "confirmed: {}", list(&self.confirmed))?;
        if !self.unreachable.is_empty() {
            write!(f, "\nunreachable: {}", list(&self.unreachable))?;
        }
        Ok(())
    }
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let site = args.site.open().await?;
    let mut summary = Summary::default();
    let urls = args.urls.into_iter().chain(args.url).map(Target::Url);
    let targets = urls.chain(args.prefix.into_iter().map(Target::Prefix));
    for (done, target) in targets.chain(args.tag.into_iter().map(Target::Tag)).enumerate() {
        let (Target::Url(text) | Target::Prefix(text) | Target::Tag(text)) = &target;
        let shown: String = text.chars().take(200).collect();
        let call = site.call(PurgeRequest { target: Some(target), soft: args.soft });
        let answer = site.client().purge(call).await.map_err(|status| {
            let before = if done > 0 { "; those before it are purged" } else { "" };
            refusal(&status, format_args!("{shown:?}: {}{before}", status.message()))
        })?;
        let answer = answer.into_inner();
        summary.confirmed.extend(answer.confirmed);
        summary.unreachable.extend(answer.unreachable);
    }
    summary.confirmed = &summary.confirmed - &summary.unreachable;
    report(&summary, args.json)?;
    ensure!(
        summary.unreachable.is_empty(),
        "not every node has confirmed; the others apply the purge when contact returns"
    );
    Ok(())
}
