//! Turns what the site's downloads have got into a limit for each of this node's. It does no I/O.
//!
//! Every node plans from the same totals, its own and those that its peers report. So the nodes
//! agree on their shares without a leader.

use std::{
    collections::{BTreeMap, HashMap},
    net::IpAddr,
    time::Duration,
};

use tokio::time::Instant;

use super::{
    Urgency,
    base_rtt::BaseRtt,
    controller::{Controller, Grant, Phase, Round, target},
    gauge::{Gauge, Limit, Sample},
    shares::{Claim, merged, rate_per_weight},
};

/// An origin that is nearer than this is not behind the slow link.
pub(super) const FAR: Duration = Duration::from_millis(2);

/// Over less time, a rate cannot be measured well.
const SHORTEST_ROUND: Duration = Duration::from_millis(100);

/// Two packets, with which TCP still gets its acknowledgements at once.
const LEAST_WINDOW: f64 = 3072.0;

/// In bytes a second. A download must not look dead to its origin, or its origin to the node.
const LEAST_PACE: f64 = 4096.0;

/// The share of `--link-rate` that downloads keep, however much small requests take.
const LEAST_SHARE: f64 = 0.1;

const MAX_ORIGINS: usize = 4096;

/// What one node takes of the link.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Usage {
    pub(crate) downloads: Vec<Claim>,
    /// In bytes a second.
    pub(crate) small_rate: f64,
    pub(crate) phase: Phase,
}

pub(super) struct Planner {
    controller: Controller,
    gauges: BTreeMap<u64, Gauge>,
    bases: HashMap<IpAddr, BaseRtt>,
    /// When this round began, with the bytes that small requests had brought by then.
    since: (Instant, u64),
    small_rate: f64,
    round_trip: Duration,
    delay: Duration,
}

impl Planner {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            controller: Controller::default(),
            gauges: BTreeMap::new(),
            bases: HashMap::new(),
            since: (now, 0),
            small_rate: 0.0,
            round_trip: Duration::ZERO,
            delay: Duration::ZERO,
        }
    }

    /// Takes note of a new connection's round trip, and returns the least that is known.
    pub(super) fn note_handshake(
        &mut self,
        origin: IpAddr,
        rtt: Duration,
        now: Instant,
    ) -> Duration {
        if self.bases.len() == MAX_ORIGINS {
            self.bases.clear();
        }
        let base = self.bases.entry(origin).or_insert(BaseRtt::new(rtt, now));
        base.observe(rtt, now);
        if base.get() >= FAR || self.round_trip < FAR {
            self.round_trip = base.get();
        }
        base.get()
    }

    /// The link's round trip over an empty queue.
    pub(super) fn round_trip(&self) -> Duration {
        self.round_trip
    }

    /// What the queue adds to that.
    pub(super) fn delay(&self) -> Duration {
        self.delay
    }

    pub(super) fn grant(&self) -> Grant {
        self.controller.grant()
    }

    pub(super) fn round_ends(&self) -> Instant {
        self.since.0 + SHORTEST_ROUND.max(self.round_trip + self.delay)
    }

    pub(super) fn usage(&self) -> Usage {
        let claims: Vec<_> = self.gauges.values().map(Gauge::claim).collect();
        Usage {
            downloads: merged(&claims),
            small_rate: self.small_rate,
            phase: self.controller.phase(),
        }
    }

    /// Returns a limit for each of the `samples`. Call it when a round ends, and when a download
    /// comes or goes. Small requests have brought `small_bytes` so far. The site takes at most `cap`
    /// bytes a second.
    pub(super) fn plan(
        &mut self,
        now: Instant,
        samples: &[Sample],
        small_bytes: u64,
        peers: &[Usage],
        cap: Option<f64>,
    ) -> Vec<Limit> {
        let was_idle = self.gauges.is_empty();
        self.track(samples, now);
        peers.iter().for_each(|peer| self.controller.follow(peer.phase));
        if now >= self.round_ends() {
            self.end_round(now, small_bytes, peers);
        } else if was_idle && !samples.is_empty() {
            self.since = (now, small_bytes);
        }
        let site = self.site_usage(peers);
        if site.downloads.is_empty() {
            self.controller.rest();
        }
        let shares = Shares::of(&site, self.controller.grant(), cap);
        let limit = |sample: &Sample| {
            let limit = shares.limit(sample.urgency, self.base(sample.origin));
            self.gauges.entry(sample.id).and_modify(|gauge| gauge.set_limit(limit));
            limit
        };
        samples.iter().map(limit).collect()
    }

    fn track(&mut self, samples: &[Sample], now: Instant) {
        let mut earlier = std::mem::take(&mut self.gauges);
        for &sample in samples {
            let mut gauge = earlier.remove(&sample.id).unwrap_or_else(|| Gauge::new(sample, now));
            gauge.note(sample);
            self.gauges.insert(sample.id, gauge);
        }
    }

    fn end_round(&mut self, now: Instant, small_bytes: u64, peers: &[Usage]) {
        let (began, small_bytes_before) = std::mem::replace(&mut self.since, (now, small_bytes));
        let length = now - began;
        self.small_rate = (small_bytes - small_bytes_before) as f64 / length.as_secs_f64();
        self.gauges.values_mut().for_each(|gauge| gauge.end_round(began, now));
        let Some((round_trip, delay)) = self.measure_queue(now) else {
            if self.gauges.is_empty() {
                self.delay = Duration::ZERO;
            }
            return;
        };
        self.round_trip = round_trip;
        self.delay = delay;
        let Usage { downloads, small_rate, .. } = self.site_usage(peers);
        let download_rate = downloads.iter().map(|claim| claim.rate).sum();
        self.controller.end_round(Round {
            length,
            round_trip,
            delay,
            download_rate,
            total_rate: download_rate + small_rate,
            awaited_wants_more: downloads.iter().any(|it| it.urgency.is_awaited() && it.wants_more),
        });
    }

    /// The round trip and the queueing delay, by the busy connection that has met the least delay.
    /// The link's queue delays them all, so any more than that is some origin's own.
    fn measure_queue(&mut self, now: Instant) -> Option<(Duration, Duration)> {
        let busiest = self.gauges.values().map(Gauge::rate).fold(0.0, f64::max);
        let measure = |gauge: &Gauge| {
            let base = self.bases.get_mut(&gauge.latest.origin)?;
            gauge.confirmed_rtt().inspect(|&rtt| base.observe(rtt, now));
            Some((base.get(), gauge.rtt()?.saturating_sub(base.get())))
        };
        let busy = self.gauges.values().filter(|gauge| gauge.rate() >= busiest / 4.0);
        busy.filter_map(measure).min_by_key(|&(_, delay)| delay)
    }

    fn site_usage(&self, peers: &[Usage]) -> Usage {
        let own = self.gauges.values().map(Gauge::claim);
        Usage {
            downloads: own.chain(peers.iter().flat_map(|peer| peer.downloads.clone())).collect(),
            small_rate: self.small_rate + peers.iter().map(|peer| peer.small_rate).sum::<f64>(),
            phase: self.controller.phase(),
        }
    }

    fn base(&self, origin: IpAddr) -> Duration {
        self.bases.get(&origin).map_or(self.round_trip, BaseRtt::get)
    }
}

