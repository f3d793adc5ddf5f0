//! A link in simulated time, packet by packet: a router's queue, TCP senders, and nodes that plan.

use std::{collections::VecDeque, net::Ipv4Addr, time::Duration};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::time::Instant;

use crate::origin::schedule::{
    Urgency,
    gauge::{Limit, Sample},
    planner::{Planner, Totals, Usage},
};

const PACKET: f64 = 1448.0;
const TICK: f64 = 0.002;
const SHARE_EVERY: f64 = 0.1;

/// Times are in seconds, and rates in bytes a second.
pub(super) struct Link {
    pub(super) rate: f64,
    pub(super) round_trip: f64,
    pub(super) buffer: f64,
    pub(super) loss: f64,
    /// The most that is added to a measured round trip, at random.
    pub(super) jitter: f64,
    pub(super) cap: Option<f64>,
    now: f64,
    began: Instant,
    /// When the router will have sent all that it has queued.
    free_at: f64,
    senders: Vec<Sender>,
    nodes: Vec<Node>,
    dice: StdRng,
}

struct Node {
    planner: Planner,
    shared: Usage,
    shared_at: f64,
    under_way: usize,
}

impl Node {
    fn new(handshake: f64, now: Instant) -> Self {
        let mut planner = Planner::new(now);
        planner.note_handshake(Ipv4Addr::LOCALHOST.into(), seconds(handshake), now);
        Self { planner, shared: Usage::default(), shared_at: 0.0, under_way: 0 }
    }
}

/// A download, from a sender that grows its window as CUBIC does.
struct Sender {
    /// `None` for somebody else's traffic.
    node: Option<usize>,
    urgency: Urgency,
    is_running: bool,
    /// The origin produces no more than this rate.
    supply: f64,
    started: f64,
    /// The size of its files, of which the next is asked for once one has arrived.
    file: f64,
    asked_until: f64,
    congestion_window: f64,
    /// When it last backed off, with the window before that.
    backed_off: Option<(f64, f64)>,
    sent: f64,
    /// Each packet's time of arrival and its round trip, or `None` if it is lost.
    in_flight: VecDeque<(f64, Option<f64>)>,
    /// Acknowledgements on their way, each with its time of arrival and the window's right edge.
    acks: VecDeque<(f64, f64)>,
    acked: f64,
    edge_at_sender: f64,
    received: f64,
    /// The receiver cannot take back what it has allowed.
    edge: f64,
    /// The system's own choice of window, which only grows.
    tuned_window: f64,
    limit: Limit,
    rtt: f64,
    least_rtt: Option<f64>,
}

/// What some seconds have brought.
#[derive(Debug)]
pub(super) struct Measured {
    /// The queueing delay that nine in ten moments stayed under.
    pub(super) delay: f64,
    /// Each download's share of the link's rate.
    pub(super) shares: Vec<f64>,
}

impl Measured {
    pub(super) fn in_use(&self) -> f64 {
        self.shares.iter().sum()
    }
}

impl Link {
    /// A link between 2 and 20 Mbit/s and 40 and 600 ms, with a second of buffer.
    pub(super) fn random(seed: u64, nodes: usize) -> Self {
        let mut dice = StdRng::seed_from_u64(seed);
        let round_trip = 0.04 * 15_f64.powf(dice.random());
        let began = Instant::now();
        Self {
            rate: 250_000.0 * 10_f64.powf(dice.random()),
            round_trip,
            buffer: 1.0,
            loss: 0.0,
            jitter: dice.random_range(0.0..0.004),
            cap: None,
            now: 0.0,
            began,
            free_at: 0.0,
            senders: Vec::new(),
            nodes: (0..nodes).map(|_| Node::new(round_trip, began)).collect(),
            dice,
        }
    }

