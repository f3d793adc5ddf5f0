//! Turns the site's grant and its cap into a window and a pace for one download.

use std::time::Duration;

use super::{
    Urgency,
    controller::Grant,
    gauge::{Gauge, Limit},
    round::target,
    shares::{Claim, rate_per_weight},
};

/// An origin that is nearer than this is not behind the slow link.
pub(super) const FAR: Duration = Duration::from_millis(2);

/// Two packets, with which TCP still gets its acknowledgements at once.
const LEAST_WINDOW: f64 = 3072.0;

/// A sender rounds its window down to whole packets.
const HALF_A_PACKET: f64 = 724.0;

/// The window that a competing download starts from.
const LEAST_ROOM: f64 = 65_536.0;

/// In bytes a second. A download must not look dead to its origin, or its origin to the node.
const LEAST_PACE: f64 = 1024.0;

/// What a download keeps, however much else is waiting. Background work gets only so many in all.
const TRICKLE: f64 = 4096.0;
const TRICKLES: f64 = 2.0;

/// The share of `--link-rate` that downloads keep, however much small requests take.
const LEAST_SHARE: f64 = 0.1;

/// The rates that downloads get for each unit of their weight.
pub(super) struct Limits {
    /// What keeps the queue short.
    by_queue: Option<f64>,
    /// What keeps the site within its cap.
    by_cap: Option<f64>,
    has_rival: bool,
    is_any_awaited: bool,
    /// The least pace of each background download.
    trickle: f64,
}

impl Limits {
    /// The `claims` were measured over the present queue, which has `stretch` times as much in
    /// flight for the same rate as one of the target's length.
    pub(super) fn of(
        claims: &[Claim],
        small_rate: f64,
        grant: Grant,
        stretch: f64,
        cap: Option<f64>,
    ) -> Self {
        let divide = |total| rate_per_weight(total, claims);
        let background = claims.iter().filter(|claim| !claim.urgency.is_awaited());
        let connections: f64 = background.map(|claim| f64::from(claim.connections)).sum();
        Self {
            trickle: TRICKLE * (TRICKLES / connections).min(1.0),
            by_queue: match grant {
                Grant::Rate(total) => Some(divide(total / stretch) * stretch),
                Grant::Unlimited | Grant::Compete => None,
            },
            by_cap: cap.map(|cap| divide((cap - small_rate).max(LEAST_SHARE * cap))),
            has_rival: grant == Grant::Compete,
            is_any_awaited: claims.iter().any(|claim| claim.urgency.is_awaited()),
        }
    }

    pub(super) fn for_download(&self, gauge: &Gauge, round_trip: Duration) -> Limit {
        let urgency = gauge.latest.urgency;
        let flight_time = (round_trip + target(round_trip)).as_secs_f64();
        let share = least(self.share_of_cap(urgency), self.share_of_queue(urgency));
        let window = share.map(|rate| rate * flight_time + HALF_A_PACKET);
        // A competing download gets room to grow, but no more: a later cut would have to wait for it.
        let room = self.has_rival.then(|| (2.0 * gauge.peak_in_flight()).max(LEAST_ROOM));
        let window = least(window, room).filter(|_| round_trip >= FAR);
        Limit {
            window: window.map(|window| window.clamp(LEAST_WINDOW, f64::from(1 << 30)) as u32),
            pace: self.pace(urgency, flight_time),
            is_share: share.is_some(),
        }
    }

    fn pace(&self, urgency: Urgency, flight_time: f64) -> Option<f64> {
        // Many of the least windows add up. So background work that must take even less is paced.
        let floor = if urgency.is_awaited() { TRICKLE } else { self.trickle.max(LEAST_PACE) };
        let gives_way = self.is_any_awaited && !urgency.is_awaited();
        let below_any_window = self
            .share_of_queue(urgency)
            .filter(|rate| gives_way && rate * flight_time < LEAST_WINDOW);
        least(self.share_of_cap(urgency), below_any_window).map(|pace| pace.max(floor))
    }

    fn share_of_cap(&self, urgency: Urgency) -> Option<f64> {
        self.by_cap.map(|rate| rate * urgency.weight())
    }

    fn share_of_queue(&self, urgency: Urgency) -> Option<f64> {
        match self.has_rival && !urgency.is_awaited() {
            true => Some(0.0),
            false => self.by_queue.map(|rate| rate * urgency.weight()),
        }
    }
}

fn least(a: Option<f64>, b: Option<f64>) -> Option<f64> {
    a.into_iter().chain(b).reduce(f64::min)
}
