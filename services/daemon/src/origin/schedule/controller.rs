//! Decides, once a round trip, how much the site's downloads may take.
//!
//! A window of `rate × (round trip + target)` keeps a link busy with a queue of just the target, if
//! `rate` is what the link has been delivering. That holds while the queue is the site's own. If
//! somebody else fills it, a smaller window only costs rate. The controller tells the two cases
//! apart by just that: whether the rate survives its cuts.

use super::{
    rival::{Contest, Cuts, Starvation},
    round::{Round, target},
};

/// So many rounds with an empty queue show that no limit is needed, if none is used up.
const CALM_ROUNDS: u32 = 3;

/// Over an empty queue, the rate grows by this, and by as much again with each further round.
const GROWTH: f64 = 1.1;

/// A cut takes at most this share of what is in flight, so a wrong one costs little.
const DEEPEST_CUT: f64 = 0.5;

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
    calm_rounds: u32,
    cuts: Cuts,
    starvation: Starvation,
    contest: Contest,
    /// The rounds since the site has ceased to compete, if it has competed.
    rounds_of_peace: Option<u32>,
    /// The most that the site has got over a short queue that was not empty.
    link_rate: Option<f64>,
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
        let phase = if self.phase.is_competing() { self.phase.next() } else { self.phase };
        *self = Self { phase, ..Self::default() };
    }

    pub(super) fn end_round(&mut self, round: Round) {
        if self.phase.is_competing() {
            if self.contest.goes_on(round, self.link_rate) {
                return;
            }
            // If the rival is still there, that was never the link's rate. If not, it is learnt anew.
            self.link_rate.take_if(|rate| self.contest.has_all_of(*rate));
            self.enter(self.phase.next());
        }
        self.rounds_of_peace = self.rounds_of_peace.map(|rounds| rounds.saturating_add(1));
        let target = target(round.round_trip);
        if (target / 2..2 * target).contains(&round.delay) {
            self.link_rate = Some(round.total_rate.max(self.link_rate.unwrap_or_default()));
        }
        let cuts_fail = self.cuts.fail(round);
        let is_starved = self.starvation.persists(round);
        if round.awaited_wants_more && (cuts_fail || is_starved) {
            self.enter(self.phase.next());
            if !cuts_fail {
                self.contest = Contest::on_trial(round.total_rate);
            }
        } else {
            self.grant = self.shaped(round);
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

    /// When competing ends, the grant stays until a round has been measured for the next.
    fn enter(&mut self, phase: Phase) {
        let fresh = Self { phase, link_rate: self.link_rate, ..Self::default() };
        *self = match phase.is_competing() {
            true => Self {
                grant: Grant::Compete,
                contest: Contest::after(self.rounds_of_peace),
                ..fresh
            },
            false => Self { grant: self.grant, rounds_of_peace: Some(0), ..fresh },
        };
    }
}
