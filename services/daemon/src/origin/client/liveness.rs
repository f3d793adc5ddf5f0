//! Notices a connection that has died without a word, as when a router forgets it.
//!
//! A silent origin may just be thinking, so the connection is probed. An unanswered probe may just
//! mean that the link is down, which the connection can outlast. So it counts as dead only if a new
//! connection gets through while it still says nothing.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    sync::Mutex,
    time::{Instant, sleep, sleep_until, timeout},
};

use super::{Connection, connection::Sender, pool::Pool};
use crate::{net::tcp, origin::schedule::Flow};

/// How long a sign of life may take, in round trips, and at the least.
const PATIENCE: f64 = 1.5;
const LEAST_PATIENCE: Duration = Duration::from_millis(300);

/// Each probe that is answered doubles the silence before the next, up to this.
const LONGEST_SILENCE: Duration = Duration::from_secs(15);

const LOOK_EVERY: Duration = Duration::from_millis(50);
const REDIAL_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Liveness {
    /// Held by the one request that watches for all on the connection.
    watcher: Mutex<()>,
    /// When a probe last went unanswered.
    doubted_at: parking_lot::Mutex<Option<Instant>>,
    is_dead: AtomicBool,
}

impl Liveness {
    pub(super) fn is_in_doubt(&self, flow: &Flow) -> bool {
        self.doubted_at.lock().is_some_and(|at| flow.last_heard() <= at)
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

/// Returns if `connection` proves dead. By then `pool` has a new one.
pub(super) async fn dies(connection: &Connection, pool: &Arc<Pool>) {
    sleep(LEAST_PATIENCE).await;
    Box::pin(Watch { connection, pool }.run(Instant::now() - LEAST_PATIENCE)).await;
}

struct Watch<'a> {
    connection: &'a Connection,
    pool: &'a Arc<Pool>,
}

impl Watch<'_> {
    async fn run(self, mut silent_since: Instant) {
        let Connection { liveness, flow, .. } = self.connection;
        let _turn = liveness.watcher.lock().await;
        let mut silence = self.patience();
        while !liveness.is_dead.load(Relaxed) {
            sleep_until(silent_since + silence).await;
            if flow.last_heard() > silent_since {
                silent_since = flow.last_heard();
            } else if self.answers_a_probe().await {
                silent_since = Instant::now();
                silence = (2 * silence).min(LONGEST_SILENCE);
            } else {
                liveness.is_dead.store(true, Relaxed);
                self.connection.retire();
            }
        }
    }

    fn patience(&self) -> Duration {
        let Connection { flow, handshake, .. } = self.connection;
        let (_, delay) = self.pool.scheduler().round_trip_and_delay();
        let measured = flow.tcp_info().map(|info| info.rtt).unwrap_or_default();
        let rtt = measured.max(flow.base_rtt() + delay).max(*handshake / 2);
        rtt.mul_f64(PATIENCE).max(LEAST_PATIENCE)
    }

    async fn answers_a_probe(&self) -> bool {
        let Connection { liveness, flow, sender, .. } = self.connection;
        let patience = self.patience();
        let began = Instant::now();
        // What was sent a while ago and is still unacknowledged has been a probe already.
        let is_overdue =
            flow.tcp_info().is_some_and(|info| info.is_waiting && info.since_ack >= patience);
        let (time, _probing) = match sender {
            Sender::Http2(sender) => {
                sender.ping();
                (patience, None)
            }
            Sender::Http1(_) => {
                let until_probe = tcp::PROBE_EVERY.saturating_sub(flow.last_heard().elapsed());
                (until_probe + patience, Some(KeepAlive::start(flow)))
            }
        };
        if !is_overdue && timeout(time, self.sign_of_life(began)).await.is_ok() {
            return true;
        }
        *liveness.doubted_at.lock() = Some(Instant::now());
        tokio::select! {
            biased;
            () = self.sign_of_life(began) => true,
            () = self.replace(began) => false,
        }
    }

    /// HTTP/1.1 has no ping, so there TCP's acknowledgement has to do.
    async fn sign_of_life(&self, since: Instant) {
        let flow = &self.connection.flow;
        let is_acknowledged = || match flow.tcp_info() {
            // A ping waits behind an upload, but that shows life as long as it moves.
            Some(info) if self.connection.is_multiplexed() => {
                info.is_waiting && info.since_ack < since.elapsed()
            }
            Some(info) => info.since_ack < since.elapsed(),
            None => !self.connection.is_multiplexed(),
        };
        while flow.last_heard() <= since && !is_acknowledged() {
            sleep(LOOK_EVERY).await;
        }
    }

    async fn replace(&self, silent_since: Instant) {
        let new = loop {
            match self.pool.dial().await {
                Ok(new) => break new,
                Err(_) => sleep(REDIAL_AFTER).await,
            }
        };
        // Whatever has killed this one has most likely killed the idle ones too.
        self.pool.retire_unheard_since(silent_since);
        self.pool.add(new);
    }
}
