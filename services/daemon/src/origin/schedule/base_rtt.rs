//! The round trip of a path when its queue is empty.

use std::time::Duration;

use tokio::time::Instant;

use super::round::target;

/// A longer path, after a change of route, is noticed within twice this time.
const PERIOD: Duration = Duration::from_secs(120);

#[derive(Clone, Copy)]
pub(super) struct BaseRtt {
    least: Duration,
    least_of_period: Duration,
    period_began: Instant,
}

impl BaseRtt {
    pub(super) fn new(rtt: Duration, now: Instant) -> Self {
        Self { least: rtt, least_of_period: rtt, period_began: now }
    }

    pub(super) fn get(&self) -> Duration {
        self.least
    }

    pub(super) fn observe(&mut self, rtt: Duration, now: Instant) {
        self.least = self.least.min(rtt);
        self.least_of_period = self.least_of_period.min(rtt);
        if now - self.period_began >= PERIOD {
            // A smaller rise is the site's own queue. Taken for the path, it would grow each period.
            if self.least_of_period > self.least + 2 * target(self.least) {
                self.least = self.least_of_period;
            }
            self.least_of_period = Duration::MAX;
            self.period_began = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_standing_queue_is_not_taken_for_the_path_but_a_longer_route_is() {
        let began = Instant::now();
        let after_ten_minutes_of = |millis| {
            let mut base = BaseRtt::new(Duration::from_millis(100), began);
            for second in 0..600 {
                base.observe(Duration::from_millis(millis), began + Duration::from_secs(second));
            }
            base.get().as_millis()
        };
        assert_eq!([40, 130, 600].map(after_ten_minutes_of), [40, 100, 600]);
    }
}