/// The rates that downloads get for each unit of their weight.
struct Shares {
    /// What keeps the queue short.
    by_queue: Option<f64>,
    /// What keeps the site within its cap.
    by_cap: Option<f64>,
    has_rival: bool,
    is_any_awaited: bool,
}

impl Shares {
    fn of(site: &Usage, grant: Grant, cap: Option<f64>) -> Self {
        let divide = |total| rate_per_weight(total, &site.downloads);
        Self {
            by_queue: if let Grant::Rate(total) = grant { Some(divide(total)) } else { None },
            by_cap: cap.map(|cap| divide((cap - site.small_rate).max(LEAST_SHARE * cap))),
            has_rival: grant == Grant::Compete,
            is_any_awaited: site.downloads.iter().any(|claim| claim.urgency.is_awaited()),
        }
    }

    fn limit(&self, urgency: Urgency, round_trip: Duration) -> Limit {
        let share = |per_weight: f64| per_weight * urgency.weight();
        let least = |a: Option<f64>, b: Option<f64>| a.into_iter().chain(b).reduce(f64::min);
        let by_cap = self.by_cap.map(share);
        let by_queue = match self.has_rival && !urgency.is_awaited() {
            true => Some(0.0),
            false => self.by_queue.map(share),
        };
        let span = (round_trip + target(round_trip)).as_secs_f64();
        let window = least(by_cap, by_queue).filter(|_| round_trip >= FAR).map(|rate| rate * span);
        // Many of the least windows add up. So background work that must take even less is paced.
        let below_any_window = by_queue.filter(|rate| {
            self.is_any_awaited && !urgency.is_awaited() && rate * span < LEAST_WINDOW
        });
        Limit {
            window: window.map(|window| window.clamp(LEAST_WINDOW, f64::from(1 << 30)) as u32),
            pace: least(by_cap, below_any_window).map(|pace| pace.max(LEAST_PACE)),
        }
    }
}
