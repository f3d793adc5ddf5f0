//! Shares the slow link: small requests first, then awaited downloads, then background work.
//!
//! The link's queue is in a router that is not ours, so only the receiver can keep it short. Each
//! connection is a [`Flow`], read through a [`Valve`] that can limit TCP's receive window and pace
//! its reads. Once a round trip, the [`planner`] gives each download its limit: the [`controller`]
//! says what the site may take in all, and [`shares`] divides that. Small requests have no limit.

mod base_rtt;
mod bucket;
mod controller;
mod flow;
mod gauge;
mod hours;
mod limits;
mod meter;
mod planner;
mod rival;
mod round;
mod shares;
#[cfg(test)]
mod tests;
mod transfer;
mod urgency;
mod valve;

use std::{
    collections::BTreeMap,
    net::Ipv4Addr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use cloudlet_core::NodeName;
use cloudlet_proto::v1;
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout_at},
};

use self::{controller::Grant, meter::Meter, planner::Planner};
pub(crate) use self::{
    controller::Phase,
    flow::Flow,
    hours::BackgroundHours,
    planner::Usage,
    shares::Claim,
    transfer::{Kind, Transfer},
    urgency::Urgency,
    valve::Valve,
};
use crate::{
    net::{socket::Stream, tcp},
    settings::{Hours, LinkRate},
};

/// However often downloads come and go, plans are made no more often than this.
const PLAN_EVERY: Duration = Duration::from_millis(10);

/// The rate that operators see is the mean over this time.
const RATE_OVER: Duration = Duration::from_secs(1);

/// The most downloads that a report names.
pub(crate) const MAX_NAMED: usize = 20;

pub(crate) struct Scheduler {
    planner: Mutex<Planner>,
    meter: Arc<Meter>,
    hours: BackgroundHours,
    link_rate: Mutex<Option<LinkRate>>,
    /// The connections that have downloads on them.
    downloads: Mutex<Vec<Arc<Flow>>>,
    /// What each peer has last reported, and until when that holds.
    peers: Mutex<BTreeMap<NodeName, (Usage, Instant)>>,
    changed: Notify,
    next_id: AtomicU64,
    /// In bytes a second.
    rate: AtomicU64,
}

/// A transfer's place on a connection, until it is dropped.
pub(crate) struct Ticket {
    scheduler: Arc<Scheduler>,
    flow: Arc<Flow>,
    transfer: Arc<Transfer>,
}

impl Scheduler {
    pub(crate) fn new() -> Self {
        Self {
            planner: Planner::new(Instant::now()).into(),
            meter: Arc::default(),
            hours: BackgroundHours::new(),
            link_rate: Mutex::default(),
            downloads: Mutex::default(),
            peers: Mutex::default(),
            changed: Notify::new(),
            next_id: AtomicU64::new(0),
            rate: AtomicU64::new(0),
        }
    }

    pub(crate) fn set_limits(&self, link_rate: Option<LinkRate>, hours: Option<Hours>) {
        *self.link_rate.lock() = link_rate;
        self.meter.set_link_rate(link_rate.map(LinkRate::bytes_a_second));
        self.hours.set(hours);
    }

    pub(crate) fn hours(&self) -> &BackgroundHours {
        &self.hours
    }

    /// Takes charge of a connection that has just been made.
    pub(crate) fn admit(&self, stream: Stream) -> Valve {
        let origin = stream.peer_addr().map_or(Ipv4Addr::UNSPECIFIED.into(), |peer| peer.ip());
        let base_rtt = tcp::info(&stream).map_or(Duration::ZERO, |info| {
            self.planner.lock().note_handshake(origin, info.rtt, Instant::now())
        });
        let socket = Arc::new(Mutex::new(stream));
        let id = self.next_id.fetch_add(1, Relaxed);
        let flow = Flow::new(id, origin, base_rtt, Arc::downgrade(&socket));
        Valve::new(socket, flow.into(), self.meter.clone())
    }

    pub(crate) fn ticket(self: &Arc<Self>, flow: &Arc<Flow>, transfer: &Arc<Transfer>) -> Ticket {
        flow.add(transfer.clone());
        let ticket =
            Ticket { scheduler: self.clone(), flow: flow.clone(), transfer: transfer.clone() };
        ticket.list_if_download();
        ticket
    }

    /// Plans, for ever.
    pub(crate) async fn run(&self) {
        let mut rate_since = (Instant::now(), 0);
        loop {
            let now = Instant::now();
            if now - rate_since.0 >= RATE_OVER {
                let (then, before) = std::mem::replace(&mut rate_since, (now, self.received()));
                let rate = (rate_since.1 - before) as f64 / (now - then).as_secs_f64();
                self.rate.store(rate as u64, Relaxed);
            }
            let next = self.plan(now).unwrap_or(now + RATE_OVER);
            sleep(PLAN_EVERY).await;
            _ = timeout_at(next, self.changed.notified()).await;
        }
    }

