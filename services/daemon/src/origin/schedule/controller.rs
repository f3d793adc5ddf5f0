//! Decides, once a round trip, how much the site's downloads may take.
//!
//! A window of `rate × (round trip + target)` keeps a link busy with a queue of just the target, if
//! `rate` is what the link has been delivering. That holds while the queue is the site's own. If
//! somebody else fills it, a smaller window only costs rate. The controller tells the two cases
//! apart by just that: whether the rate survives its cuts.

use std::time::Duration;

/// So many rounds with an empty queue show that no limit is needed.
const CALM_ROUNDS: u32 = 3;

/// Over an empty queue, the rate grows by this each round.
const GROWTH: f64 = 1.25;

/// A cut takes at most this share of what is in flight, so a wrong one costs little.
const DEEPEST_CUT: f64 = 0.5;

/// The rate has not survived the cuts if less than this share of it is left.
const SURVIVING: f64 = 0.8;

/// A rival that grows slowly never makes the queue long. It is noticed once the rate has been below
/// this share of its best for so many rounds.
const STARVED: f64 = 0.4;
const STARVED_ROUNDS: u32 = 4;

/// After so many rounds, and no less than so long, it is tested whether the rival is still there.
const COMPETING_ROUNDS: u32 = 8;
const COMPETING_TIME: Duration = Duration::from_secs(4);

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
    /// A download that somebody waits for uses all that it is granted.
    pub(super) awaited_wants_more: bool,
}

/// What the site's downloads may take.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Grant {
    /// The link has room, so TCP alone decides.
    #[default]
    Unlimited,
    /// So many bytes a second in all.
    Rate(f64),
    /// Somebody else fills the queue. Awaited downloads compete as TCP does, and the others yield.
    Compete,
}

/// Counts the changes into and out of competing, so it is odd while the site competes. Each node
/// adopts the highest that it hears of. Nodes that competed in turns would take each other for
/// rivals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Phase(pub(crate) u64);

impl Phase {
    fn is_competing(self) -> bool {
        self.0 % 2 == 1
    }
}

#[derive(Default)]
pub(super) struct Controller {
    grant: Grant,
    phase: Phase,
    /// The rounds and the time since the phase began.
    phase_rounds: u32,
    phase_time: Duration,
    calm_rounds: u32,
    starved_rounds: u32,
    best_rate: f64,
    cuts: Cuts,
}

/// The rounds in a row that have had a long queue, and so a cut.
#[derive(Default)]
struct Cuts {
    count: u32,
    /// The highest rate since the first of them.
    peak_rate: f64,
}

impl Controller {
    pub(super) fn grant(&self) -> Grant {
        self.grant
    }

    pub(super) fn phase(&self) -> Phase {
        self.phase
    }

    pub(super) fn follow(&mut self, peers: Phase) {
        if peers > self.phase {
            self.enter(peers);
        }
    }

    /// Forgets what it has learnt, since the site's last download has ended.
    pub(super) fn rest(&mut self) {
        let phase = Phase(self.phase.0.saturating_add(self.phase.is_competing().into()));
        *self = Self { phase, ..Self::default() };
    }

    pub(super) fn end_round(&mut self, round: Round) {
        self.phase_rounds = self.phase_rounds.saturating_add(1);
        self.phase_time += round.length;
        self.best_rate = self.best_rate.max(round.total_rate);
        if self.phase.is_competing() {
            if self.phase_rounds < COMPETING_ROUNDS || self.phase_time < COMPETING_TIME {
                return;
            }
            self.change_phase();
        }
        if self.is_losing_to_a_rival(round) && round.awaited_wants_more {
            self.change_phase();
        } else {
            self.grant = self.shaped(round);
        }
    }

    fn is_losing_to_a_rival(&mut self, round: Round) -> bool {
        let Round { round_trip, delay, total_rate, .. } = round;
        if delay <= 2 * target(round_trip) {
            self.cuts = Cuts::default();
        } else {
            // The first round may span a drop in the link's own rate, so it sets no standard.
            let peak_rate = if self.cuts.count > 1 { self.cuts.peak_rate } else { 0.0 };
            self.cuts = Cuts {
                count: self.cuts.count.saturating_add(1),
                peak_rate: peak_rate.max(total_rate),
            };
        }
        let is_starved = total_rate < STARVED * self.best_rate && delay > target(round_trip) / 2;
        self.starved_rounds = if is_starved { self.starved_rounds.saturating_add(1) } else { 0 };
        total_rate < SURVIVING * self.cuts.peak_rate || self.starved_rounds >= STARVED_ROUNDS
    }

    fn shaped(&mut self, Round { round_trip, delay, download_rate, .. }: Round) -> Grant {
        let target = target(round_trip);
        let is_calm = delay < target / 4;
        self.calm_rounds = if is_calm { self.calm_rounds.saturating_add(1) } else { 0 };
        if self.calm_rounds >= CALM_ROUNDS || (self.grant == Grant::Unlimited && delay <= target) {
            return Grant::Unlimited;
        }
        // The last rate alone would do, if windows were exact. This corrects half of what is left.
        let room = (round_trip + target).div_duration_f64(round_trip + delay);
        let gain = if is_calm { GROWTH } else { room.sqrt().max((1.0 - DEEPEST_CUT) / room) };
        Grant::Rate(download_rate * gain)
    }

    fn change_phase(&mut self) {
        self.enter(Phase(self.phase.0.saturating_add(1)));
    }

    fn enter(&mut self, phase: Phase) {
        let grant = if phase.is_competing() { Grant::Compete } else { Grant::Unlimited };
        *self = Self { grant, phase, ..Self::default() };
    }
}
