//! The origins that the site has lately failed to reach.

use std::{collections::VecDeque, time::Duration};

use http::{Uri, uri::Authority};
use parking_lot::Mutex;
use tokio::time::Instant;

const REMEMBER_FOR: Duration = Duration::from_secs(60);
const MAX_ORIGINS: usize = 16;

/// Each with the time of its last failure, the latest first.
#[derive(Default)]
pub(super) struct UnreachableOrigins(Mutex<VecDeque<(Option<Authority>, Instant)>>);

impl UnreachableOrigins {
    pub(super) fn insert(&self, url: &Uri) {
        let mut origins = self.0.lock();
        origins.retain(|(origin, _)| origin.as_ref() != url.authority());
        origins.truncate(MAX_ORIGINS - 1);
        origins.push_front((url.authority().cloned(), Instant::now()));
    }

    pub(super) fn contains(&self, url: &Uri) -> bool {
        let origins = self.0.lock();
        origins
            .iter()
            .any(|(origin, at)| origin.as_ref() == url.authority() && at.elapsed() < REMEMBER_FOR)
    }
}