    /// Starts a download on a node, or else somebody else's. Returns its number.
    pub(super) fn start(&mut self, node: Option<usize>, urgency: Urgency) -> usize {
        self.senders.push(Sender {
            node,
            urgency,
            is_running: true,
            supply: f64::MAX,
            started: self.now,
            file: f64::MAX,
            asked_until: f64::MAX,
            congestion_window: 10.0 * PACKET,
            backed_off: None,
            sent: 0.0,
            in_flight: VecDeque::new(),
            acks: VecDeque::new(),
            acked: 0.0,
            edge_at_sender: 65_536.0,
            received: 0.0,
            edge: 65_536.0,
            tuned_window: 65_536.0,
            limit: Limit::default(),
            rtt: 0.0,
            least_rtt: None,
        });
        self.senders.len() - 1
    }

    /// The node's first handshake meets the present queue, so it takes that for part of the path.
    pub(super) fn restart(&mut self, node: usize) {
        let handshake = self.round_trip + self.queueing_delay();
        self.nodes[node] = Node::new(handshake, self.began + seconds(self.now));
    }

    pub(super) fn stop(&mut self, download: usize) {
        self.senders[download].is_running = false;
    }

    pub(super) fn slow_origin(&mut self, download: usize, share_of_link: f64) {
        self.senders[download].supply = share_of_link * self.rate;
    }

    /// Makes a download one file of so many `bytes` after another.
    pub(super) fn cut_into_files(&mut self, download: usize, bytes: f64) {
        let sender = &mut self.senders[download];
        sender.file = (bytes / PACKET).ceil() * PACKET;
        sender.asked_until = sender.file;
    }

    pub(super) fn pace(&self, download: usize) -> f64 {
        self.senders[download].limit.pace.unwrap()
    }

    /// Lets so many round trips pass, each counted as no less than a fifth of a second.
    pub(super) fn pass(&mut self, round_trips: u32) -> Measured {
        self.pass_seconds(f64::from(round_trips) * self.round_trip.max(0.2))
    }

    pub(super) fn pass_seconds(&mut self, time: f64) -> Measured {
        let before: Vec<_> = self.senders.iter().map(|sender| sender.received).collect();
        let mut delays = Vec::new();
        for _ in 0..(time / TICK) as u32 {
            self.now += TICK;
            let count = self.senders.len();
            let first = self.dice.random_range(0..count);
            (first..first + count).for_each(|download| self.carry(download % count));
            (0..self.nodes.len()).for_each(|node| self.plan(node));
            delays.push(self.queueing_delay());
        }
        delays.sort_by(f64::total_cmp);
        let share =
            |(sender, before): (&Sender, f64)| (sender.received - before) / time / self.rate;
        Measured {
            delay: delays[delays.len() * 9 / 10],
            shares: self.senders.iter().zip(before).map(share).collect(),
        }
    }

    fn queueing_delay(&self) -> f64 {
        (self.free_at - self.now).max(0.0)
    }

    fn carry(&mut self, download: usize) {
        let Self { now, round_trip, .. } = *self;
        let sender = &mut self.senders[download];
        while let Some((_, rtt)) = sender.in_flight.pop_front_if(|(due, _)| *due <= now) {
            sender.receive(now, rtt, round_trip);
        }
        while let Some((_, edge)) = sender.acks.pop_front_if(|(due, _)| *due <= now) {
            sender.acknowledge(now, edge, round_trip);
        }
        while sender.may_send(now) {
            sender.sent += PACKET;
            let is_lost = self.free_at - now > self.buffer || self.dice.random_bool(self.loss);
            if !is_lost {
                self.free_at = self.free_at.max(now) + PACKET / self.rate;
            }
            let delay = (self.free_at - now).max(0.0);
            let rtt = round_trip + delay + self.jitter * self.dice.random::<f64>();
            sender.in_flight.push_back((now + delay + round_trip / 2.0, (!is_lost).then_some(rtt)));
        }
    }

