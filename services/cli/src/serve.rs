//! `cloudlet serve`

use std::io::{IsTerminal, stderr};

use anyhow::{Result, anyhow};
use cloudlet_daemon::{Config, Node, Settings, Traces};
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, prelude::*};

use crate::{
    block_on,
    output::{Usage, print},
    signals::stop_requested,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The least severe messages to log: error, warn, info or debug
    #[arg(long, env = "CLOUDLET_LOG_LEVEL", value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,

    /// How to write the log
    #[arg(long, env = "CLOUDLET_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,

    /// Once ready, print the addresses as one JSON object
    #[arg(long)]
    json: bool,

    /// Stop when standard input closes, as it does when the parent process dies
    #[arg(long, hide = true)]
    exit_with_stdin: bool,

    #[command(flatten)]
    settings: Settings,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LogFormat {
    /// For people
    Text,
    /// One object a line
    Json,
}

pub(crate) fn run(
    Args { log_level, log_format, json, exit_with_stdin, settings }: Args,
) -> Result<()> {
    let config = Config::new(settings).map_err(Usage::of)?;
    // Libraries may log whole requests at their finer levels, credentials included.
    let levels = Targets::new()
        .with_target("cloudlet", log_level)
        .with_default(log_level.min(LevelFilter::WARN));
    let log = tracing_subscriber::fmt::layer()
        .with_writer(stderr)
        .with_target(false)
        .log_internal_errors(false);
    let log = match log_format {
        LogFormat::Text => log.with_ansi(stderr().is_terminal()).boxed(),
        LogFormat::Json => log.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(levels).with(log).init();

    block_on(Some(config.threads()), async {
        let stop = stop_requested()?;
        let mut hang_ups = signal(SignalKind::hangup())?;
        // Unless it is caught, this ends a process whose file has reached its size limit.
        let _too_large = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
        let traces = Traces::start(config.name()).map_err(Usage::of)?;
        let node = Node::start(config).await?;
        let at = node.addresses();
        let peer = at.peer.map(tracing::field::display);
        tracing::info!(name = %node.name(), http = %at.http, grpc = %at.grpc, peer, admin = %at.admin, "ready");
        if json {
            print(serde_json::to_string(&at)?)?;
        }
        let orphaned =
            async { tokio::io::copy(&mut tokio::io::stdin(), &mut tokio::io::sink()).await };
        let reloads = async {
            while hang_ups.recv().await.is_some() {
                node.reload();
            }
        };
        let refusal = tokio::select! {
            () = stop => None,
            () = reloads => None,
            _ = orphaned, if exit_with_stdin => None,
            why = node.refused() => Some(why.to_owned()),
        };
        tracing::info!("stopping");
        let again = stop_requested()?;
        let mut is_hurried = false;
        let hurry = async {
            again.await;
            is_hurried = true;
            tracing::warn!("asked again, so stopping at once");
        };
        let outcome = node.leave_by(hurry).await;
        if !is_hurried {
            traces.stop().await;
        }
        outcome?;
        refusal.map_or(Ok(()), |why| Err(anyhow!(why)))
    })
}
