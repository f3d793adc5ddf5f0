//! `cloudlet vm ls`

use std::fmt;

use anyhow::Result;
use cloudlet_core::ByteSize;
use cloudlet_sdk::states::State;
use serde::Serialize;

use super::{Connection, explain};
use crate::output::report;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    site: Connection,

    /// Print one JSON object instead of a table
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Listing {
    states: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    name: String,
    parent: Option<String>,
    bytes: u64,
    files: Vec<FileRow>,
    created: String,
    from_cloud: bool,
    holders: Vec<String>,
}

#[derive(Serialize)]
struct FileRow {
    name: String,
    bytes: u64,
    blake3: String,
}

pub(super) async fn run(Args { site, json }: Args) -> Result<()> {
    let states = site.open(None)?.list().await.map_err(explain)?;
    report(&Listing { states: states.into_iter().map(Row::new).collect() }, json)
}

impl Row {
    fn new(State { name, parent, files, created, is_from_cloud, holders, .. }: State) -> Self {
        let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        let files: Vec<_> = files
            .into_iter()
            .map(|f| FileRow { name: f.name, bytes: f.size, blake3: hex(&f.blake3) })
            .collect();
        // The formatter fails past the year 9999.
        let created =
            created.min(std::time::UNIX_EPOCH + std::time::Duration::from_secs(253_402_300_799));
        let bytes = files.iter().map(|file| file.bytes).sum();
        let created = humantime::format_rfc3339_seconds(created);
        Self {
            name,
            parent,
            bytes,
            files,
            created: created.to_string(),
            from_cloud: is_from_cloud,
            holders,
        }
    }
}

impl fmt::Display for Listing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = self.states.iter().flat_map(|row| row.parent.iter().chain([&row.name]));
        let width = names.map(String::len).max().unwrap_or(0).max("PARENT".len());
        write!(
            f,
            "{:width$}  {:width$}  {:>10}  FILES  {:20}  HELD BY",
            "NAME", "PARENT", "SIZE", "CREATED"
        )?;
        for Row { name, parent, bytes, files, created, from_cloud, holders } in &self.states {
            let holders = match holders.join(", ") {
                _ if *from_cloud => "(cached from the cloud)".into(),
                nodes if nodes.is_empty() => "(no whole copy within reach)".into(),
                nodes => nodes,
            };
            let parent = parent.as_deref().unwrap_or("-");
            let size = ByteSize::new(*bytes);
            write!(
                f,
                "\n{name:width$}  {parent:width$}  {size:>10}  {:5}  {created}  {holders}",
                files.len()
            )?;
        }
        Ok(())
    }
}
