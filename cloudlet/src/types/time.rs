//! The one place that reads the wall clock.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::Instant;

/// A point in time, in milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub(crate) u64);

impl Timestamp {
    /// Milliseconds since the Unix epoch.
    pub fn as_millis(self) -> u64 {
        self.0
    }

    /// The point that is `time` later, unless that is past the end of time.
    pub(crate) fn after(self, time: Duration) -> Option<Self> {
        self.0.checked_add(time.as_millis().try_into().ok()?).map(Self)
    }

    /// The point that is `time` earlier, or the epoch.
    pub(crate) fn before(self, time: Duration) -> Self {
        Self(self.0.saturating_sub(time.as_millis().try_into().unwrap_or(u64::MAX)))
    }

    /// The time that has passed since `earlier`, or zero if that is later.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self(time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64))
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        UNIX_EPOCH + Duration::from_millis(time.0)
    }
}

/// Wall time that never steps: it is read once, and then follows tokio's monotonic clock.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    wall: Timestamp,
    started: Instant,
}

impl Clock {
    /// Starts a clock at the system's time.
    pub fn start() -> Self {
        Self::start_ahead(Duration::ZERO)
    }

    pub(crate) fn start_ahead(lead: Duration) -> Self {
        let wall = Self::wall();
        Self { wall: wall.after(lead).unwrap_or(wall), started: Instant::now() }
    }

    /// The system's time, which may have been corrected since any clock was started. It is for
    /// dates that others write or read, and not for measuring.
    pub(crate) fn wall() -> Timestamp {
        crate::machine::wall_time().into()
    }

    /// The current time.
    pub fn now(&self) -> Timestamp {
        Timestamp(self.wall.0 + self.started.elapsed().as_millis() as u64)
    }
}
