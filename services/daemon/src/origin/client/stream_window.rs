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

    /// As much of the `wanted` size as so many `streams` can fill with `room` bytes more, if that
    /// is worth a change.
    pub(super) fn within(&self, wanted: u32, room: u64, streams: usize) -> Option<u32> {
        let affordable = u64::from(self.size) + room / streams.max(1) as u64;
        let size = affordable.min(wanted.into()) as u32;
        (size == wanted || size >= 2 * self.size).then_some(size)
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
        // The next change has to wait a round trip for the origin's answer, while TCP doubles.
        (wanted > self.size).then(|| wanted.max(2 * self.size).min(GREATEST_WINDOW))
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
    fn the_window_grows_no_further_than_all_its_streams_have_room_for() {
        let window = StreamWindow::new(Duration::from_millis(100), Instant::now());
        let sizes = [1, 8, 64].map(|streams| window.within(8 << 20, 20 << 20, streams));
        assert_eq!(sizes, [Some(8 << 20), Some(3 << 20), None]);
    }

    #[test]
    fn the_window_stays_ahead_of_slow_start_up_to_its_bound() {
        let doubling: Vec<_> = (0..10).map(|round| 14 << round).collect();
        let sizes = sizes(&doubling);
        assert!(sizes.iter().zip(&doubling[2..]).all(|(size, later)| size > later), "{sizes:?}");
        assert_eq!(sizes[9], u64::from(GREATEST_WINDOW) / 1000);
    }

    /// What has arrived after nine round trips of slow start at 100 Mbit/s. The origin hears of a
    /// new size, and of what has been read, only after a round trip.
    fn slow_start(round_trip_ms: usize, first_flight: u64, has_window: bool) -> u64 {
        let began = Instant::now();
        let mut window = StreamWindow::new(Duration::from_millis(round_trip_ms as u64), began);
        let (mut received, mut released, mut answered_at) = (0, 0, 0);
        // For each millisecond, the most that TCP and the window let arrive by then.
        let mut limits = vec![(0, 0); round_trip_ms];
        for ms in 0..10 * round_trip_ms {
            let (by_tcp, by_window) = limits[ms];
            let most = if has_window { by_tcp.min(by_window) } else { by_tcp };
            let now = began + Duration::from_millis(ms as u64);
            if most > received {
                if let Some(size) = window.larger_size(received, now).filter(|_| ms > answered_at) {
                    window.set_size(size);
                    answered_at = ms + round_trip_ms;
                }
                received = most.min(received + 12_500);
            }
            if received - released >= u64::from(window.size / 3) {
                released = received;
            }
            limits.push((2 * received + first_flight, released + u64::from(window.size)));
        }
        received
    }

    #[test]
    fn a_size_that_takes_a_round_trip_to_act_never_holds_slow_start_back() {
        for round_trip_ms in [100, 300, 600] {
            for first_flight in (10_000..=20_000).step_by(1000) {
                let [with, without] =
                    [true, false].map(|it| slow_start(round_trip_ms, first_flight, it));
                assert_eq!(with, without, "{round_trip_ms} ms, {first_flight} bytes at first");
            }
        }
    }

    #[test]
    fn what_comes_at_once_after_a_loss_does_not_count() {
        let after_loss = sizes(&[125, 125, 125, 0, 0, 0, 500, 125, 125]);
        assert_eq!(after_loss, sizes(&[125; 9]));
        assert_eq!(after_loss[8], 1048, "one doubling is enough for this path");
    }
}
