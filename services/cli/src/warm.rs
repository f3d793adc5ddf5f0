//! `cloudlet warm`

use std::{fmt, path::PathBuf, pin::pin};

use anyhow::{Result, bail, ensure};
use clap::value_parser;
use cloudlet_core::ByteSize;
use cloudlet_daemon::read_text;
use cloudlet_proto::v1::{
    ExplainRequest, GetRequest, Header, UnpinRequest, WarmRequest, WarmResponse,
};
use futures_util::{StreamExt, stream};
use serde::Serialize;
use tonic::{Code, Status};

use crate::{
    get::split_header,
    output::{Usage, note, report},
    site::{Connection, Site},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The URLs or paths, as clients will ask for them
    #[arg(value_name = "URL", required_unless_present = "file")]
    urls: Vec<String>,

    /// A file with a URL on each line. Blank lines and those that start with # are skipped
    #[arg(short, long, value_name = "FILE")]
    file: Option<PathBuf>,

    /// How many nodes should hold each object. More than the site has means all
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    copies: u32,

    /// Keep the objects until they are unpinned, whatever else is asked for
    #[arg(long)]
    pin: bool,

    /// Fetch nothing, and let pinned objects be evicted again
    #[arg(long, conflicts_with_all = ["pin", "copies"])]
    unpin: bool,

    /// A header that clients will send, if the origin varies on it, or their Host. Repeatable
    #[arg(short = 'H', long, value_name = "NAME: VALUE")]
    header: Vec<String>,

    /// How many objects to fetch at a time
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = value_parser!(u16).range(1..=256))]
    concurrency: u16,

    #[command(flatten)]
    site: Connection,

    /// Print one JSON object instead of a line
    #[arg(long)]
    json: bool,
}

#[derive(Default, Serialize)]
struct Summary {
    done: usize,
    copies: usize,
    bytes: u64,
    failed: Vec<Failure>,
    /// How many of those were stored, and are gone again.
    did_not_stay: usize,
}

#[derive(Serialize)]
struct Failure {
    url: String,
    cause: String,
}

impl Summary {
    fn add(&mut self, object: &WarmResponse) {
        self.done += 1;
        self.copies += object.nodes.len();
        self.bytes += object.bytes;
    }

    fn fail(&mut self, url: String, cause: String) {
        note(format_args!("{url}: {cause}"));
        self.failed.push(Failure { url, cause });
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} done, {} failed", self.done, self.failed.len())?;
        if self.did_not_stay > 0 {
            write!(f, ", of which {} did not stay", self.did_not_stay)?;
        }
        if self.copies > 0 {
            write!(f, "; {} in {} copies", ByteSize::new(self.bytes), self.copies)?;
        }
        Ok(())
    }
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let urls = urls(&args)?;
    let headers = headers(&args)?;
    let site = args.site.open().await?;
    let hours = site.link().await.map(|link| link.waits_for_hours).unwrap_or_default();
    if !(hours.is_empty() || args.unpin) {
        note(format_args!("waiting for the site's background hours, {hours}"));
    }
    let get = |url: &String| GetRequest { url: url.clone(), headers: headers.clone() };
    let bar = cloudlet_lab::progress_bar(urls.len(), "objects");
    let mut summary = Summary::default();
    let mut placed = Vec::new();
    let results = stream::iter(urls).map(async |url| (place(&site, get(&url), &args).await, url));
    let mut results = pin!(results.buffer_unordered(args.concurrency.into()));
    while let Some((result, url)) = results.next().await {
        match result {
            Ok(object) => placed.push((url, object)),
            Err(status)
                if matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied) =>
            {
                bail!("{}: {}", args.site.cloudlet, status.message())
            }
            Err(status) => bar.suspend(|| summary.fail(url, status.message().into())),
        }
        bar.inc(1);
    }
    bar.finish_and_clear();

    // Later objects may have pushed earlier ones out.
    let checks = stream::iter(placed)
        .map(async |(url, object)| (stays(&site, get(&url), &object).await, url, object));
    let mut checks = pin!(checks.buffered(args.concurrency.into()));
    while let Some((check, url, object)) = checks.next().await {
        match check {
            Ok(()) => summary.add(&object),
            Err(cause) => {
                summary.did_not_stay += 1;
                summary.fail(url, cause);
            }
        }
    }
    report(&summary, args.json)?;
    ensure!(
        summary.did_not_stay == 0,
        "not every object stayed; the site may be too small for them all"
    );
    ensure!(summary.failed.is_empty(), "not every URL was done");
    Ok(())
}

