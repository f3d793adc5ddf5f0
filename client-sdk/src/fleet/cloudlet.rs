//! One cloudlet: how near it is, and whether it is well.

use std::{
    net::SocketAddr,
    sync::{Arc, Weak},
    time::Duration,
};

use cloudlet_proto::v1::cache_service_client::CacheServiceClient;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tonic::transport::Channel;

use super::{
    IDLE, Policy, calls,
    connection::{self, Connection},
};
use crate::{cloud::silent, error::root_cause};

/// A radio that wakes from saving power can take about this long, however near the cloudlet is.
const LEAST_PATIENCE: Duration = Duration::from_millis(75);

/// After this much silence, no answer is expected any more.
const GONE: Duration = Duration::from_secs(2);

/// The same, for a transfer that has nowhere else to go.
const LAST_HOPE: Duration = Duration::from_secs(20);

/// The first and the longest pause between probes of a cloudlet that is down.
const PROBE_EVERY: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(10));

/// What a client knows of a cloudlet.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CloudletStatus {
    /// Its gRPC address.
    pub address: SocketAddr,
    /// Its shortest recent round trip, once that has been measured and while it is well.
    pub round_trip: Option<Duration>,
    /// Why it is not being used, if it has failed.
    pub problem: Option<String>,
}

pub(crate) struct Cloudlet {
    pub(super) address: SocketAddr,
    pub(super) policy: Arc<Policy>,
    /// Ends its probes when the device leaves the network.
    left: CancellationToken,
    state: Mutex<State>,
    /// Held during a probe.
    probing: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
struct State {
    open: Option<Open>,
    trips: Option<RoundTrips>,
    down: Option<Down>,
}

struct Open {
    connection: Connection,
    used: Instant,
    _closer: AbortOnDropHandle<Option<()>>,
}

struct Down {
    cause: String,
    since: Instant,
    next_probe: Instant,
}

/// The estimates of RFC 6298, and the least since the last probe.
#[derive(Clone, Copy)]
struct RoundTrips {
    smoothed: Duration,
    deviation: Duration,
    least: Duration,
}

/// A cloudlet, and the connection that one request is on.
#[derive(Clone)]
pub(crate) struct Line {
    pub(super) cloudlet: Arc<Cloudlet>,
    pub(super) connection: Connection,
}

impl Cloudlet {
    pub(super) fn new(
        address: SocketAddr,
        policy: Arc<Policy>,
        left: CancellationToken,
    ) -> Arc<Self> {
        Arc::new(Self { address, policy, left, state: Mutex::default(), probing: Arc::default() })
    }

    pub(super) fn is_down(&self) -> bool {
        self.state.lock().down.is_some()
    }

    pub(super) fn distance(&self) -> Option<Duration> {
        self.state.lock().trips.map(|trips| trips.least)
    }

    pub(super) fn status(&self) -> CloudletStatus {
        let problem = self.state.lock().down.as_ref().map(|down| down.cause.clone());
        CloudletStatus { address: self.address, round_trip: self.distance(), problem }
    }

    /// How long it may be silent. It leaves half of the time to the others, if there are any.
    pub(crate) fn patience(&self, has_others: bool) -> Duration {
        let (most, state) = (self.policy.limit() / (1 + u32::from(has_others)), self.state.lock());
        let is_connected =
            state.open.as_ref().is_some_and(|open| open.connection.heard().is_some());
        match state.trips.filter(|_| is_connected && self.policy.deadline.is_none()) {
            Some(trips) => (2 * trips.smoothed + 4 * trips.deviation).max(LEAST_PATIENCE).min(most),
            None => most,
        }
    }

    pub(crate) fn line(self: &Arc<Self>) -> Line {
        let mut state = self.state.lock();
        let open = state
            .open
            .get_or_insert_with(|| self.open(Connection::new(self.address, &self.policy)));
        open.used = Instant::now();
        Line { cloudlet: self.clone(), connection: open.connection.clone() }
    }

    fn open(self: &Arc<Self>, connection: Connection) -> Open {
        let closer = tokio::spawn(close_when_idle(Arc::downgrade(self)));
        Open { connection, used: Instant::now(), _closer: AbortOnDropHandle::new(closer) }
    }

    pub(super) fn probe_if_due(self: &Arc<Self>) {
        if self.state.lock().down.as_ref().is_some_and(|down| down.next_probe <= Instant::now()) {
            self.probe();
        }
    }