    fn plan(&mut self, node: usize) {
        let now = self.began + seconds(self.now);
        let is_sharing = self.now - self.nodes[node].shared_at >= SHARE_EVERY;
        let under_way = self.senders.iter().filter(|it| !it.is_between_files()).count();
        let has_changed =
            std::mem::replace(&mut self.nodes[node].under_way, under_way) != under_way;
        if !is_sharing && !has_changed && now < self.nodes[node].planner.round_ends() {
            return;
        }
        let others = self.nodes.iter().enumerate().filter(|&(other, _)| other != node);
        let peers: Vec<_> = others.map(|(_, peer)| peer.shared.clone()).collect();
        let on_node = self.senders.iter().filter(|sender| sender.node == Some(node));
        let totals = Totals { downloads: on_node.map(|it| it.received as u64).sum(), small: 0 };
        let is_ours = |(_, it): &(u64, &mut Sender)| {
            it.is_running && it.node == Some(node) && !it.is_between_files()
        };
        let mut ours: Vec<_> = (0..).zip(&mut self.senders).filter(is_ours).collect();
        let samples: Vec<_> = ours.iter_mut().map(|(id, sender)| sender.sample(*id)).collect();
        let Node { planner, shared, shared_at, .. } = &mut self.nodes[node];
        let limits = planner.plan(now, &samples, totals, &peers, self.cap);
        ours.into_iter().zip(limits).for_each(|((_, sender), limit)| sender.limit = limit);
        if is_sharing {
            *shared = planner.usage();
            *shared_at = self.now;
        }
    }
}

impl Sender {
    fn may_send(&self, now: f64) -> bool {
        let sent = self.sent + PACKET;
        self.is_running
            && sent
                <= self
                    .edge_at_sender
                    .min(self.asked_until)
                    .min(self.acked + self.congestion_window)
            && self.sent <= self.supply * (now - self.started)
    }

    fn is_between_files(&self) -> bool {
        self.received > 0.0 && self.received % self.file == 0.0
    }

    /// A lost packet makes the sender back off, and send it again.
    fn receive(&mut self, now: f64, rtt: Option<f64>, round_trip: f64) {
        match rtt {
            Some(_) => self.received += PACKET,
            None => self.sent -= PACKET,
        }
        self.least_rtt = self.least_rtt.into_iter().chain(rtt).reduce(f64::min);
        self.rtt = rtt.unwrap_or(self.rtt);
        let has_just_backed_off = self.backed_off.is_some_and(|(at, _)| now - at < self.rtt);
        if rtt.is_none() && !has_just_backed_off {
            self.backed_off = Some((now, self.congestion_window));
            self.congestion_window = (0.7 * self.congestion_window).max(2.0 * PACKET);
        }
        // Slow start ends once a queue builds up.
        if self.backed_off.is_none() && rtt.is_some_and(|rtt| rtt > round_trip + 0.1) {
            self.backed_off =
                Some((now - until_top(self.congestion_window), self.congestion_window));
        }
        self.tuned_window = self.tuned_window.max(3.0 * (self.sent - self.acked));
        let window = self.limit.window.map_or(f64::MAX, f64::from).min(self.tuned_window);
        self.edge = self.edge.max(self.received + window);
        self.acks.extend(rtt.map(|_| (now + round_trip / 2.0, self.edge)));
    }

    fn acknowledge(&mut self, now: f64, edge: f64, round_trip: f64) {
        let window = self.congestion_window;
        let in_flight = self.sent - self.acked;
        self.acked += PACKET;
        self.edge_at_sender = edge;
        if self.acked >= self.asked_until {
            self.asked_until += self.file;
        }
        self.congestion_window += match self.backed_off {
            None if 2.0 * in_flight > window => PACKET,
            Some((at, before)) if in_flight + 3.0 * PACKET > window => {
                let goal =
                    before / PACKET + 0.4 * (now + round_trip - at - until_top(before)).powi(3);
                (goal - window / PACKET).clamp(0.5, window / PACKET / 2.0) * PACKET * PACKET
                    / window
            }
            _ => 0.0,
        };
    }

    fn sample(&mut self, id: u64) -> Sample {
        Sample {
            id,
            origin: Ipv4Addr::LOCALHOST.into(),
            urgency: self.urgency,
            received: self.received as u64,
            allowed: (self.edge - self.received) as u64,
            rtt: self.least_rtt.take().map(seconds),
            was_paced: false,
        }
    }
}

/// How long CUBIC takes to get back to the `window` that it has backed off from.
fn until_top(window: f64) -> f64 {
    (0.75 * window / PACKET).cbrt()
}

fn seconds(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}
