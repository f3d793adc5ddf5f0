//! Gives up on a silent origin, and finds out whether the origin or the link is to blame.
//!
//! That matters to a peer that has asked this node. If only this node's link is down, the peer can
//! still go to the origin itself.

use std::{pin::pin, sync::Arc, time::Duration};

use cloudlet_core::Error;
use futures_util::future::join;
use http::Uri;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use super::{client::Client, errors::host};

/// During this last part of a silence, a new connection is tried as a probe of the link.
const PROBE_FOR: Duration = Duration::from_secs(3);

pub(super) struct SilenceTimeout {
    client: Arc<Client>,
    limit: Duration,
}

impl SilenceTimeout {
    pub(super) fn new(client: Arc<Client>, limit: Duration) -> Self {
        Self { client, limit }
    }

    /// Waits for `work`. Past the limit, the error is `Timeout` if the origin at `uri` still takes
    /// connections, and `CutOff` if it does not.
    pub(super) async fn wait<T>(
        &self,
        uri: &Uri,
        work: impl Future<Output = T>,
    ) -> Result<T, Error> {
        let mut work = pin!(work);
        let probe_for = PROBE_FOR.min(self.limit / 2);
        if let Ok(done) = timeout(self.limit - probe_for, &mut work).await {
            return Ok(done);
        }
        // The probe gets only half of the time that is left. A link that returns later than that
        // has left the origin no time to answer, so the link is to blame.
        let probe = async { timeout(probe_for / 2, self.client.reaches(uri)).await == Ok(true) };
        let (is_reachable, ()) = tokio::select! {
            biased;
            done = work => return Ok(done),
            verdict = Box::pin(join(probe, sleep(probe_for))) => verdict,
        };
        let limit = humantime::format_duration(self.limit);
        let message = format!("the origin {} was silent for {limit}", host(uri)).into();
        Err(if is_reachable { Error::Timeout(message) } else { Error::CutOff(message) })
    }

    /// Like [`Self::wait`], but the time starts again at each sign of `progress`.
    pub(super) async fn wait_with_progress<T>(
        &self,
        uri: &Uri,
        work: impl Future<Output = T>,
        progress: &Notify,
    ) -> Result<T, Error> {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                done = &mut work => return Ok(done),
                moved = self.wait(uri, progress.notified()) => moved?,
            }
        }
    }
}