    /// Gives each download its limit. Returns when to do so again, unless there is no download.
    fn plan(&self, now: Instant) -> Option<Instant> {
        let cap = self.meter.cap();
        let mut flows = Vec::new();
        let mut samples = Vec::new();
        self.downloads.lock().retain(|flow| {
            let Some(sample) = flow.sample() else { return false };
            if flow.is_far() || cap.is_some() {
                flows.push(flow.clone());
                samples.push(sample);
            } else {
                flow.set_limit(Default::default(), now);
            }
            true
        });
        let mut peers = self.peers.lock();
        peers.retain(|_, (_, until)| *until > now);
        let reports: Vec<_> = peers.values().map(|(usage, _)| usage.clone()).collect();
        drop(peers);

        let mut planner = self.planner.lock();
        let limits = planner.plan(now, &samples, self.meter.on_the_link(), &reports, cap);
        tracing::trace!(grant = ?planner.grant(), delay = ?planner.delay(), ?samples, ?limits, "planned");
        flows.iter().zip(limits).for_each(|(flow, limit)| flow.set_limit(limit, now));
        (!flows.is_empty()).then(|| planner.round_ends())
    }

    /// All the bytes that this node has read from origins, headers and TLS included.
    pub(crate) fn received(&self) -> u64 {
        self.meter.received()
    }

    /// The link's round trip over an empty queue, and what the queue adds to it now.
    pub(crate) fn round_trip_and_delay(&self) -> (Duration, Duration) {
        let planner = self.planner.lock();
        (planner.round_trip(), planner.delay())
    }

    /// What this node takes of the link, for its peers.
    pub(crate) fn usage(&self) -> Usage {
        self.planner.lock().usage()
    }

    pub(crate) fn has_link_rate(&self) -> bool {
        self.link_rate.lock().is_some()
    }

    /// Takes note of a `peer`'s usage, which `holds_for` some time, and of the `bytes` that it has
    /// read since its last report.
    pub(crate) fn hear(&self, peer: NodeName, usage: Usage, holds_for: Duration, bytes: u64) {
        let now = Instant::now();
        self.meter.charge(bytes, now);
        self.peers.lock().insert(peer, (usage, now + holds_for));
        self.changed.notify_one();
    }

    /// The link as this node sees it, for an operator.
    pub(crate) fn report(&self) -> v1::Link {
        let flows = self.downloads.lock().clone();
        let mut downloads: Vec<_> = flows.iter().flat_map(|flow| flow.downloads()).collect();
        downloads.sort_by_cached_key(|it| (it.urgency(), u64::MAX - it.backlog()));
        let awaited = downloads.iter().filter(|download| download.is_awaited()).count();
        let describe = |download: &Arc<Transfer>| v1::Download {
            url: download.public_url(),
            received_bytes: download.received(),
            total_bytes: download.length(),
            background: !download.is_awaited(),
        };
        let bits = |bytes: f64| (8.0 * bytes) as u64;
        let (round_trip, delay) = self.round_trip_and_delay();
        v1::Link {
            bits_per_second: 8 * self.rate.load(Relaxed),
            limit_bits_per_second: self.link_rate.lock().map(|rate| bits(rate.bytes_a_second())),
            round_trip_ms: round_trip.as_secs_f64() * 1e3,
            queueing_delay_ms: delay.as_secs_f64() * 1e3,
            contended: self.planner.lock().grant() == Grant::Compete && !delay.is_zero(),
            awaited_downloads: awaited as u64,
            background_downloads: (downloads.len() - awaited) as u64,
            downloads: downloads.iter().take(MAX_NAMED).map(describe).collect(),
            waits_for_hours: self
                .hours
                .closed_until()
                .map(|hours| hours.to_string())
                .unwrap_or_default(),
            ..v1::Link::default()
        }
    }
}

impl Ticket {
    pub(crate) fn transfer(&self) -> &Arc<Transfer> {
        &self.transfer
    }

    /// Takes note of the length that the reply's head gives.
    pub(crate) fn set_length(&self, length: Option<u64>) {
        self.transfer.set_length(length);
        self.list_if_download();
    }

    pub(crate) fn count(&self, bytes: usize) {
        self.transfer.count(bytes as u64);
        self.list_if_download();
    }

    fn list_if_download(&self) {
        if self.flow.becomes_listed_by(&self.transfer) {
            self.scheduler.downloads.lock().push(self.flow.clone());
            self.scheduler.changed.notify_one();
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.flow.remove(&self.transfer);
        if self.flow.is_listed() {
            self.scheduler.changed.notify_one();
        }
    }
}