    /// Measures it in the background, unless that is under way.
    pub(crate) fn probe(self: &Arc<Self>) {
        let (Ok(probing), this) = (self.probing.clone().try_lock_owned(), self.clone()) else {
            return;
        };
        tokio::spawn(self.left.clone().run_until_cancelled_owned(async move {
            this.line().measure().await;
            drop(probing);
        }));
    }

    pub(super) async fn measure(self: &Arc<Self>) {
        let _probing = self.probing.lock().await;
        self.line().measure().await;
    }

    pub(super) async fn connect_for_bulk(&self, has_others: bool) -> Result<Channel, String> {
        let connect = async {
            let channel = connection::for_bulk(self.address, &self.policy).await;
            let channel = channel.map_err(|error| connection::explain(root_cause(&error)))?;
            // A frozen node still takes connections.
            let limit = if has_others { GONE } else { LAST_HOPE };
            let pong = timeout(limit, calls::ping(CacheServiceClient::new(channel.clone()))).await;
            pong.unwrap_or_else(|_| Err(silent(limit))).map(|()| channel)
        };
        connect.await.inspect_err(|cause| _ = self.state.lock().fail(cause.clone()))
    }
}

impl State {
    /// True if that is news.
    fn fail(&mut self, cause: String) -> bool {
        let (now, was) = (Instant::now(), self.down.take());
        let since = was.as_ref().map_or(now, |down| down.since);
        let next_probe = now + ((now - since) / 2).clamp(PROBE_EVERY.0, PROBE_EVERY.1);
        *self = Self { open: None, trips: None, down: Some(Down { cause, since, next_probe }) };
        was.is_none()
    }
}

impl Line {
    /// Returns once the cloudlet has been silent for `patience` when it owed an answer, as it does
    /// from when it is `asked`.
    pub(crate) async fn silence(&self, asked: Option<Instant>, patience: Duration) {
        self.connection.silence(asked, patience).await;
    }

    /// The result of a `call` on this line, unless the cloudlet is silent for very long.
    pub(crate) async fn unless_gone<T>(&self, call: impl Future<Output = T>) -> Option<T> {
        let policy = &self.cloudlet.policy;
        tokio::select! {
            biased;
            result = timeout(policy.origin_timeout.max(GONE), call) => result.ok(),
            () = self.silence(Some(Instant::now()), GONE.max(policy.limit())) => None,
        }
    }

    /// Takes the cloudlet for down, unless it has a newer connection. True if that is news.
    pub(super) fn fail(&self, cause: String) -> bool {
        let mut state = self.cloudlet.state.lock();
        state.open.as_ref().is_none_or(|open| open.connection.is(&self.connection))
            && state.fail(cause)
    }

    pub(super) fn note_round_trip(&self, sample: Duration) {
        if let Some(trips) = &mut self.cloudlet.state.lock().trips {
            trips.deviation = (3 * trips.deviation + trips.smoothed.abs_diff(sample)) / 4;
            trips.smoothed = (7 * trips.smoothed + sample) / 8;
            trips.least = trips.least.min(sample);
        }
    }

    /// Only this finds a cloudlet well again, so that one which answers late stays unused.
    async fn measure(&self) {
        let limit = self.cloudlet.policy.limit();
        // The first ping may have to connect, so it is the second that counts.
        let pings = async {
            self.ping().await?;
            let sent = Instant::now();
            self.ping().await.map(|()| sent.elapsed())
        };
        let give_up = async {
            self.silence(Some(Instant::now()), limit).await;
            self.fail(silent(limit));
            std::future::pending().await
        };
        let measured = tokio::select! {
            biased;
            measured = timeout(GONE.max(limit), pings) => measured.unwrap_or_else(|_| Err(silent(GONE))),
            never = give_up => never,
        };
        match measured {
            Ok(trip) if trip < limit / 2 => {
                let mut state = self.cloudlet.state.lock();
                state.open.get_or_insert_with(|| self.cloudlet.open(self.connection.clone()));
                state.trips = Some(RoundTrips { smoothed: trip, deviation: trip / 2, least: trip });
                state.down = None;
            }
            Ok(trip) => _ = self.fail(format!("its round trip takes {trip:.0?}")),
            Err(cause) => _ = self.fail(cause),
        }
    }
}

/// Requests that are under way keep the connection until they end.
async fn close_when_idle(cloudlet: Weak<Cloudlet>) -> Option<()> {
    let mut until = Instant::now() + IDLE;
    while until > Instant::now() {
        sleep_until(until).await;
        until = cloudlet.upgrade()?.state.lock().open.as_ref()?.used + IDLE;
    }
    cloudlet.upgrade()?.state.lock().open.take().map(drop)
}
