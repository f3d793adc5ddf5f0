//! Mounts a file system, and sees to it that no mount is left behind.

use std::{
    fs, io,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result, anyhow, ensure};
use fuser::{Config, Filesystem, MountOption, Session, SessionACL, SessionUnmounter};
use rustix::io::Errno;
use tokio::task::{JoinHandle, spawn_blocking};

const NEEDS: &str = "a mount needs FUSE: access to /dev/fuse, and either root or fusermount3 (the package fuse3). \
    A container needs --device /dev/fuse --cap-add SYS_ADMIN. `cloudlet vm pull` works without";

pub(super) struct Mount {
    unmounter: SessionUnmounter,
    session: JoinHandle<io::Result<()>>,
    /// Its input is a pipe from this process, so it notices even a SIGKILL.
    _janitor: Child,
}

/// Makes `folder` ready for a mount, and returns its absolute path.
pub(super) fn prepare(folder: &Path) -> Result<PathBuf> {
    clear_if_dead(folder);
    let place = || folder.display().to_string();
    ensure!(!folder.is_file(), "{}: is a file, and a mount needs a folder", place());
    fs::create_dir_all(folder).with_context(place)?;
    let is_empty = fs::read_dir(folder).with_context(place)?.next().is_none();
    ensure!(is_empty, "{}: the folder is not empty, and a mount would hide what is in it", place());
    fs::canonicalize(folder).with_context(place)
}

impl Mount {
    pub(super) async fn new(
        files: impl Filesystem,
        folder: &Path,
        name: &str,
        allow_other: bool,
    ) -> Result<Self> {
        let janitor = Command::new(std::env::current_exe()?)
            .args(["vm", "clear-mount"])
            .arg(folder)
            .current_dir("/")
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()
            .context("cannot start the process that unmounts after a crash")?;

        // It is not mounted read-only, since QEMU opens even a private mapping for writing.
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(name.into()),
            MountOption::Subtype("cloudlet".into()),
            MountOption::NoAtime,
        ];
        config.acl = if allow_other { SessionACL::All } else { SessionACL::Owner };
        let path = folder.to_owned();
        let session = spawn_blocking(move || Session::new(files, path, &config)).await?;
        let mut session = session.map_err(|error| explain(folder, &error))?;
        let unmounter = session.unmount_callable();
        Ok(Self { unmounter, session: spawn_blocking(|| session.run()), _janitor: janitor })
    }

    /// Returns once somebody else has unmounted it.
    pub(super) async fn unmounted(&mut self) {
        _ = (&mut self.session).await;
    }

    /// Takes it out of the folder at once. Files that are still open fail when this process ends.
    pub(super) fn unmount(mut self) -> Result<()> {
        self.unmounter.unmount().context("cannot unmount")
    }
}

fn explain(folder: &Path, error: &io::Error) -> anyhow::Error {
    let cause = error.to_string();
    // Then FUSE is there, and its helper has said what is wrong.
    let is_clear = ["user_allow_other", "mountpoint"].iter().any(|word| cause.contains(word));
    let advice = if is_clear { String::new() } else { format!("; {NEEDS}") };
    anyhow!("cannot mount {}: {}{advice}", folder.display(), cause.trim())
}

/// The janitor's job: waits for the end of the process that serves `folder`, and clears up after it.
pub(crate) fn clear_when_input_ends(folder: &Path) -> Result<()> {
    io::copy(&mut io::stdin(), &mut io::sink())?;
    clear_if_dead(folder);
    Ok(())
}

/// Unmounts `folder` if it is a FUSE mount whose process has gone.
fn clear_if_dead(folder: &Path) {
    if !matches!(rustix::fs::statvfs(folder), Err(Errno::NOTCONN | Errno::CONNABORTED)) {
        return;
    }
    #[cfg(target_os = "linux")]
    if rustix::mount::unmount(folder, rustix::mount::UnmountFlags::DETACH).is_ok() {
        return;
    }
    for helper in ["fusermount3", "fusermount"] {
        if Command::new(helper).args(["-u", "-z", "-q", "--"]).arg(folder).status().is_ok() {
            break;
        }
    }
}
