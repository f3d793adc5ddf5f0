//! What the controller learns in one round trip.

use std::time::Duration;

/// The queueing delay to aim for on a path with this round trip.
pub(super) fn target(round_trip: Duration) -> Duration {
    (round_trip / 8).clamp(Duration::from_millis(25), Duration::from_millis(60))
}

/// What has been measured in one round. Rates are in bytes a second, for the whole site.
#[derive(Clone, Copy, Debug)]
pub(super) struct Round {
    pub(super) length: Duration,
    /// The round trip over an empty queue.
    pub(super) round_trip: Duration,
    pub(super) delay: Duration,
    pub(super) download_rate: f64,
    /// Small requests included.
    pub(super) total_rate: f64,
    /// The last grant has taken effect.
    pub(super) is_obeyed: bool,
    /// Some download uses all that it is granted, and one that somebody waits for does.
    pub(super) any_wants_more: bool,
    pub(super) awaited_wants_more: bool,
}
