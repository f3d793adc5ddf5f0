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
    connection::{self, Connection},
    settings::Settings,
};
use crate::error::{root_cause, silent};

/// A radio that wakes from saving power can take about this long, however near the cloudlet is.
const LEAST_SILENCE: Duration = Duration::from_millis(75);

/// After this much silence, no answer is expected any more.
pub(super) const GONE: Duration = Duration::from_secs(2);

/// The same, for a bulk transfer that has no other cloudlet left to try.
const GONE_IF_LAST: Duration = Duration::from_secs(20);

/// A cloudlet that is down is probed again after half of the time that it has been down, within
/// these bounds.
const SHORTEST_PROBE_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PROBE_PAUSE: Duration = Duration::from_secs(10);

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
    pub(super) settings: Arc<Settings>,
    /// Ends its probes when the device leaves the network.
    network_left: CancellationToken,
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

impl Cloudlet {
    pub(super) fn new(
        address: SocketAddr,
        settings: Arc<Settings>,
        network_left: CancellationToken,
    ) -> Arc<Self> {
        Arc::new(Self {
            address,
            settings,
            network_left,
            state: Mutex::default(),
            probing: Arc::default(),
        })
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
    pub(crate) fn max_silence(&self, has_others: bool) -> Duration {
        let most = self.settings.deadline() / (1 + u32::from(has_others));
        let state = self.state.lock();
        let is_connected =
            state.open.as_ref().is_some_and(|open| open.connection.heard().is_some());
        match state.trips.filter(|_| is_connected && self.settings.fixed_deadline.is_none()) {
            Some(trips) => (2 * trips.smoothed + 4 * trips.deviation).max(LEAST_SILENCE).min(most),
            None => most,
        }
    }

    /// The connection that requests share. It is opened if there is none.
    pub(super) fn connection(self: &Arc<Self>) -> Connection {
        let mut state = self.state.lock();
        let open = state
            .open
            .get_or_insert_with(|| self.open(Connection::new(self.address, &self.settings)));
        open.used = Instant::now();
        open.connection.clone()
    }

    fn open(self: &Arc<Self>, connection: Connection) -> Open {
        let closer =
            tokio::spawn(close_when_idle(Arc::downgrade(self), self.settings.idle_timeout));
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
        tokio::spawn(self.network_left.clone().run_until_cancelled_owned(async move {
            this.check_health().await;
            drop(probing);
        }));
    }

    pub(super) async fn measure(self: &Arc<Self>) {
        let _probing = self.probing.lock().await;
        self.check_health().await;
    }

    pub(super) async fn connect_for_bulk(&self, has_others: bool) -> Result<Channel, String> {
        let connect = async {
            let channel = connection::for_bulk(self.address, &self.settings).await;
            let channel = channel.map_err(|error| connection::explain(root_cause(&error)))?;
            // A frozen node still takes connections.
            let limit = if has_others { GONE } else { GONE_IF_LAST };
            let pong =
                timeout(limit, connection::ping(CacheServiceClient::new(channel.clone()))).await;
            pong.unwrap_or_else(|_| Err(silent(limit))).map(|()| channel)
        };
        connect.await.inspect_err(|cause| _ = self.state.lock().fail(cause.clone()))
    }

    /// Takes it for down because `connection` has failed, unless it has a newer one. True if it was
    /// well until now.
    pub(super) fn mark_down(&self, connection: &Connection, cause: String) -> bool {
        let mut state = self.state.lock();
        state.open.as_ref().is_none_or(|open| open.connection.is(connection)) && state.fail(cause)
    }

    pub(super) fn note_round_trip(&self, sample: Duration) {
        if let Some(trips) = &mut self.state.lock().trips {
            trips.deviation = (3 * trips.deviation + trips.smoothed.abs_diff(sample)) / 4;
            trips.smoothed = (7 * trips.smoothed + sample) / 8;
            trips.least = trips.least.min(sample);
        }
    }

    /// Times a ping. Nothing else ends a cloudlet's being down, so that one which does answer
    /// requests, but too late, stays unused.
    async fn check_health(self: &Arc<Self>) {
        let connection = self.connection();
        let ping = || connection::ping(connection.calls.clone());
        let limit = self.settings.deadline();
        // The first ping may have to connect, so it is the second that counts.
        let pings = async {
            ping().await?;
            let sent = Instant::now();
            ping().await.map(|()| sent.elapsed())
        };
        let give_up = async {
            connection.silence(Some(Instant::now()), limit).await;
            self.mark_down(&connection, silent(limit));
            std::future::pending().await
        };
        let measured = tokio::select! {
            biased;
            measured = timeout(GONE.max(limit), pings) => measured.unwrap_or_else(|_| Err(silent(GONE))),
            never = give_up => never,
        };
        match measured {
            Ok(trip) if trip < limit / 2 => {
                let mut state = self.state.lock();
                state.open.get_or_insert_with(|| self.open(connection.clone()));
                state.trips = Some(RoundTrips { smoothed: trip, deviation: trip / 2, least: trip });
                state.down = None;
            }
            Ok(trip) => _ = self.mark_down(&connection, format!("its round trip takes {trip:.0?}")),
            Err(cause) => _ = self.mark_down(&connection, cause),
        }
    }
}

impl State {
    /// True if the cloudlet was well until now.
    fn fail(&mut self, cause: String) -> bool {
        let now = Instant::now();
        let was = self.down.take();
        let since = was.as_ref().map_or(now, |down| down.since);
        let next_probe = now + ((now - since) / 2).clamp(SHORTEST_PROBE_PAUSE, LONGEST_PROBE_PAUSE);
        *self = Self { open: None, trips: None, down: Some(Down { cause, since, next_probe }) };
        was.is_none()
    }
}

/// Requests that are under way keep the connection until they end.
async fn close_when_idle(cloudlet: Weak<Cloudlet>, idle_timeout: Duration) -> Option<()> {
    let mut until = Instant::now() + idle_timeout;
    while until > Instant::now() {
        sleep_until(until).await;
        until = cloudlet.upgrade()?.state.lock().open.as_ref()?.used + idle_timeout;
    }
    cloudlet.upgrade()?.state.lock().open.take().map(drop)
}
