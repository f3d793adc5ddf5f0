//! Tells when somebody else's traffic fills the link's queue, and when that may be over.

use std::time::Duration;

use super::round::{Round, target};

/// The rate has not survived the cuts if less than this share of it is left.
const SURVIVING: f64 = 0.75;

/// The site is starved once its rate has been below this share of its best for so many rounds.
const STARVED: f64 = 0.4;
const STARVED_ROUNDS: u32 = 4;

/// For so many rounds a starved site tries whether competing pays.
const TRIAL_ROUNDS: u32 = 3;

/// After so many rounds of competing, and no less than so long, the site cuts again to see whether
/// the rival is still there.
const CONTEST_ROUNDS: u32 = 8;
const CONTEST_TIME: Duration = Duration::from_secs(4);

/// A rival that is found again within so many rounds is a lasting one. Each cut costs TCP some of
/// its standing, so the next contest is so many times as long.
const BRIEF_PEACE: u32 = 8;
const AGAINST_A_LASTING_RIVAL: u32 = 4;

/// The rival has probably left if the round trip falls to this share of what it was, which is more
/// than TCP backs off by, or if the site gets this share of the link's rate.
const COLLAPSE: f64 = 0.6;
const WHOLE_LINK: f64 = 0.85;

/// Notices a rival that keeps the queue long: cuts then cost rate, and leave the queue as it is.
#[derive(Default)]
pub(super) struct Cuts {
    is_cutting: bool,
    /// The highest rate since the first cut has taken effect.
    peak_rate: f64,
    /// The round trip in the last round.
    rtt: Duration,
}

impl Cuts {
    pub(super) fn fail(&mut self, round: Round) -> bool {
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
pub(super) struct Starvation {
    best_rate: f64,
    rounds: u32,
}

impl Starvation {
    pub(super) fn persists(&mut self, Round { round_trip, delay, total_rate, .. }: Round) -> bool {
        self.best_rate = self.best_rate.max(total_rate);
        let is_starved = total_rate < STARVED * self.best_rate && delay > target(round_trip) / 2;
        self.rounds = if is_starved { self.rounds.saturating_add(1) } else { 0 };
        self.rounds >= STARVED_ROUNDS
    }
}

/// A spell of competing.
#[derive(Default)]
pub(super) struct Contest {
    rounds: u32,
    time: Duration,
    is_rival_lasting: bool,
    /// Set while it is only a trial, which goes on if the rate gets above this.
    rate_to_beat: Option<f64>,
    mean_rate: f64,
    /// What that was when `rounds` and `time` were last zero.
    first_rate: f64,
    /// The round trips of the last two rounds.
    rtts: [Duration; 2],
}

impl Contest {
    pub(super) fn after(rounds_of_peace: Option<u32>) -> Self {
        let is_rival_lasting = rounds_of_peace.is_some_and(|rounds| rounds <= BRIEF_PEACE);
        Self { is_rival_lasting, ..Self::default() }
    }

    pub(super) fn on_trial(rate: f64) -> Self {
        Self { rate_to_beat: Some(rate / SURVIVING), ..Self::default() }
    }

    pub(super) fn has_all_of(&self, link_rate: f64) -> bool {
        self.mean_rate > WHOLE_LINK * link_rate
    }

    /// `link_rate` is what the site has got when it had the link to itself, if it ever had.
    pub(super) fn goes_on(&mut self, round: Round, link_rate: Option<f64>) -> bool {
        self.rounds += 1;
        self.time += round.length;
        self.rate_to_beat.take_if(|rate| round.total_rate > *rate);
        if self.rate_to_beat.is_some() {
            return self.rounds < TRIAL_ROUNDS;
        }
        // After a loss, nothing arrives for a round and then two rounds' worth.
        self.mean_rate += (round.total_rate - self.mean_rate) / 2.0;
        // Alone on a full link, a rate cannot grow. So it is gaining on a rival, and a cut can wait.
        if !self.is_rival_lasting && SURVIVING * self.mean_rate > self.first_rate {
            (self.rounds, self.time, self.first_rate) = (0, Duration::ZERO, self.mean_rate);
        }
        let rtt = round.round_trip + round.delay;
        let has_left = rtt < self.rtts[0].max(self.rtts[1]).mul_f64(COLLAPSE)
            || link_rate.is_some_and(|rate| self.has_all_of(rate));
        self.rtts = [rtt, self.rtts[0]];
        let times = if self.is_rival_lasting { AGAINST_A_LASTING_RIVAL } else { 1 };
        !has_left && (self.rounds < times * CONTEST_ROUNDS || self.time < times * CONTEST_TIME)
    }
}
