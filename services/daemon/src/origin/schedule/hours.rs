//! The hours of the day to which background work is confined.

use std::time::Duration;

use cloudlet_core::Clock;
use jiff::{Timestamp, tz::TimeZone};
use tokio::{sync::watch, time::timeout};

use crate::settings::Hours;

/// The time zone may change its offset meanwhile.
const LOOK_EVERY: Duration = Duration::from_secs(10);

/// `--background-hours`, in the node's time zone.
#[derive(Clone)]
pub(crate) struct BackgroundHours {
    hours: watch::Sender<Option<Hours>>,
}

impl BackgroundHours {
    pub(super) fn new() -> Self {
        Self { hours: watch::Sender::new(None) }
    }

    pub(super) fn set(&self, hours: Option<Hours>) {
        self.hours.send_replace(hours);
    }

    /// The hours that background work is waiting for, unless it may run now.
    pub(crate) fn closed_until(&self) -> Option<Hours> {
        let hours = (*self.hours.borrow())?;
        let now = Timestamp::try_from(std::time::SystemTime::from(Clock::start().now())).ok()?;
        (!hours.contain(TimeZone::system().to_datetime(now).time())).then_some(hours)
    }

    /// Returns once background work may run.
    pub(crate) async fn wait(&self) {
        let mut changes = self.hours.subscribe();
        while self.closed_until().is_some() {
            _ = timeout(LOOK_EVERY, changes.changed()).await;
        }
    }
}
