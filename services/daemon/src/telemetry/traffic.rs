//! Counts clients' requests in a form that adds up over nodes, and keeps their recent history.

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use cloudlet_proto::v1::Traffic;
use parking_lot::Mutex;

use super::Outcome;

pub(crate) const STEP: Duration = Duration::from_secs(2);
pub(crate) const STEPS_KEPT: usize = 300;
const STEPS_A_MINUTE: usize = 30;

/// The last one takes every time from 33 s on.
const BUCKETS: usize = 26;

#[derive(Default)]
pub(crate) struct ClientTraffic {
    outcomes: [AtomicU64; Outcome::ALL.len()],
    buckets: [AtomicU64; BUCKETS],
    total_micros: AtomicU64,
    sent_bytes: AtomicU64,
    history: Mutex<History>,
}

#[derive(Default)]
struct History {
    /// The totals at the end of the last step.
    total: Traffic,
    steps: VecDeque<Traffic>,
}

impl ClientTraffic {
    pub(super) fn count(&self, outcome: Outcome, time: Duration) {
        let micros = time.as_micros() as u64;
        self.outcomes[outcome as usize].fetch_add(1, Relaxed);
        self.buckets[(micros.max(1).ilog2() as usize).min(BUCKETS - 1)].fetch_add(1, Relaxed);
        self.total_micros.fetch_add(micros, Relaxed);
    }

    pub(super) fn count_sent(&self, bytes: u64) {
        self.sent_bytes.fetch_add(bytes, Relaxed);
    }

    pub(crate) fn total(&self, origin_bytes: u64) -> Traffic {
        let [local, peer, origin, stale, error] =
            self.outcomes.each_ref().map(|count| count.load(Relaxed));
        with_quantiles(Traffic {
            local,
            peer,
            origin,
            stale,
            error,
            sent_bytes: self.sent_bytes.load(Relaxed),
            origin_bytes,
            total_micros: self.total_micros.load(Relaxed),
            time_buckets: self.buckets.iter().map(|count| count.load(Relaxed)).collect(),
            ..Traffic::default()
        })
    }

    pub(crate) fn end_step(&self, origin_bytes: u64) {
        let total = self.total(origin_bytes);
        let History { total: before, steps } = &mut *self.history.lock();
        steps.push_back(combine(&total, before, u64::saturating_sub));
        steps.drain(..steps.len().saturating_sub(STEPS_KEPT));
        *before = total;
    }

    /// Oldest first.
    pub(crate) fn history(&self) -> Vec<Traffic> {
        self.history.lock().steps.iter().cloned().collect()
    }
}

pub(crate) fn last_minute(history: &[Traffic]) -> Traffic {
    sum(history.iter().rev().take(STEPS_A_MINUTE))
}

pub(crate) fn sum<'a>(all: impl IntoIterator<Item = &'a Traffic>) -> Traffic {
    all.into_iter().fold(Traffic::default(), |sum, more| combine(&sum, more, u64::saturating_add))
}

fn combine(a: &Traffic, b: &Traffic, with: fn(u64, u64) -> u64) -> Traffic {
    let bucket = |traffic: &Traffic, at| traffic.time_buckets.get(at).copied().unwrap_or(0);
    with_quantiles(Traffic {
        local: with(a.local, b.local),
        peer: with(a.peer, b.peer),
        origin: with(a.origin, b.origin),
        stale: with(a.stale, b.stale),
        error: with(a.error, b.error),
        sent_bytes: with(a.sent_bytes, b.sent_bytes),
        origin_bytes: with(a.origin_bytes, b.origin_bytes),
        total_micros: with(a.total_micros, b.total_micros),
        time_buckets: (0..BUCKETS).map(|at| with(bucket(a, at), bucket(b, at))).collect(),
        ..Traffic::default()
    })
}

fn with_quantiles(traffic: Traffic) -> Traffic {
    let counts = || traffic.time_buckets.iter().map(|&count| count as f64);
    let quantile = |share: f64| {
        let mut rank = share * counts().sum::<f64>();
        for (power, count) in counts().enumerate().filter(|&(_, count)| count > 0.0) {
            if rank <= count {
                return (power as f64 + rank / count).exp2() / 1e3;
            }
            rank -= count;
        }
        0.0
    };
    Traffic { p50_ms: quantile(0.5), p99_ms: quantile(0.99), ..traffic }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_add_up_to_the_total_and_quantiles_are_within_their_bucket() {
        let traffic = ClientTraffic::default();
        for step in 1..=STEPS_KEPT as u64 + 10 {
            (0..98).for_each(|_| traffic.count(Outcome::Local, Duration::from_micros(100)));
            (0..2).for_each(|_| traffic.count(Outcome::Origin, Duration::from_millis(80)));
            traffic.end_step(7 * step);
        }
        let history = traffic.history();
        assert_eq!(history.len(), STEPS_KEPT);
        let minute = last_minute(&history);
        assert_eq!((minute.local, minute.origin, minute.origin_bytes), (30 * 98, 60, 30 * 7));
        assert!(
            (0.064..0.128).contains(&minute.p50_ms) && (65.0..132.0).contains(&minute.p99_ms),
            "{minute:?}"
        );
    }
}
