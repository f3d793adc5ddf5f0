//! A simulated slow link: a delay, and a bandwidth that all transfers share.

use std::{fmt, str::FromStr, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

/// Timers are no finer than this, so shorter waits are left to add up.
const TICK: Duration = Duration::from_millis(1);

/// A rate in bits a second. Parses `50Mbit`, `1.5 Gbit/s` and `800kbps`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bandwidth(pub(crate) f64);

impl FromStr for Bandwidth {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let read = |text: &str| {
            let text = ["bit/s", "bit", "bps"].iter().find_map(|unit| text.strip_suffix(unit))?;
            let scaled = |&(prefix, scale): &(&str, f64)| {
                Some(text.strip_suffix(prefix)?.trim().parse::<f64>().ok()? * scale)
            };
            [("k", 1e3), ("m", 1e6), ("g", 1e9), ("", 1.0)].iter().find_map(scaled)
        };
        let rate =
            read(&text.trim().to_ascii_lowercase()).filter(|rate| rate.is_finite() && *rate >= 1e3);
        rate.map(Self).ok_or("expected a rate of 1kbit or more, such as 50Mbit")
    }
}

impl fmt::Display for Bandwidth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} Mbit/s", self.0 / 1e6)
    }
}

/// The link between a site and the demo cloud.
#[derive(Debug)]
pub struct Link {
    round_trip: Duration,
    bandwidth: Option<Bandwidth>,
    busy_until: Mutex<Instant>,
}

impl Link {
    /// A link that delays each reply by `round_trip`. Without a bandwidth, bodies take no time.
    pub fn new(round_trip: Duration, bandwidth: Option<Bandwidth>) -> Self {
        Self { round_trip, bandwidth, busy_until: Mutex::new(Instant::now()) }
    }

    pub(crate) async fn round_trip(&self) {
        if !self.round_trip.is_zero() {
            sleep(self.round_trip).await;
        }
    }

    /// Waits until `bytes` more have had their turn on the link.
    pub(crate) async fn carry(&self, bytes: usize) {
        let Some(Bandwidth(rate)) = self.bandwidth else { return };
        let now = Instant::now();
        let done = {
            let mut busy_until = self.busy_until.lock();
            // A sender that its timer woke late has not left the link idle.
            *busy_until =
                (*busy_until).max(now - TICK) + Duration::from_secs_f64(bytes as f64 * 8.0 / rate);
            *busy_until
        };
        if done > now + TICK {
            sleep_until(done).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_needs_a_unit_of_bits() {
        assert_eq!("1.5 Gbit/s".parse(), Ok(Bandwidth(1.5e9)));
        assert_eq!("800kbps".parse(), Ok(Bandwidth(8e5)));
        for text in ["50", "50MB", "-1Mbit", "0bit", "infbit"] {
            assert!(text.parse::<Bandwidth>().is_err(), "{text}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn transfers_share_the_bandwidth() {
        let link = Link::new(Duration::ZERO, Some(Bandwidth(8e6)));
        let start = Instant::now();
        let send_a_megabyte = async || {
            for _ in 0..10_000 {
                link.carry(100).await;
            }
        };
        tokio::join!(send_a_megabyte(), send_a_megabyte());
        assert!((1995..=2005).contains(&start.elapsed().as_millis()), "{:?}", start.elapsed());
    }
}
