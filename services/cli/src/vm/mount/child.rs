//! Runs the command that a mount is for, and passes on the signals that ask it to stop.

use std::{
    ffi::{OsStr, OsString},
    fs::File,
    os::unix::process::ExitStatusExt,
    process::ExitStatus,
    time::Duration,
};

use anyhow::{Context, Result};
use futures_util::future::select_all;
use rustix::{
    process::{Pid, Signal, getpgrp, kill_process},
    termios::tcgetpgrp,
};
use tokio::{
    process::Command,
    signal::unix::{self, SignalKind},
    time::timeout,
};

use crate::output::note;

/// How long the command has to end after a signal, before it is killed.
const GRACE: Duration = Duration::from_secs(10);

/// The signals that would end this process and leave its mount behind.
pub(super) struct StopSignals(Vec<(Signal, unix::Signal)>);

impl StopSignals {
    pub(super) fn listen() -> Result<Self> {
        let listen =
            |signal: Signal| Ok((signal, unix::signal(SignalKind::from_raw(signal.as_raw()))?));
        let mut signals = vec![Signal::INT, Signal::TERM, Signal::QUIT];
        // Under nohup, a hangup is to pass this process by, and its command too.
        signals.extend((!is_ignored(Signal::HUP)).then_some(Signal::HUP));
        signals.into_iter().map(listen).collect::<Result<_>>().map(Self)
    }

    pub(super) async fn next(&mut self) -> Signal {
        let waits = self.0.iter_mut().map(|(signal, stream)| {
            Box::pin(async {
                stream.recv().await;
                *signal
            })
        });
        select_all(waits).await.0
    }
}

/// The command has then got it too, and decides what it means.
fn is_from_keyboard(signal: Signal) -> bool {
    let foreground = File::open("/dev/tty").ok().and_then(|terminal| tcgetpgrp(terminal).ok());
    [Signal::INT, Signal::QUIT].contains(&signal) && foreground == Some(getpgrp())
}

fn is_ignored(signal: Signal) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal.as_raw() - 1) & 1 == 1)
}

pub(super) async fn run(
    program: &OsStr,
    arguments: &[OsString],
    signals: &mut StopSignals,
) -> Result<ExitStatus> {
    let mut command = Command::new(program);
    // The working directory is looked up anew, since the mount may be on top of it.
    if let Ok(folder) = std::env::current_dir() {
        command.current_dir(folder);
    }
    let child = command.args(arguments).spawn();
    let mut child = child.with_context(|| format!("cannot run {}", program.display()))?;
    let signal = loop {
        tokio::select! {
            status = child.wait() => return Ok(status?),
            signal = signals.next() => if !is_from_keyboard(signal) { break signal },
        }
    };
    if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id as i32)) {
        _ = kill_process(pid, signal);
    }
    if let Ok(status) = timeout(GRACE, child.wait()).await {
        return Ok(status?);
    }
    note(format_args!("{} has not ended within {GRACE:?}, and is killed", program.display()));
    // It is not waited for: it may be in a read that ends only when the mount does.
    child.start_kill()?;
    Ok(ExitStatus::from_raw(Signal::KILL.as_raw()))
}
