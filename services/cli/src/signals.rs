//! SIGTERM and Ctrl-C.

use anyhow::{Result, anyhow};
use tokio::signal::unix::{SignalKind, signal};

/// Starts to listen for a request to stop, and returns a future that waits for one.
pub(crate) fn stop_requested() -> Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Drops `work` on a request to stop, so that its child processes and temporary files go too.
pub(crate) async fn interruptible<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::select! {
        biased;
        () = stop_requested()? => Err(anyhow!("interrupted")),
        result = work => result,
    }
}
