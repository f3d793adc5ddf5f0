//! Adaptive lifetimes: what validations teach about an object, and what follows from it.

use std::{str::FromStr, time::Duration};

use crate::{ParseError, Share};

/// The weight that an object's past keeps at each change, and that its demand keeps at each
/// validation.
const CHANGE_MEMORY: f64 = 0.7;
const DEMAND_MEMORY: f64 = 0.8;

/// Demand alone does not cut a lifetime below this many seconds.
const SHORTEST_FOR_DEMAND: f64 = 1.0;

/// A shorter lifetime is not worth renewing early: ages are told to origins in whole seconds.
const SHORTEST_RENEWED: Duration = Duration::from_secs(2);
const LONGEST_LEAD: Duration = Duration::from_secs(60);

/// The requests that a lifetime must be expected to get, to the nearest one: six, and three.
const READS_FOR_PREFETCH: f64 = 5.5;
const READS_FOR_PIGGYBACK: f64 = 2.5;

/// The most copies that wait for a contact with their origin. The one that has waited longest goes.
pub const MAX_WAITING: usize = 1024;

/// The most conditional requests that follow one contact with an origin.
pub const PER_CONTACT: usize = 8;

/// The longest that a site goes without asking an origin's batch endpoint for its changes.
pub const FOLLOW_EVERY: Duration = Duration::from_secs(15);

/// How an object's history becomes a lifetime.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Estimator {
    /// As long as the chance of a stale reply stays within the route's risk.
    #[default]
    Risk,
    /// The running average of the interval between changes.
    Average,
}

impl Estimator {
    /// The estimator's name in the configuration.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Risk => "risk",
            Self::Average => "average",
        }
    }
}

impl FromStr for Estimator {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut all = [Self::Risk, Self::Average].into_iter();
        let named = all.find(|estimator| estimator.as_str().eq_ignore_ascii_case(text));
        named.ok_or(ParseError("expected risk or average"))
    }
}

/// What the origin's answer showed about a copy.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Validation {
    /// The time since the origin last vouched for the copy.
    pub elapsed: Duration,
    /// The requests that the copy answered in that time.
    pub reads: u32,
    /// Whether the origin has another version now.
    pub changed: bool,
    /// How old the origin's version is, if `Last-Modified` tells.
    pub unchanged_for: Option<Duration>,
}

/// How an object has changed and been read, up to its last validation.
///
/// It is stored and sent with the copy, so that every node gives that the same lifetime. Times are
/// in seconds, and the sums fade.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct History {
    /// For how long the present version is known to have lasted.
    #[prost(double, tag = "1")]
    unchanged: f64,
    /// The earlier versions, and how long they are known to have lasted in all.
    #[prost(float, tag = "2")]
    versions: f32,
    #[prost(float, tag = "3")]
    lasted: f32,
    /// The running average of the time from one change that was seen to the next.
    #[prost(float, tag = "4")]
    interval: f32,
    /// Requests, and the time in which they came.
    #[prost(float, tag = "5")]
    reads: f32,
    #[prost(float, tag = "6")]
    watched: f32,
    /// It was fetched for a personal request.
    #[prost(bool, tag = "7")]
    pub(crate) is_personal: bool,
    /// The id of that request's client. Version 0.1.0 did not note it, and took only some
    /// personal requests for such, so its copies may be anybody's.
    #[prost(fixed64, optional, tag = "8")]
    pub(crate) fetched_for: Option<u64>,
}

/// A renewal that no client has asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Refresh {
    /// Worth a request of its own, before the copy expires.
    Prefetch,
    /// Worth a request if the node contacts the origin anyway.
    Piggyback,
    /// Worth only a place in a batch.
    Batched,
}

impl History {
    /// The history of an object that is seen for the first time.
    pub fn new(unchanged_for: Option<Duration>) -> Self {
        Self { unchanged: unchanged_for.unwrap_or_default().as_secs_f64(), ..Self::default() }
    }

    /// This history, one validation later.
    #[must_use]
    pub fn after(&self, seen: Validation) -> Self {
        let elapsed = seen.elapsed.as_secs_f64();
        let told = Self::new(seen.unchanged_for).unchanged;
        let fade = |sum: f32, memory: f64, new: f64| (f64::from(sum) * memory + new) as f32;
        let mut next = Self {
            unchanged: told.max(self.unchanged + elapsed),
            reads: fade(self.reads, DEMAND_MEMORY, seen.reads.into()),
            watched: fade(self.watched, DEMAND_MEMORY, elapsed),
            ..*self
        };
        if seen.changed {
            // Whatever `Last-Modified` says, the change came after the last validation.
            next.unchanged = told.min(elapsed);
            // Any number of versions may have come and gone in between, so that time counts for
            // none of them.
            next.versions = fade(self.versions + 1.0, CHANGE_MEMORY, 0.0);
            next.lasted = fade(self.lasted + self.unchanged as f32, CHANGE_MEMORY, 0.0);
            let interval = self.unchanged + elapsed - next.unchanged;
            let memory = if self.versions > 0.0 { CHANGE_MEMORY } else { 0.0 };
            next.interval = fade(self.interval, memory, (1.0 - memory) * interval);
        }
        next
    }

