//! Decides, once a round trip, how much the site's downloads may take.
//!
//! A window of `rate × (round trip + target)` keeps a link busy with a queue of just the target, if
//! `rate` is what the link has been delivering. That holds while the queue is the site's own. If
//! somebody else fills it, a smaller window only costs rate. The controller tells the two cases
//! apart by just that: whether the rate survives its cuts.

use std::time::Duration;

/// So many rounds with an empty queue show that no limit is needed, if none is used up.
const CALM_ROUNDS: u32 = 3;

/// Over an empty queue, the rate grows by this, and by as much again with each further round.
const GROWTH: f64 = 1.1;

/// A cut takes at most this share of what is in flight, so a wrong one costs little.
const DEEPEST_CUT: f64 = 0.5;

/// The rate has not survived the cuts if less than this share of it is left.
const SURVIVING: f64 = 0.75;

/// The site is starved once its rate has been below this share of its best for so many rounds.
const STARVED: f64 = 0.4;
const STARVED_ROUNDS: u32 = 4;

/// For so many rounds a starved site tries whether competing pays.
const TRIAL_ROUNDS: u32 = 3;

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
    /// The last grant has taken effect.
    pub(super) is_obeyed: bool,
    /// Some download uses all that it is granted, and one that somebody waits for does.
    pub(super) any_wants_more: bool,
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

    fn next(self) -> Self {
        Self(self.0.saturating_add(1))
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
    cuts: Cuts,
    starvation: Starvation,
    /// Set while competing is only a trial. It goes on if the rate gets above this.
    rate_to_beat: Option<f64>,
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
        self.enter(if self.phase.is_competing() { self.phase.next() } else { self.phase });
        self.grant = Grant::Unlimited;
    }

    pub(super) fn end_round(&mut self, round: Round) {
        self.phase_rounds = self.phase_rounds.saturating_add(1);
        self.phase_time += round.length;
        if self.phase.is_competing() {
            if self.competes_on(round) {
                return;
            }
            self.enter(self.phase.next());
        }
        let cuts_fail = self.cuts.fail(round);
        let is_starved = self.starvation.persists(round);
        if round.awaited_wants_more && (cuts_fail || is_starved) {
            self.enter(self.phase.next());
            self.rate_to_beat = (!cuts_fail).then_some(round.total_rate / SURVIVING);
        } else {
            self.grant = self.shaped(round);
        }
    }

    fn competes_on(&mut self, round: Round) -> bool {
        self.rate_to_beat.take_if(|rate| round.total_rate > *rate);
        match self.rate_to_beat {
            Some(_) => self.phase_rounds < TRIAL_ROUNDS,
            None => self.phase_rounds < COMPETING_ROUNDS || self.phase_time < COMPETING_TIME,
        }
    }

    fn shaped(&mut self, round: Round) -> Grant {
        let Round { round_trip, delay, download_rate, .. } = round;
        let target = target(round_trip);
        self.calm_rounds = if delay < target / 4 { self.calm_rounds.saturating_add(1) } else { 0 };
        let is_idle = self.calm_rounds >= CALM_ROUNDS && !round.any_wants_more;
        if is_idle || (self.grant == Grant::Unlimited && delay <= target) {
            return Grant::Unlimited;
        }
        // The last rate alone would do, if windows were exact. This corrects half of what is left.
        let room = (round_trip + target).div_duration_f64(round_trip + delay);
        let least_room = round_trip.div_duration_f64(round_trip + target);
        let gain = room.max(least_room).sqrt().max((1.0 - DEEPEST_CUT) / room);
        let growth = GROWTH.powi(self.calm_rounds.saturating_sub(CALM_ROUNDS - 1).min(8) as i32);
        // A lull between downloads lowers the rate too, so a grant falls only as the queue demands.
        let least = match self.grant {
            Grant::Rate(before) if delay <= target / 2 => before,
            Grant::Rate(before) => before * (1.0 - DEEPEST_CUT),
            Grant::Unlimited | Grant::Compete => 0.0,
        };
        Grant::Rate((download_rate * gain * growth).max(least))
    }

    fn enter(&mut self, phase: Phase) {
        let grant = if phase.is_competing() { Grant::Compete } else { self.grant };
        *self = Self { grant, phase, ..Self::default() };
    }
}

/// Notices a rival that keeps the queue long: cuts then cost rate, and leave the queue as it is.
#[derive(Default)]
struct Cuts {
    is_cutting: bool,
    /// The highest rate since the first cut has taken effect.
    peak_rate: f64,
    /// The round trip in the last round.
    rtt: Duration,
}

impl Cuts {
    fn fail(&mut self, round: Round) -> bool {
        let is_long = round.delay > 2 * target(round.round_trip);
        let rtt = round.round_trip + round.delay;
        let fail =
            round.total_rate < SURVIVING * self.peak_rate && rtt > self.rtt.mul_f64(SURVIVING);
        // The first round may span a drop in the link's own rate, so it sets no standard.
        let counts = is_long && self.is_cutting && (round.is_obeyed || self.peak_rate > 0.0);
        let peak_rate = if counts { self.peak_rate.max(round.total_rate) } else { 0.0 };
        *self = Self { is_cutting: is_long, peak_rate, rtt };
        is_long && fail
    }
}

/// Notices a rival that grows so slowly that the queue stays short, while the site gives way. A
/// link that has slowed down looks the same, until the site tries competing.
#[derive(Default)]
struct Starvation {
    best_rate: f64,
    rounds: u32,
}

impl Starvation {
    fn persists(&mut self, Round { round_trip, delay, total_rate, .. }: Round) -> bool {
        self.best_rate = self.best_rate.max(total_rate);
        let is_starved = total_rate < STARVED * self.best_rate && delay > target(round_trip) / 2;
        self.rounds = if is_starved { self.rounds.saturating_add(1) } else { 0 };
        self.rounds >= STARVED_ROUNDS
    }
}
