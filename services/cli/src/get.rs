//! `cloudlet get`

use std::{
    fs::Permissions,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    time::Instant,
};

use anyhow::{Context, Result, ensure};
use cloudlet_daemon::Traces;
use cloudlet_sdk::{Error, Reply};
use tokio::{
    fs::File,
    io::{AsyncWrite, AsyncWriteExt},
};

use crate::{
    client::Cloudlets,
    output::{Usage, note},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The URL, as it would be fetched without a cloudlet
    url: String,

    #[command(flatten)]
    cloudlets: Cloudlets,

    /// Send https URLs and credentials even to a node off loopback that has no TLS
    #[arg(long)]
    allow_plaintext: bool,

    /// Write the body here, once it is whole, instead of to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// A request header. Repeatable
    #[arg(short = 'H', long, value_name = "NAME: VALUE")]
    header: Vec<String>,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let traces = Traces::start("get").map_err(Usage::of)?;
    let result = get(args).await;
    traces.stop().await;
    result
}

async fn get(args: Args) -> Result<()> {
    let client = args
        .cloudlets
        .client(|client| client.members(false).allow_plaintext(args.allow_plaintext))?;
    if args.cloudlets.mdns {
        client.discover().await;
    }
    let mut request = client.get(&args.url);
    for header in &args.header {
        let (name, value) = split_header(header)?;
        request = request.header(name, value);
    }
    let began = Instant::now();
    let reply = request.await.map_err(|error| match error {
        Error::InvalidUrl(_) | Error::InvalidHeader(_) => Usage::of(error),
        _ => error.into(),
    })?;
    let status = reply.status();
    let source = reply.source();
    if let Some(why) = reply.why_direct() {
        note(format_args!("going to the cloud: {why}"));
    }
    let to = reply.headers().get("location").map(|to| format!(" to {to:?}")).unwrap_or_default();
    ensure!(status.is_success(), "{}: {status}{to} (source: {source})", args.url);

    let bytes = match args.output.filter(|path| path != Path::new("-")) {
        Some(path) => save(reply, &path).await.with_context(|| path.display().to_string())?,
        None => copy(reply, tokio::io::stdout()).await?,
    };
    note(format_args!("{status}, {bytes} bytes in {:.1?} (source: {source})", began.elapsed()));
    Ok(())
}

pub(crate) fn split_header(line: &str) -> Result<(&str, &str)> {
    let (name, value) =
        line.split_once(':').ok_or_else(|| Usage::of("--header: expected NAME: VALUE"))?;
    Ok((name, value.trim()))
}

/// A file gets its name only once the body is whole. A device or a pipe is written to directly.
async fn save(reply: Reply, path: &Path) -> Result<u64> {
    let found = path.symlink_metadata().ok();
    if found.as_ref().is_some_and(|found| !found.is_file()) {
        return copy(reply, File::create(path).await?).await;
    }
    let folder = path.parent().unwrap_or(Path::new("."));
    let permissions = found.map_or(Permissions::from_mode(0o666), |found| found.permissions());
    let partial = tempfile::Builder::new().permissions(permissions).tempfile_in(folder)?;
    let bytes = copy(reply, File::from_std(partial.reopen()?)).await?;
    partial.persist(path)?;
    Ok(bytes)
}

async fn copy(mut reply: Reply, mut to: impl AsyncWrite + Unpin) -> Result<u64> {
    let mut bytes = 0;
    while let Some(chunk) = reply.chunk().await? {
        to.write_all(&chunk).await?;
        bytes += chunk.len() as u64;
    }
    to.flush().await?;
    Ok(bytes)
}