    /// This history, for a copy that was fetched for the same client as that of `other`.
    pub(crate) fn with_audience_of(self, other: &Self) -> Self {
        Self { is_personal: other.is_personal, fetched_for: other.fetched_for, ..self }
    }

    /// The renewal that a copy deserves, if it has answered `reads` requests in its `lifetime`.
    ///
    /// A renewal starts a lifetime that may see few requests, so it gets a message of its own only
    /// if several are expected.
    pub fn refresh(&self, reads: u32, lifetime: Duration) -> Option<Refresh> {
        let next = self.after(Validation { elapsed: lifetime, reads, ..Validation::default() });
        let expected = next.read_rate() * lifetime.as_secs_f64();
        let read_more_than_changed =
            self.versions == 0.0 || next.read_rate() * self.mean_life() > 1.0;
        match reads {
            _ if lifetime < SHORTEST_RENEWED => None,
            2.. if expected >= READS_FOR_PREFETCH && read_more_than_changed => {
                Some(Refresh::Prefetch)
            }
            2.. if expected >= READS_FOR_PIGGYBACK => Some(Refresh::Piggyback),
            // One read is no pattern, unless earlier lifetimes have had theirs.
            1.. if next.reads > 1.0 => Some(Refresh::Batched),
            _ => None,
        }
    }

    /// Another name for [`History::refresh`].
    pub fn errand(&self, reads: u32, lifetime: Duration) -> Option<Refresh> {
        self.refresh(reads, lifetime)
    }

    /// How long before the end of a `lifetime` a copy counts as nearly expired.
    pub fn lead(lifetime: Duration) -> Duration {
        (lifetime / 5).min(LONGEST_LEAD)
    }

    /// Whether a copy of `age` is nearly expired, or so lately that its reads still count.
    pub fn is_due(age: Duration, lifetime: Duration) -> bool {
        age >= lifetime - Self::lead(lifetime) && age / 2 < lifetime
    }

    /// A tenth of the time for which the object has not changed (RFC 9111, 4.2.2).
    pub(super) fn heuristic(&self) -> f64 {
        self.unchanged / 10.0
    }

    pub(super) fn estimate(&self, estimator: Estimator, risk: Share) -> f64 {
        match estimator {
            Estimator::Risk => self.within_risk(risk.get()),
            Estimator::Average => self.heuristic().max(self.interval.into()),
        }
    }

    /// With changes at rate λ, a reply at age `t` is stale with a chance of at most `λt`. With reads
    /// at rate `r`, a lifetime `T` has `λrT²/2` stale replies. `T` makes the sum of the two equal to
    /// `risk`. So no reply's chance is above `risk`, and popular objects, whose validations are
    /// shared by many replies, get far less: for a given number of validations, this is the choice
    /// with the fewest stale replies.
    fn within_risk(&self, risk: f64) -> f64 {
        let longest = risk * self.mean_life();
        let best = 2.0 * longest / (1.0 + (1.0 + 2.0 * self.read_rate() * longest).sqrt());
        best.max(longest.min(SHORTEST_FOR_DEMAND))
    }

    fn read_rate(&self) -> f64 {
        if self.watched > 0.0 { f64::from(self.reads / self.watched) } else { 0.0 }
    }

    /// `1 / λ`. The present version counts as if it ended now.
    fn mean_life(&self) -> f64 {
        (f64::from(self.lasted) + self.unchanged) / (f64::from(self.versions) + 1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    /// The history of an object that changes `every` so many seconds, and is validated each second
    /// for long enough, up to just before a change.
    fn watched(every: u64, reads: u32) -> History {
        (1..20 * every).fold(History::new(None), |history, time| {
            let elapsed = seconds(1);
            let changed = time % every == 0;
            history.after(Validation { elapsed, reads, changed, unchanged_for: None })
        })
    }

    #[test]
    fn both_estimates_follow_the_interval_between_changes() {
        let risk = Share::new(0.01).unwrap();
        for every in [1000, 8000] {
            let close =
                |estimate: f64, share: f64| (estimate / every as f64 / share - 1.0).abs() < 0.01;
            assert!(close(watched(every, 0).estimate(Estimator::Average, risk), 1.0));
            assert!(close(watched(every, 0).estimate(Estimator::Risk, risk), 0.01));
        }
    }

    #[test]
    fn demand_shortens_a_lifetime_but_not_below_a_second() {
        let lifetime = |reads| watched(1000, reads).within_risk(0.01);
        // 0.001 × (T + T² / 2) = 0.01
        assert!((lifetime(1) - 3.58).abs() < 0.01, "{}", lifetime(1));
        assert_eq!(lifetime(1000), 1.0);
    }

    #[test]
    fn a_copy_is_renewed_as_eagerly_as_it_is_read() {
        let refresh = |reads| History::new(None).refresh(reads, seconds(60));
        let [batched, piggyback, prefetch] =
            [Refresh::Batched, Refresh::Piggyback, Refresh::Prefetch].map(Some);
        assert_eq!(
            [0, 1, 2, 3, 5, 6].map(refresh),
            [None, None, batched, piggyback, piggyback, prefetch]
        );
        assert_eq!(
            watched(2, 0).refresh(10, seconds(60)),
            piggyback,
            "it changes more than it is read"
        );
        assert_eq!(History::new(None).refresh(100, seconds(1)), None);
    }
}