/// Whether the site still has as many copies as were `placed`. A node that does not answer is
/// given the benefit of the doubt.
async fn stays(site: &Site, get: GetRequest, placed: &WarmResponse) -> Result<(), String> {
    let wanted = placed.nodes.len();
    if wanted == 0 {
        return Ok(());
    }
    let found = site.client().explain(site.call(ExplainRequest { request: Some(get) })).await;
    let found = found
        .map_err(|status| format!("cannot tell if it stayed: {}", status.message()))?
        .into_inner();
    let holders = found.findings.iter().filter(|it| it.copies.iter().any(|copy| copy.whole));
    let silent = found.unreachable.iter().filter(|node| placed.nodes.contains(node));
    match holders.count() + silent.count() {
        0 => Err("did not stay: it was stored, and then evicted or purged".into()),
        left if left < wanted => Err(format!("did not stay: {left} of {wanted} copies are left")),
        _ => Ok(()),
    }
}

/// The URLs from the command line and the file, each once. A mistake stops all before any is sent.
fn urls(args: &Args) -> Result<Vec<String>> {
    let mut listed: Vec<_> = args.urls.iter().map(|url| ("URL".to_owned(), url.clone())).collect();
    if let Some(path) = &args.file {
        let text = read_text(path)?.replace("\r\n", "\n");
        let lines = (1..).zip(text.split(['\n', '\r']).map(|line| line.trim().trim_matches('"')));
        let lines = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
        listed.extend(
            lines.map(|(number, url)| (format!("{}:{number}", path.display()), url.into())),
        );
        ensure!(!listed.is_empty(), "{}: the file has no URLs", path.display());
    }
    let is_web = |url: &str| {
        url.parse::<http::Uri>().is_ok_and(|uri| {
            url.starts_with('/') || matches!(uri.scheme_str(), Some("http" | "https"))
        })
    };
    if let Some((place, url)) = listed.iter().find(|(_, url)| !is_web(url)) {
        let url: String = url.chars().take(80).collect();
        return Err(Usage::of(format!("{place}: {url:?} is not an http or https URL, or a path")));
    }
    let mut seen = std::collections::HashSet::new();
    Ok(listed.into_iter().map(|(_, url)| url).filter(|url| seen.insert(url.clone())).collect())
}

fn headers(args: &Args) -> Result<Vec<Header>> {
    let header = |line: &String| {
        let (name, value) = split_header(line)?;
        Ok(Header { name: name.into(), value: value.into(), ..Header::default() })
    };
    args.header.iter().map(header).collect()
}

async fn place(site: &Site, get: GetRequest, args: &Args) -> Result<WarmResponse, Status> {
    let mut client = site.client();
    if args.unpin {
        let mut call = site.call(UnpinRequest { url: get.url });
        let host = get.headers.iter().find(|header| header.name.eq_ignore_ascii_case("host"));
        if let Some(Ok(host)) = host.map(|host| host.value.parse()) {
            call.metadata_mut().insert("cloudlet-host", host);
        }
        let unpinned = client.unpin(call).await?;
        let unreachable = unpinned.into_inner().unreachable;
        let missed = || Status::unknown(format!("no answer from {}", unreachable.join(", ")));
        return unreachable.is_empty().then(WarmResponse::default).ok_or_else(missed);
    }
    let call = site.call(WarmRequest { request: Some(get), copies: args.copies, pin: args.pin });
    let placed = client.warm(call).await?.into_inner();
    match placed.nodes.len() {
        _ if placed.shortfall.is_empty() => Ok(placed),
        0 => Err(Status::unknown(placed.shortfall)),
        copies => Err(Status::unknown(format!("only {copies} copies; {}", placed.shortfall))),
    }
}
