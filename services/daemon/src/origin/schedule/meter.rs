//! Counts every byte from origins, and holds the site to `--link-rate`.
//!
//! Each node has a bucket that fills at the whole site's rate, and takes from it what it reads and
//! what its peers report. So the site keeps to the rate however its traffic is spread.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Flow, bucket::Bucket, planner::Totals};

/// Peers' bytes come in lumps, with their reports. A shallower bucket would overflow between them.
const DEPTH: Duration = Duration::from_millis(500);

/// Small requests may run the bucket this far into debt, and so go before downloads.
const CREDIT_OF_SMALL: Duration = Duration::from_millis(250);

/// The share of a full packet that is not IP's and TCP's headers.
const PAYLOAD: f64 = 1448.0 / 1500.0;

#[derive(Default)]
pub(super) struct Meter {
    received: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    on_the_link: Totals,
    bucket: Option<Bucket>,
}

impl Meter {
    pub(super) fn received(&self) -> u64 {
        self.received.load(Relaxed)
    }

    pub(super) fn on_the_link(&self) -> Totals {
        self.state.lock().on_the_link
    }

    /// The most that the site may read, in bytes a second.
    pub(super) fn cap(&self) -> Option<f64> {
        self.state.lock().bucket.as_ref().map(Bucket::rate)
    }

    pub(super) fn set_link_rate(&self, bytes_a_second: Option<f64>) {
        let cap = bytes_a_second.map(|rate| rate * PAYLOAD);
        Bucket::set_rate(&mut self.state.lock().bucket, cap, DEPTH);
    }

    /// How long a read must wait, which `yields` to small requests or not, and the cap.
    pub(super) fn wait(&self, yields: bool, now: Instant) -> Option<(Duration, f64)> {
        let credit = if yields { Duration::ZERO } else { CREDIT_OF_SMALL };
        let mut state = self.state.lock();
        state.bucket.as_mut().map(|bucket| (bucket.debt(now).saturating_sub(credit), bucket.rate()))
    }

    pub(super) fn count(&self, flow: &Flow, bytes: u64, now: Instant) {
        self.received.fetch_add(bytes, Relaxed);
        let State { on_the_link, bucket } = &mut *self.state.lock();
        if flow.is_far() || bucket.is_some() {
            let Totals { downloads, small } = on_the_link;
            *(if flow.is_listed() { downloads } else { small }) += bytes;
        }
        bucket.iter_mut().for_each(|bucket| bucket.take(bytes, now));
    }

    /// Takes what a peer has read.
    pub(super) fn charge(&self, bytes: u64, now: Instant) {
        self.state.lock().bucket.iter_mut().for_each(|bucket| bucket.take(bytes, now));
    }
}
