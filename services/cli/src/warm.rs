//! `cloudlet warm`

use std::{fmt, path::PathBuf, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::value_parser;
use cloudlet_core::ByteSize;
use cloudlet_daemon::read_text;
use cloudlet_proto::v1::{
    GetRequest, Header, UnpinRequest, WarmRequest, site_service_client::SiteServiceClient,
};
use futures_util::{StreamExt, stream};
use serde::Serialize;
use tonic::{
    Code, Request, Status,
    metadata::AsciiMetadataValue,
    transport::{Channel, Endpoint},
};

use crate::{
    get::split_header,
    output::{Usage, note, report},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The URLs, as clients will ask for them
    #[arg(value_name = "URL", required_unless_present = "file")]
    urls: Vec<String>,

    /// A file with a URL on each line. Blank lines and those that start with # are skipped
    #[arg(short, long, value_name = "FILE")]
    file: Option<PathBuf>,

    /// Any node's gRPC address
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7071")]
    cloudlet: String,

    /// How many nodes should hold each object. More than the site has means all
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    copies: u32,

    /// Keep the objects until they are unpinned, whatever else is asked for
    #[arg(long)]
    pin: bool,

    /// Fetch nothing, and let pinned objects be evicted again
    #[arg(long, conflicts_with_all = ["pin", "copies", "header"])]
    unpin: bool,

    /// A header that clients will send, if the origin varies on it. Repeatable
    #[arg(short = 'H', long, value_name = "NAME: VALUE")]
    header: Vec<String>,

    /// How many objects to fetch at a time
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = value_parser!(u16).range(1..=256))]
    concurrency: u16,

    /// The node's admin token, needed if its gRPC address is not a loopback one
    #[arg(long, env = "CLOUDLET_ADMIN_TOKEN_FILE", value_name = "FILE")]
    admin_token_file: Option<PathBuf>,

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
}

#[derive(Serialize)]
struct Failure {
    url: String,
    cause: String,
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} done, {} failed", self.done, self.failed.len())?;
        if self.copies > 0 {
            write!(f, "; {} in {} copies", ByteSize::new(self.bytes), self.copies)?;
        }
        Ok(())
    }
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let (urls, site) = (urls(&args)?, Site::connect(&args).await?);
    let (bar, mut summary) =
        (cloudlet_lab::progress_bar(urls.len(), "objects"), Summary::default());
    let results = stream::iter(urls).map(async |url| (site.place(&url, &args).await, url));
    let mut results = std::pin::pin!(results.buffer_unordered(args.concurrency.into()));
    while let Some((result, url)) = results.next().await {
        match result {
            Ok((copies, bytes)) => {
                summary.done += 1;
                summary.copies += copies;
                summary.bytes += bytes;
            }
            Err(status)
                if matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied) =>
            {
                bail!("{}: {}", args.cloudlet, status.message())
            }
            Err(status) => {
                bar.suspend(|| note(format_args!("{url}: {}", status.message())));
                summary.failed.push(Failure { url, cause: status.message().into() });
            }
        }
        bar.inc(1);
    }
    bar.finish_and_clear();
    report(&summary, args.json)?;
    ensure!(summary.failed.is_empty(), "not every URL was done");
    Ok(())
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
        url.parse::<http::Uri>().is_ok_and(|uri| matches!(uri.scheme_str(), Some("http" | "https")))
    };
    if let Some((place, url)) = listed.iter().find(|(_, url)| !is_web(url)) {
        let url: String = url.chars().take(80).collect();
        return Err(Usage::of(format!("{place}: {url:?} is not an http or https URL")));
    }
    let mut seen = std::collections::HashSet::new();
    Ok(listed.into_iter().map(|(_, url)| url).filter(|url| seen.insert(url.clone())).collect())
}

struct Site {
    client: SiteServiceClient<Channel>,
    token: Option<AsciiMetadataValue>,
    headers: Vec<Header>,
}

impl Site {
    async fn connect(args: &Args) -> Result<Self> {
        let header = |line: &String| {
            split_header(line).map(|(name, value)| Header {
                name: name.into(),
                value: value.into(),
                ..Header::default()
            })
        };
        let headers = args.header.iter().map(header).collect::<Result<_>>()?;
        let bearer = |path: &PathBuf| {
            let token = format!("Bearer {}", read_text(path)?.trim());
            token.parse().with_context(|| {
                format!("{}: the token is not plain text on one line", path.display())
            })
        };
        let token = args.admin_token_file.as_ref().map(bearer).transpose()?;
        let endpoint = Endpoint::from_shared(format!(
            "http://{}",
            args.cloudlet.trim_start_matches("http://")
        ));
        let endpoint = endpoint.map_err(|_| Usage::of("--cloudlet: expected HOST:PORT"))?;
        let patience = Duration::from_secs(10);
        let channel =
            endpoint.connect_timeout(patience).http2_keep_alive_interval(patience).connect().await;
        let channel = channel.map_err(|error| {
            anyhow!("cannot reach the node at {}: {}", args.cloudlet, anyhow!(error).root_cause())
        })?;
        Ok(Self { client: SiteServiceClient::new(channel), token, headers })
    }

    /// Returns how many nodes hold the object, and its length.
    async fn place(&self, url: &str, args: &Args) -> Result<(usize, u64), Status> {
        let mut client = self.client.clone();
        if args.unpin {
            let unreachable = client
                .unpin(self.call(UnpinRequest { url: url.into() }))
                .await?
                .into_inner()
                .unreachable;
            let missed = || Status::unknown(format!("no answer from {}", unreachable.join(", ")));
            return unreachable.is_empty().then_some((0, 0)).ok_or_else(missed);
        }
        let request = Some(GetRequest { url: url.into(), headers: self.headers.clone() });
        let placed = client
            .warm(self.call(WarmRequest { request, copies: args.copies, pin: args.pin }))
            .await?
            .into_inner();
        match placed.nodes.len() {
            copies if placed.shortfall.is_empty() => Ok((copies, placed.bytes)),
            0 => Err(Status::unknown(placed.shortfall)),
            copies => Err(Status::unknown(format!("only {copies} copies; {}", placed.shortfall))),
        }
    }

    fn call<T>(&self, message: T) -> Request<T> {
        let mut call = Request::new(message);
        if let Some(token) = &self.token {
            call.metadata_mut().insert("authorization", token.clone());
        }
        call
    }
}
