//! `cloudlet ledger`

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::{Result, ensure};
use cloudlet_daemon::settle;
use cloudlet_proto::v1::{
    Account, Figures, LedgerRequest, LedgerResponse, ListReceiptsRequest, ListReceiptsResponse,
};

use crate::{
    output::{note, print, print_lines, report, table},
    site::{Connection, refusal},
};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,

    /// The first day, in UTC, such as 2026-12-01
    #[arg(long, value_name = "DATE")]
    from: Option<String>,

    /// The last day
    #[arg(long, value_name = "DATE")]
    to: Option<String>,

    /// Only this node
    #[arg(long, value_name = "NAME")]
    node: Option<String>,

    /// Only this route: its host, if it has one, and its prefix
    #[arg(long)]
    route: Option<String>,

    #[command(flatten)]
    site: Connection,

    /// Print every figure as CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,

    /// Print every figure as one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print the receipts that the site's nodes hold, one JSON object a line
    Receipts(Connection),
    /// Print each node's name and public key, to be enrolled
    Keys(Connection),
    /// Settle exported receipts against enrolled keys, with no node running
    Verify {
        /// Files from `cloudlet ledger receipts`
        #[arg(value_name = "FILE", required = true)]
        receipts: Vec<PathBuf>,
        /// The enrolled keys: a name and a key on each line
        #[arg(long, value_name = "FILE")]
        keys: PathBuf,
        /// Receipts that have been paid. Only what the others add to them counts. Repeatable
        #[arg(long, value_name = "FILE")]
        settled: Vec<PathBuf>,
        /// Print one JSON object instead of a table
        #[arg(long)]
        json: bool,
    },
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let unreachable = match &args.command {
        None => show(args).await?,
        Some(Command::Receipts(site)) => {
            let listed = list(site).await?;
            listed
                .receipts
                .iter()
                .try_for_each(|receipt| print(serde_json::to_string(receipt)?))?;
            listed.unreachable
        }
        Some(Command::Keys(site)) => {
            let listed = list(site).await?;
            print_lines(
                BTreeMap::from_iter(listed.keys).iter().map(|(node, key)| format!("{node} {key}")),
            )?;
            listed.unreachable
        }
        Some(Command::Verify { receipts, keys, settled, json }) => {
            let settlement = settle(receipts, keys, settled)?;
            report(&settlement, *json)?;
            ensure!(
                settlement.rejected() == 0,
                "{} rejected, and left out of the sums",
                settlement.rejected()
            );
            Vec::new()
        }
    };
    ensure!(
        unreachable.is_empty(),
        "this leaves out {}, which did not answer",
        unreachable.join(", ")
    );
    Ok(())
}

async fn list(site: &Connection) -> Result<ListReceiptsResponse> {
    let site = site.open().await?;
    let listed = site.client().list_receipts(site.call(ListReceiptsRequest {})).await;
    Ok(listed.map_err(|status| refusal(&status, status.message()))?.into_inner())
}

/// Returns the members that are left out.
async fn show(Args { from, to, node, route, site, csv, json, .. }: Args) -> Result<Vec<String>> {
    let [from, to, node, route] = [from, to, node, route].map(Option::unwrap_or_default);
    let site = site.open().await?;
    let ledger = site.client().ledger(site.call(LedgerRequest { from, to, node, route })).await;
    let ledger = ledger.map_err(|status| refusal(&status, status.message()))?.into_inner();
    if json {
        print(serde_json::to_string(&ledger)?)?;
    } else if csv {
        print_lines(as_csv(&ledger.accounts)?)?;
    } else if ledger.accounts.is_empty() {
        note("Nothing has been entered for this. A route needs a `price` to have a ledger.");
    } else {
        print_lines(as_table(&ledger))?;
    }
    Ok(ledger.unreachable)
}

fn as_table(ledger: &LedgerResponse) -> Vec<String> {
    let row = |node: &str, route: &str, figures: Option<Figures>| {
        let Figures { paid, alone, earned, downloads, given, taken, .. } =
            figures.unwrap_or_default();
        let numbers = [paid, alone, alone.saturating_sub(paid), earned, downloads, given, taken]
            .map(|n| n.to_string());
        [node.into(), route.into()].into_iter().chain(numbers).collect()
    };
    let headings =
        ["node", "route", "paid", "alone", "saved", "earned", "downloads", "given", "taken"];
    let accounts =
        ledger.accounts.iter().map(|account| row(&account.node, &account.route, account.figures));
    table([headings.map(String::from).into()].into_iter().chain(accounts).chain([row(
        "all",
        "",
        ledger.total,
    )]))
}

fn as_csv(accounts: &[Account]) -> Result<Vec<String>> {
    let columns = |figures: Figures| {
        serde_json::from_value::<BTreeMap<String, u64>>(serde_json::to_value(figures)?)
    };
    let mut lines = vec![format!(
        "node,route,{}",
        Vec::from_iter(columns(Figures::default())?.into_keys()).join(",")
    )];
    for Account { node, route, figures } in accounts {
        let numbers =
            columns(figures.unwrap_or_default())?.into_values().map(|number| number.to_string());
        lines.push(Vec::from_iter([cell(node), cell(route)].into_iter().chain(numbers)).join(","));
    }
    Ok(lines)
}

/// Text that a spreadsheet takes for text, also one that splits at semicolons.
fn cell(text: &str) -> String {
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@']);
    let text = text.replace('"', "\"\"").replace(';', "%3B");
    format!("\"{}{text}\"", if is_formula { "'" } else { "" })
}
