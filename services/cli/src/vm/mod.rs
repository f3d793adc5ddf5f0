//! `cloudlet vm`

mod export;
mod list;
mod mount;
mod transfer;

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Result, ensure};
use cloudlet_core::vm_state::{Cutting, StateName};
use cloudlet_daemon::{read_text, state_token};
use cloudlet_sdk::states::{StateError, StateErrorKind, States};

use crate::{
    block_on,
    client::Trust,
    output::{Usage, note, print},
    signals::interruptible,
};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Add a state to a folder that any static web server with ranges can serve
    Export(export::Args),
    /// Store a state in the site, durably on two nodes
    Push(transfer::PushArgs),
    /// Rebuild a state from the node, its peers and the VM origin
    Pull(transfer::PullArgs),
    /// Show a state's files in a folder, and fetch them while a guest runs from them
    Mount(mount::Args),
    /// Unmount this folder once standard input ends, if the process that served it has died
    #[command(hide = true)]
    ClearMount { folder: PathBuf },
    /// List the site's states
    Ls(list::Args),
    /// Delete pushed states, or drop the site's copies of states from the VM origin
    Rm {
        /// The states
        #[arg(value_name = "NAME", required = true)]
        names: Vec<StateName>,
        #[command(flatten)]
        site: Connection,
    },
    /// Print a token with which one state can be pulled or mounted from nodes that are not on loopback
    Token {
        /// The state
        name: StateName,
        /// The nodes' admin token
        #[arg(long, env = "CLOUDLET_ADMIN_TOKEN_FILE", value_name = "FILE")]
        admin_token_file: PathBuf,
        /// How long the token lasts
        #[arg(long, value_name = "TIME", default_value = "1h", value_parser = humantime::parse_duration)]
        valid_for: Duration,
    },
}

/// What a new state is made of.
#[derive(clap::Args)]
struct Contents {
    /// The state's name
    name: StateName,

    /// Its files: a QEMU migration stream, flat memory, a disk or anything else. - is standard input
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,

    /// The state that this one is a version of
    #[arg(long, value_name = "NAME")]
    parent: Option<StateName>,

    /// How the files are cut: auto, pages or content
    #[arg(long, value_name = "HOW", default_value = "auto")]
    cut: Cutting,

    /// A record from `cloudlet vm mount --record`, whose pages a mount then gets first
    #[arg(long, value_name = "FILE")]
    working_set: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(crate) struct Connection {
    /// A node's gRPC address. Repeatable
    #[arg(long, value_name = "ADDR", value_delimiter = ',', default_value = "127.0.0.1:7071")]
    cloudlet: Vec<String>,

    /// The node's admin token, needed if its gRPC address is not a loopback one
    #[arg(long, env = "CLOUDLET_ADMIN_TOKEN_FILE", value_name = "FILE")]
    admin_token_file: Option<PathBuf>,

    #[command(flatten)]
    trust: Trust,
}

impl Connection {
    /// A `token` file takes the place of the admin token's.
    fn token_file<'a>(&'a self, token: Option<&'a Path>) -> Option<&'a Path> {
        token.or(self.admin_token_file.as_deref())
    }

    fn open(&self, token: Option<&Path>) -> Result<States> {
        let states = self.trust.operators_client(&self.cloudlet)?.states();
        let token = self.token_file(token).map(read_text).transpose()?;
        Ok(token.into_iter().fold(states, States::token))
    }
}

pub(crate) fn run(command: Command) -> Result<()> {
    match command {
        Command::Export(args) => export::run(args),
        Command::Push(args) => block_on(Some(1), interruptible(transfer::push(args))),
        Command::Pull(args) => block_on(Some(1), interruptible(transfer::pull(args))),
        Command::Mount(args) => block_on(Some(1), mount::run(args)),
        Command::ClearMount { folder } => mount::clear_when_input_ends(&folder),
        Command::Ls(args) => block_on(Some(1), interruptible(list::run(args))),
        Command::Rm { names, site } => block_on(Some(1), interruptible(remove(names, site))),
        Command::Token { name, admin_token_file, valid_for } => {
            let admin_token = read_text(&admin_token_file)?;
            ensure!(
                !admin_token.trim().is_empty(),
                "{}: the file is empty",
                admin_token_file.display()
            );
            print(state_token(admin_token.trim(), name.as_str(), valid_for))
        }
    }
}

async fn remove(names: Vec<StateName>, site: Connection) -> Result<()> {
    let states = site.open(None)?;
    for name in names {
        match states.remove(name.as_str()).await.map_err(explain)?.join(", ") {
            nodes if nodes.is_empty() => note(format_args!("removed {name}")),
            nodes => note(format_args!(
                "removed {name}; {nodes} cannot be reached, and will follow when contact returns"
            )),
        }
    }
    Ok(())
}

fn explain(error: StateError) -> anyhow::Error {
    if error.kind() == StateErrorKind::Invalid { Usage::of(error) } else { error.into() }
}

fn is_standard(path: &Path) -> bool {
    path == Path::new("-")
}
