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
    base_rtt::BaseRtt,
    controller::{Controller, Grant, Phase},
    gauge::{Gauge, Limit, Sample, smoothed},
    limits::{FAR, Limits},
    round::{Round, target},
    shares::{Claim, merged},
};

/// Over less time, a rate cannot be measured well.
const SHORTEST_ROUND: Duration = Duration::from_millis(100);

const MAX_ORIGINS: usize = 4096;

/// So many rounds without a packet are a pause, and not a loss that is being repaired.
const PAUSE_ROUNDS: u32 = 4;

/// A connection is remembered for this long after its download, since the next may soon follow.
const REMEMBERED_FOR: Duration = Duration::from_secs(3);

/// The bytes that have crossed the link to this node.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub(super) downloads: u64,
    pub(super) small: u64,
}

/// What one node takes of the link.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Usage {
    pub(crate) downloads: Vec<Claim>,
    /// In bytes a second. Downloads that have just ended count too.
    pub(crate) download_rate: f64,
    pub(crate) small_rate: f64,
    /// Its downloads have no limit yet, or one that has not taken effect.
    pub(crate) is_lagging: bool,
    pub(crate) phase: Phase,
}

pub(super) struct Planner {
    controller: Controller,
    gauges: BTreeMap<u64, Gauge>,
    /// Those of connections that are between two downloads.
    resting: BTreeMap<u64, Gauge>,
    bases: HashMap<IpAddr, BaseRtt>,
    /// When this round began, with what had come by then.
    since: (Instant, Totals),
    download_rate: f64,
    small_rate: f64,
    is_lagging: bool,
    silent_rounds: u32,
    round_trip: Duration,
    delay: Duration,
}

impl Planner {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            controller: Controller::default(),
            gauges: BTreeMap::new(),
            bases: HashMap::new(),
            resting: BTreeMap::new(),
            since: (now, Totals::default()),
            download_rate: 0.0,
            small_rate: 0.0,
            is_lagging: false,
            silent_rounds: 0,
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
            download_rate: self.download_rate,
            small_rate: self.small_rate,
            is_lagging: self.is_lagging,
            phase: self.controller.phase(),
        }
    }

    /// Returns a limit for each of the `samples`. Call it when a round ends, and when a download
    /// comes or goes. The site takes at most `cap` bytes a second.
    pub(super) fn plan(
        &mut self,
        now: Instant,
        samples: &[Sample],
        totals: Totals,
        peers: &[Usage],
        cap: Option<f64>,
    ) -> Vec<Limit> {
        let was_idle = self.gauges.is_empty();
        self.track(samples, now);
        peers.iter().for_each(|peer| self.controller.follow(peer.phase));
        if now >= self.round_ends() {
            self.end_round(now, totals, peers);
        } else if was_idle && !samples.is_empty() {
            self.since = (now, totals);
        }
        let site = self.site_usage(peers);
        // Not later: a limit that outlasted the gaps between a few short downloads would slow them.
        if site.downloads.is_empty() {
            self.controller.rest();
        }
        let limits = Limits::of(
            &site.downloads,
            site.small_rate,
            self.controller.grant(),
            self.stretch(),
            cap,
        );
        let limit = |sample: &Sample| {
            let base = self.bases.get(&sample.origin).map_or(self.round_trip, BaseRtt::get);
            let Some(gauge) = self.gauges.get_mut(&sample.id) else { return Limit::default() };
            let limit = limits.for_download(gauge, base);
            gauge.set_limit(limit);
            limit
        };
        samples.iter().map(limit).collect()
    }

    /// How much more is in flight, for the same rate, than over a queue of the target's length.
    fn stretch(&self) -> f64 {
        let Self { round_trip, delay, .. } = *self;
        (round_trip + delay).div_duration_f64(round_trip + target(round_trip)).max(1.0)
    }

    fn track(&mut self, samples: &[Sample], now: Instant) {
        let mut earlier = std::mem::take(&mut self.gauges);
        for &sample in samples {
            let known = earlier.remove(&sample.id).or_else(|| self.resting.remove(&sample.id));
            let mut gauge = known.unwrap_or_else(|| Gauge::new(sample, now));
            gauge.note(sample, now);
            self.gauges.insert(sample.id, gauge);
        }
        self.resting.extend(earlier);
        self.resting.retain(|_, gauge| now - gauge.sampled_at < REMEMBERED_FOR);
    }

    fn end_round(&mut self, now: Instant, totals: Totals, peers: &[Usage]) {
        let (began, before) = std::mem::replace(&mut self.since, (now, totals));
        let length = now - began;
        let rate = |bytes: u64| bytes as f64 / length.as_secs_f64();
        let is_unlimited = self.controller.grant() == Grant::Unlimited;
        self.download_rate =
            smoothed(self.download_rate, rate(totals.downloads - before.downloads), is_unlimited);
        self.small_rate = rate(totals.small - before.small);
        self.gauges.values_mut().for_each(|gauge| gauge.end_round(began, now));
        let Some((round_trip, delay)) = self.measure_queue(now) else {
            return self.end_silent_round(peers);
        };
        self.silent_rounds = 0;
        self.round_trip = round_trip;
        self.delay = delay;
        let is_limited = matches!(self.controller.grant(), Grant::Rate(_));
        let mut busy = self.gauges.values().filter(|it| it.rate() > self.download_rate / 16.0);
        self.is_lagging = busy.any(|gauge| !(is_limited && gauge.obeys()));
        let Usage { downloads, download_rate, small_rate, is_lagging, .. } = self.site_usage(peers);
        self.controller.end_round(Round {
            length,
            round_trip,
            delay,
            download_rate,
            total_rate: download_rate + small_rate,
            is_obeyed: !is_lagging,
            any_wants_more: downloads.iter().any(|it| it.wants_more),
            awaited_wants_more: downloads.iter().any(|it| it.urgency.is_awaited() && it.wants_more),
        });
    }

    /// What was learnt before a pause is no guide to what follows it.
    fn end_silent_round(&mut self, peers: &[Usage]) {
        self.silent_rounds = self.silent_rounds.saturating_add(1);
        if self.silent_rounds >= PAUSE_ROUNDS || self.gauges.is_empty() {
            self.delay = Duration::ZERO;
            self.is_lagging = false;
            if peers.iter().all(|peer| peer.downloads.is_empty()) {
                self.controller.rest();
            }
        }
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
            download_rate: self.download_rate
                + peers.iter().map(|peer| peer.download_rate).sum::<f64>(),
            small_rate: self.small_rate + peers.iter().map(|peer| peer.small_rate).sum::<f64>(),
            is_lagging: self.is_lagging || peers.iter().any(|peer| peer.is_lagging),
            phase: self.controller.phase(),
        }
    }
}
