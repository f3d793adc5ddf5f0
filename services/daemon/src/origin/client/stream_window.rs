//! Sizes the window of an HTTP/2 connection's streams to what it carries in a round trip.

use std::time::Duration;

use tokio::time::Instant;

/// The bounds of a stream's window, which is also what a reader that pauses leaves in memory.
pub(super) const LEAST_WINDOW: u32 = 512 << 10;
const GREATEST_WINDOW: u32 = 16 << 20;

/// A stream's window has room for so many round trips of what has been arriving. TCP may double its
/// rate twice before a new size takes effect, and h2 renews a window only once a third is used.
const ROUND_TRIPS: u64 = 6;

/// It never shrinks: h2 would not renew a window that a smaller size has used up.
pub(super) struct StreamWindow {
    size: u32,
    round_trip: Duration,
    /// When this round trip began, with what had been received by then.
    since: (Instant, u64),
    /// What the last one has brought.
    last_bytes: u64,
}

impl StreamWindow {
    pub(super) fn new(round_trip: Duration, now: Instant) -> Self {
        let round_trip = round_trip.max(Duration::from_millis(1));
        Self { size: LEAST_WINDOW, round_trip, since: (now, 0), last_bytes: 0 }
    }

    pub(super) fn set_size(&mut self, size: u32) {
        self.size = size;
    }

    /// The size that the path needs, if that is more than the present one.
    pub(super) fn larger_size(&mut self, received: u64, now: Instant) -> Option<u32> {
        let (began, before) = self.since;
        if now - began > self.round_trip {
            let round_trips = (now - began).div_duration_f64(self.round_trip);
            self.last_bytes = ((received - before) as f64 / round_trips) as u64;
            self.since = (now, received);
        }
        // Once a loss is repaired, all that has waited behind it comes at once. That is no rate.
        let bytes = (received - self.since.1).min(3 * self.last_bytes);
        let wanted = (ROUND_TRIPS * bytes).min(GREATEST_WINDOW.into()) as u32;
        (wanted > self.size).then(|| wanted.max(self.size + self.size / 4).min(GREATEST_WINDOW))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The size after each round trip, of which each brings so many kB.
    fn sizes(kilobytes: &[u64]) -> Vec<u64> {
        let round_trip = Duration::from_millis(100);
        let mut now = Instant::now();
        let mut window = StreamWindow::new(round_trip, now);
        let mut received = 0;
        let round = |kilobytes: &u64| {
            now += round_trip + Duration::from_millis(1);
            for bytes in [0, kilobytes * 1000] {
                received += bytes;
                window.larger_size(received, now).inspect(|&size| window.set_size(size));
            }
            u64::from(window.size) / 1000
        };
        kilobytes.iter().map(round).collect()
    }

    #[test]
    fn the_window_stays_ahead_of_slow_start_up_to_its_bound() {
        let doubling: Vec<_> = (0..10).map(|round| 14 << round).collect();
        let sizes = sizes(&doubling);
        assert!(sizes.iter().zip(&doubling[2..]).all(|(size, later)| size > later), "{sizes:?}");
        assert_eq!(sizes[9], u64::from(GREATEST_WINDOW) / 1000);
    }

    #[test]
    fn what_comes_at_once_after_a_loss_does_not_count() {
        let sizes = sizes(&[125, 125, 125, 0, 0, 0, 500, 125, 125]);
        assert!(sizes[8] < 1000, "{sizes:?}");
    }
}
