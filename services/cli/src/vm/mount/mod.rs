//! `cloudlet vm mount`

mod child;
mod file_system;
mod mount_point;
mod read_ahead;
mod reads;

use std::{
    ffi::OsString,
    fs, io,
    path::{Path, PathBuf},
    process,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use cloudlet_core::vm_state::{Recorder, StateName, WorkingSet};
use cloudlet_daemon::read_text;
use cloudlet_lab::byte_bar;
use cloudlet_sdk::states::{Fetch, StateReader};
use rustix::fs::{Access, access};

pub(super) use self::mount_point::clear_when_input_ends;
use self::{child::StopSignals, file_system::StateFiles, mount_point::Mount, reads::Reads};
use super::{Connection, explain};
use crate::output::{ExitStatus, note};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The state
    name: StateName,

    /// The folder to show its files in, which is made if need be
    #[arg(value_name = "DIR")]
    folder: PathBuf,

    /// Write the order in which pages were needed to this file, for --working-set
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,

    /// When the node fetches the state
    #[arg(long, value_name = "WHEN", default_value = "background")]
    fetch: When,

    /// How long a read waits for a node or the link, before it fails with EIO
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_timeout)]
    read_timeout: Duration,

    /// Let other users read the files, as a QEMU that libvirt starts has to
    #[arg(long)]
    allow_other: bool,

    #[command(flatten)]
    site: Connection,

    /// A token from `cloudlet vm token`, in place of the admin token
    #[arg(long, env = "CLOUDLET_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,

    /// Run this once the files are there, and unmount when it ends. Otherwise, wait for a signal
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum When {
    /// What is read at once, and the rest with what others leave of the link
    Background,
    /// All of it, before the files are shown
    First,
    /// Only what is read
    OnDemand,
}

pub(super) async fn run(args: Args) -> Result<()> {
    let mut signals = StopSignals::listen()?;
    // A mistake in either path is found before anything crosses the link.
    let folder = mount_point::prepare(&args.folder)?;
    if let Some(path) = &args.record {
        check_writable(path).with_context(|| format!("--record {}", path.display()))?;
    }
    let reader = tokio::select! {
        reader = open(&args) => reader?,
        _ = signals.next() => return Err(anyhow!("interrupted")),
    };
    let files =
        reader.state().files.iter().map(|file| (file.name.clone(), file.size, file.blake3.clone()));
    let recorder = args.record.is_some().then(|| Recorder::new(&args.name, files));
    let reads = Arc::new(Reads::new(reader, recorder, args.read_timeout));
    let files = StateFiles::new(reads.clone(), args.allow_other);
    let mut mount = Mount::new(files, &folder, args.name.as_str(), args.allow_other).await?;

    let ended = if let [program, arguments @ ..] = &args.command[..] {
        child::run(program, arguments, &mut signals).await.map(Some)
    } else {
        note(format_args!(
            "mounted {} at {}; Ctrl-C unmounts it",
            args.name,
            args.folder.display()
        ));
        tokio::select! {
            _ = signals.next() => {}
            () = mount.unmounted() => {}
        }
        Ok(None)
    };
    mount.unmount()?;
    let status = ended?;
    if let Some((path, set)) = args.record.as_deref().zip(reads.working_set()) {
        write_record(path, &set, status).with_context(|| format!("--record {}", path.display()))?;
    }
    status.map_or(Ok(()), ExitStatus::pass_on)
}

async fn open(args: &Args) -> Result<StateReader> {
    let fetch = match args.fetch {
        When::Background => Fetch::InBackground,
        When::First => Fetch::Now,
        When::OnDemand => Fetch::WhenRead,
    };
    let open = args.site.open(args.token_file.as_deref())?.open(args.name.as_str());
    let token_file = args.site.token_file(args.token_file.as_deref()).map(Path::to_owned);
    let open = open.renew_token(move || read_text(token_file.as_deref()?).ok());
    let reader = open.fetch(fetch).read_timeout(args.read_timeout).await.map_err(explain)?;
    if args.fetch == When::First {
        let bar = byte_bar(args.name.as_str());
        let arrived = reader.arrived(|now| {
            bar.set_length(now.total_bytes);
            bar.set_position(now.present_bytes);
        });
        arrived.await.with_context(|| format!("cannot fetch all of {}", args.name))?;
        bar.finish_and_clear();
    }
    Ok(reader)
}

fn check_writable(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Err(io::ErrorKind::IsADirectory.into());
    }
    let folder = path.parent().filter(|folder| *folder != "").unwrap_or(Path::new("."));
    Ok(access(if path.exists() { path } else { folder }, Access::WRITE_OK)?)
}

fn write_record(
    path: &Path,
    set: &WorkingSet,
    status: Option<process::ExitStatus>,
) -> io::Result<()> {
    if set.pages() == 0 && status.is_some_and(|status| !status.success()) {
        note(format_args!(
            "the command has failed before it read anything, so {} is left alone",
            path.display()
        ));
    } else {
        fs::write(path, set.to_record())?;
        note(format_args!("recorded {} pages in {}", set.pages(), path.display()));
    }
    Ok(())
}

fn parse_timeout(text: &str) -> Result<Duration> {
    let time = humantime::parse_duration(text)?;
    ensure!(!time.is_zero(), "no read would have the time to succeed");
    Ok(time)
}
