//! What the planner remembers of one download's connection, from round to round.

use std::{net::IpAddr, time::Duration};

use tokio::time::Instant;

use super::{Urgency, shares::Claim};

/// A connection that has this share of its window in flight is held back by it.
const FULL_WINDOW: f64 = 0.7;

/// The weight of the latest round in a rate. A connection's packets come in bursts, so one round
/// may catch two of them, or none.
const SMOOTHING: f64 = 0.4;

/// A rate that `is_unlimited` may be doubling each round, and a mean would lag far behind that.
pub(super) fn smoothed(mean: f64, latest: f64, is_unlimited: bool) -> f64 {
    if is_unlimited && latest > mean { latest } else { mean + SMOOTHING * (latest - mean) }
}

/// A connection with a download on it, as it is now.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    pub(super) id: u64,
    pub(super) origin: IpAddr,
    pub(super) urgency: Urgency,
    /// All the bytes that it has ever brought.
    pub(super) received: u64,
    /// What the origin may still send. TCP cannot take that back, so a cut has to wait for it.
    pub(super) allowed: u64,
    /// The least round trip since the last sample.
    pub(super) rtt: Option<Duration>,
    /// A read has had to wait since the last sample.
    pub(super) was_paced: bool,
}

/// What a connection may take.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Limit {
    /// The bytes in flight.
    pub(super) window: Option<u32>,
    /// The bytes a second that are read from it.
    pub(super) pace: Option<f64>,
    /// These are meant to hold it back, and not merely to bound it.
    pub(super) is_share: bool,
}

pub(super) struct Gauge {
    pub(super) latest: Sample,
    pub(super) sampled_at: Instant,
    /// When its part of this round began, with what it had received by then.
    since: (Instant, u64),
    least_rtt: Option<Duration>,
    was_paced: bool,
    /// The present window and the last round's, since a change takes a round trip to show.
    windows: [Option<u32>; 2],
    /// The rest is about the rounds that have ended.
    rate: f64,
    wants_more: bool,
    rtts: [Option<Duration>; 2],
    in_flight: [f64; 3],
    obeys: bool,
}

impl Gauge {
    /// A new download claims nothing yet. TCP takes some rounds to speed up, and until then the
    /// others use the link.
    pub(super) fn new(sample: Sample, now: Instant) -> Self {
        Self {
            latest: sample,
            sampled_at: now,
            since: (now, sample.received),
            least_rtt: None,
            was_paced: false,
            windows: [None; 2],
            rate: 0.0,
            wants_more: false,
            rtts: [None; 2],
            in_flight: [0.0; 3],
            obeys: true,
        }
    }

    pub(super) fn note(&mut self, sample: Sample, now: Instant) {
        self.latest = sample;
        self.sampled_at = now;
        self.least_rtt = self.least_rtt.into_iter().chain(sample.rtt).min();
        self.was_paced |= sample.was_paced;
    }

    pub(super) fn set_limit(&mut self, limit: Limit) {
        self.windows[0] = limit.window;
    }

    /// Ends a round that `began` then.
    pub(super) fn end_round(&mut self, began: Instant, now: Instant) {
        let bytes = self.latest.received - self.since.1;
        let rate = bytes as f64 / (now - began.min(self.since.0)).as_secs_f64();
        self.rate = smoothed(self.rate, rate, self.windows == [None; 2]);
        self.rtts = [self.least_rtt.take(), self.rtts[0]];
        let in_flight = rate * self.rtts[0].unwrap_or_default().as_secs_f64();
        self.in_flight = [in_flight, self.in_flight[0], self.in_flight[1]];
        self.obeys = self.windows[0]
            .is_none_or(|window| FULL_WINDOW * self.latest.allowed as f64 <= f64::from(window));
        let lately = in_flight.max(self.in_flight[1]);
        let fills = |window: u32| lately >= FULL_WINDOW * f64::from(window);
        // Without a limit, nothing new is learnt of what it would do with more.
        self.wants_more = std::mem::take(&mut self.was_paced)
            || self.windows.into_iter().flatten().min().map_or(self.wants_more, fills);
        self.windows[1] = self.windows[0];
        self.since = (now, self.latest.received);
    }

    pub(super) fn rate(&self) -> f64 {
        self.rate
    }

    /// The most that it has had in flight lately.
    pub(super) fn peak_in_flight(&self) -> f64 {
        self.in_flight.into_iter().fold(0.0, f64::max)
    }

    /// Whether its window has taken effect.
    pub(super) fn obeys(&self) -> bool {
        self.obeys
    }

    /// The least round trip of the last round.
    pub(super) fn rtt(&self) -> Option<Duration> {
        self.rtts[0]
    }

    /// A round trip that two rounds bear out. The system's estimate can fall short just after a cut.
    pub(super) fn confirmed_rtt(&self) -> Option<Duration> {
        Some(self.rtts[0]?.max(self.rtts[1]?))
    }

    pub(super) fn claim(&self) -> Claim {
        let Self { rate, wants_more, .. } = *self;
        Claim { urgency: self.latest.urgency, connections: 1, rate, wants_more }
    }
}
