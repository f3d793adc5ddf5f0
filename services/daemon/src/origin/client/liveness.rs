//! Notices a connection that has died without a word, as when a router forgets it.
//!
//! A silent origin may just be thinking, so the connection is probed. An unanswered probe may just
//! mean that the link is down, which the connection can outlast. So it counts as dead only if a new
//! connection gets through while it still says nothing.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{Connection, connection::Sender, pool::Pool};
use crate::{net::tcp, origin::schedule::Flow};

/// How long a sign of life may take, in round trips, and at the least.
const PATIENCE: f64 = 1.5;
const LEAST_PATIENCE: Duration = Duration::from_millis(300);

/// Each probe that is answered doubles the silence before the next, up to this.
const LONGEST_SILENCE: Duration = Duration::from_secs(15);

/// The least time that a dead connection is given to revive, if its request cannot be sent again.
const LEAST_GRACE: Duration = Duration::from_secs(3);

const LOOK_EVERY: Duration = Duration::from_millis(50);
const REDIAL_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Liveness {
    /// Held by the one request that watches for all on the connection.
    watcher: tokio::sync::Mutex<()>,
    /// The last verdict, which holds until the connection brings something.
    verdict: Mutex<Option<(Health, Instant)>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Health {
    Alive,
    /// A probe has gone unanswered.
    InDoubt,
    Dead,
}

impl Liveness {
    pub(super) fn health(&self, flow: &Flow) -> Health {
        let verdict = self.verdict.lock().filter(|&(_, at)| flow.last_heard() <= at);
        verdict.map_or(Health::Alive, |(health, _)| health)
    }

    fn set(&self, health: Health) {
        *self.verdict.lock() = Some((health, Instant::now()));
    }
}

/// Watches a connection for a request that waits on it.
pub(super) struct Watch<'a> {
    pub(super) connection: &'a Connection,
    pub(super) pool: &'a Arc<Pool>,
}

impl Watch<'_> {
    /// Returns if the connection proves dead. By then the pool has a new one.
    ///
    /// A request that cannot be repeated waits on, for as long again: after an outage, TCP's next
    /// attempt may be that far off.
    pub(super) async fn until_dead(self, can_repeat: impl Fn() -> bool) {
        let began = Instant::now();
        // Most waits end sooner, and so do not pay for the size of the rest.
        sleep(LEAST_PATIENCE).await;
        let Connection { flow, liveness, .. } = self.connection;
        let watch = async {
            let mut since = began;
            loop {
                self.until_verdict(since).await;
                if can_repeat() {
                    return;
                }
                let grace = since.max(flow.last_heard()).elapsed().max(LEAST_GRACE);
                if timeout(grace, self.probe()).await.is_err() {
                    return;
                }
                liveness.set(Health::Alive);
                since = Instant::now();
            }
        };
        Box::pin(watch).await;
    }

    async fn until_verdict(&self, mut silent_since: Instant) {
        let Connection { flow, liveness, .. } = self.connection;
        let _turn = liveness.watcher.lock().await;
        let mut silence = self.patience();
        while liveness.health(flow) != Health::Dead {
            sleep_until(silent_since + silence).await;
            if flow.last_heard() > silent_since {
                silent_since = flow.last_heard();
                continue;
            }
            let health = tokio::select! {
                biased;
                () = self.probe() => Health::Alive,
                () = self.replace_if_overdue() => Health::Dead,
            };
            liveness.set(health);
            silent_since = Instant::now();
            silence = (2 * silence).min(LONGEST_SILENCE);
        }
        self.connection.retire();
    }

    fn patience(&self) -> Duration {
        let Connection { flow, handshake, .. } = self.connection;
        let (_, delay) = self.pool.scheduler().round_trip_and_delay();
        let measured = flow.tcp_info().map(|info| info.rtt).unwrap_or_default();
        let rtt = measured.max(flow.base_rtt() + delay).max(*handshake / 2);
        rtt.mul_f64(PATIENCE).max(LEAST_PATIENCE)
    }

    /// Asks for a sign of life, and returns once there is one. HTTP/1.1 has no ping, so there TCP's
    /// acknowledgement has to do.
    async fn probe(&self) {
        let Connection { flow, sender, .. } = self.connection;
        let began = Instant::now();
        let _keep_alive = match sender {
            Sender::Http1(_) => Some(KeepAlive::start(flow)),
            Sender::Http2(sender) => {
                sender.ping();
                None
            }
        };
        let is_acknowledged = || match (flow.tcp_info(), sender) {
            (Some(info), Sender::Http1(_)) => info.since_ack < began.elapsed(),
            // A ping waits behind an upload, but that shows life as long as it moves.
            (Some(info), Sender::Http2(_)) => info.is_waiting && info.since_ack < began.elapsed(),
            (None, Sender::Http1(_)) => true,
            (None, Sender::Http2(_)) => false,
        };
        while flow.last_heard() <= began && !is_acknowledged() {
            sleep(LOOK_EVERY).await;
        }
    }

    /// Once the answer to a probe is overdue, dials until the pool has a new connection.
    async fn replace_if_overdue(&self) {
        let began = Instant::now();
        sleep(self.time_to_answer()).await;
        self.connection.liveness.set(Health::InDoubt);
        let new = loop {
            match self.pool.dial().await {
                Ok(new) => break new,
                Err(_) => sleep(REDIAL_AFTER).await,
            }
        };
        // Whatever has killed this one has most likely killed the idle ones too.
        self.pool.retire_unheard_since(began);
        self.pool.add(new);
    }

    fn time_to_answer(&self) -> Duration {
        let Connection { flow, sender, .. } = self.connection;
        let patience = self.patience();
        match (flow.tcp_info(), sender) {
            // What was sent a while ago and is still unacknowledged has been a probe already.
            (Some(info), _) if info.is_waiting && info.since_ack >= patience => Duration::ZERO,
            (Some(info), Sender::Http1(_)) => {
                let silence = info.since_ack.min(flow.last_heard().elapsed());
                tcp::PROBE_EVERY.saturating_sub(silence) + patience
            }
            _ => patience,
        }
    }
}

/// Has TCP probe a connection, until it is dropped.
struct KeepAlive<'a>(&'a Flow);

impl<'a> KeepAlive<'a> {
    fn start(flow: &'a Flow) -> Self {
        flow.with_socket(|stream| tcp::probe(stream, true));
        Self(flow)
    }
}

impl Drop for KeepAlive<'_> {
    fn drop(&mut self) {
        self.0.with_socket(|stream| tcp::probe(stream, false));
    }
}
