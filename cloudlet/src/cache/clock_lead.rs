//! Remembers how far the cache's clock is ahead of the system's.
//!
//! The cache's clock never steps, so it stays ahead when the system's is set back. Copies are stored
//! with its times. If the next run began at the system's time, they would look younger than they are.

use std::{fs, path::PathBuf, time::Duration};

use tokio::time::sleep;

use crate::{Clock, files, machine::spawn_blocking};

const LOOK_EVERY: Duration = Duration::from_secs(1);

/// A smaller change is not worth a write.
const TOLERANCE: Duration = Duration::from_secs(1);

pub(super) struct ClockLead {
    path: PathBuf,
    clock: Clock,
    at_start: Duration,
}

impl ClockLead {
    /// Starts a clock with the lead that the last run has noted at `path`. Blocks.
    pub(super) fn open(path: PathBuf) -> Self {
        let millis = fs::read(&path).ok().and_then(|sealed| files::unseal::<u64>(&sealed));
        let at_start = Duration::from_millis(millis.unwrap_or_default());
        Self { path, clock: Clock::start_ahead(at_start), at_start }
    }

    pub(super) fn clock(&self) -> Clock {
        self.clock
    }

    /// Notes each change of the lead, for ever.
    pub(super) async fn run(&self) {
        let mut noted = self.at_start;
        loop {
            sleep(LOOK_EVERY).await;
            let lead = self.clock.now().since(Clock::wall());
            if lead.abs_diff(noted) > TOLERANCE {
                let path = self.path.clone();
                let sealed = files::seal(&(lead.as_millis() as u64));
                if let Ok(Ok(())) =
                    spawn_blocking(move || files::replace(&path, &sealed, true)).await
                {
                    noted = lead;
                }
            }
        }
    }
}
