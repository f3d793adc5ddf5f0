//! A connection to a cloudlet, and how to tell that it has gone silent.
//!
//! Any byte that arrives is a sign of life, so a ping that queues behind a large body raises no
//! false alarm. Pings are sent only while something is waited for, and ever more rarely.

use std::{error::Error, io, net::SocketAddr, sync::Arc, time::Duration};

use cloudlet_proto::{
    MAX_DATA,
    v1::{PingRequest, cache_service_client::CacheServiceClient},
};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::{
    net::TcpStream,
    time::{Instant, sleep_until, timeout},
};
use tokio_util::{either::Either, io::InspectReader};
use tonic::transport::{Channel, Endpoint};
use tower::service_fn;

use super::Policy;

/// The least and the most quiet on a line before a ping. In between, it is as long as the wait.
const QUIET: (Duration, Duration) = (Duration::from_millis(40), Duration::from_secs(5));

/// For connecting, and for a ping.
const TIMEOUT: Duration = Duration::from_secs(5);

/// Large enough that bodies which the app has not read do not hold up the others.
const CONNECTION_WINDOW: u32 = 1 << 30;

const BULK_WINDOW: u32 = 8 << 20;

/// After how long a bulk connection is pinged, and given up. A ping may queue behind its bytes.
const BULK_PING: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(20));

#[derive(Clone)]
pub(super) struct Connection {
    pub(super) calls: CacheServiceClient<Channel>,
    pulse: Arc<Mutex<Pulse>>,
}

#[derive(Clone, Copy, Default)]
struct Pulse {
    heard: Option<Instant>,
    /// When a ping was sent, if nothing has been heard since.
    pinged: Option<Instant>,
}

struct Wait {
    began: Instant,
    asked: Option<Instant>,
    patience: Duration,
}

enum Step {
    Sleep(Instant),
    Ping,
    GiveUp,
}

impl Wait {
    fn next(&self, Pulse { heard, pinged }: Pulse, now: Instant) -> Step {
        let waited = heard.map(|heard| heard.saturating_duration_since(self.began));
        let quiet = waited.unwrap_or_default().clamp(QUIET.0, QUIET.1);
        let unanswered = self.asked.filter(|&asked| heard.is_none_or(|heard| heard < asked));
        match (pinged.into_iter().chain(unanswered).min(), heard) {
            (Some(since), _) if now >= since + self.patience => Step::GiveUp,
            (Some(since), _) => Step::Sleep((since + self.patience).min(now + quiet)),
            (None, Some(heard)) if now < heard + quiet => Step::Sleep(heard + quiet),
            (None, _) => Step::Ping,
        }
    }
}

impl Connection {
    /// Connects on first use.
    pub(super) fn new(address: SocketAddr, policy: &Arc<Policy>) -> Self {
        let pulse = Arc::<Mutex<Pulse>>::default();
        let (policy, noted) = (policy.clone(), pulse.clone());
        let connector = service_fn(move |_| {
            let (policy, pulse) = (policy.clone(), noted.clone());
            async move {
                // Above TLS, so that only a cloudlet that has proved itself is heard.
                let note = move |bytes: &[u8]| {
                    if !bytes.is_empty() {
                        *pulse.lock() = Pulse { heard: Some(Instant::now()), pinged: None };
                    }
                };
                io::Result::Ok(TokioIo::new(InspectReader::new(
                    dial(address, &policy).await?,
                    note,
                )))
            }
        });
        let calls = CacheServiceClient::new(endpoint().connect_with_connector_lazy(connector));
        Self { calls, pulse }
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.pulse, &other.pulse)
    }

    pub(super) fn heard(&self) -> Option<Instant> {
        self.pulse.lock().heard
    }

    /// Returns once the cloudlet has left a ping unanswered for `patience`, or the call that it was
    /// `asked` then.
    pub(super) async fn silence(&self, asked: Option<Instant>, patience: Duration) {
        let wait = Wait { began: Instant::now(), asked, patience };
        loop {
            let pulse = *self.pulse.lock();
            match wait.next(pulse, Instant::now()) {
                Step::Sleep(until) => sleep_until(until).await,
                Step::Ping => self.ping(),
                Step::GiveUp => return,
            }
        }
    }

    /// In a task of its own, since all who wait share it, and any of them may be cancelled.
    fn ping(&self) {
        self.pulse.lock().pinged.get_or_insert_with(Instant::now);
        let mut calls = self.calls.clone();
        tokio::spawn(async move { timeout(TIMEOUT, calls.ping(PingRequest {})).await });
    }
}

pub(super) async fn for_bulk(
    address: SocketAddr,
    policy: &Arc<Policy>,
) -> Result<Channel, tonic::transport::Error> {
    let policy = policy.clone();
    let connector = service_fn(move |_| {
        let policy = policy.clone();
        async move { dial(address, &policy).await.map(TokioIo::new) }
    });
    endpoint()
        .max_frame_size(MAX_DATA as u32)
        .initial_stream_window_size(BULK_WINDOW)
        .http2_keep_alive_interval(BULK_PING.0)
        .keep_alive_timeout(BULK_PING.1)
        .connect_with_connector(connector)
        .await
}

/// The cause of a failed connection, with what the usual mistakes in setting up TLS look like.
pub(super) fn explain(cause: &(dyn Error + 'static)) -> String {
    let text = cause.to_string();
    match cause.downcast_ref() {
        Some(rustls::Error::InvalidMessage(_)) => {
            "it does not speak TLS, and the client has a CA".into()
        }
        Some(_) if text.contains("CaUsedAsEndEntity") => {
            "its certificate is a CA's, not one signed by a CA".into()
        }
        None if text.contains("broken pipe") || text.contains("frame with invalid size") => {
            format!("{text}; if the node has TLS, the client needs its CA")
        }
        _ => text,
    }
}

/// The connector chooses the address, and whether to use TLS.
fn endpoint() -> Endpoint {
    Endpoint::from_static("http://cloudlet")
        .connect_timeout(TIMEOUT)
        .initial_connection_window_size(CONNECTION_WINDOW)
}

async fn dial(
    address: SocketAddr,
    policy: &Policy,
) -> io::Result<Either<TcpStream, tokio_rustls::client::TlsStream<TcpStream>>> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(match &policy.tls {
        None => Either::Left(stream),
        Some(tls) => Either::Right(tls.connect(address.ip(), stream).await?),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pings, and the millisecond of giving up, for a cloudlet 1 ms away that freezes at `end`.
    fn wait_until_frozen(end: u64) -> (usize, u128) {
        let (began, ms) = (Instant::now(), Duration::from_millis);
        let wait = Wait { began, asked: Some(began), patience: ms(75) };
        let (mut now, mut pulse, mut pings) = (began, Pulse::default(), 0);
        let mut answer = Some(began + ms(1));
        loop {
            if let Some(at) = answer.take_if(|at| *at <= now).filter(|&at| at < began + ms(end)) {
                pulse = Pulse { heard: Some(at), pinged: None };
            }
            match wait.next(pulse, now) {
                Step::Sleep(until) => now = until,
                Step::Ping => {
                    (pulse.pinged, answer, pings) = (Some(now), Some(now + ms(1)), pings + 1)
                }
                Step::GiveUp => return (pings, (now - began).as_millis()),
            }
        }
    }

    #[test]
    fn an_early_freeze_is_noticed_soon_and_a_long_wait_costs_few_pings() {
        assert_eq!(wait_until_frozen(0), (0, 75));
        assert_eq!(wait_until_frozen(2), (1, 1 + 40 + 75));
        let (pings, noticed) = wait_until_frozen(30_000);
        assert!(pings < 15 && noticed <= 35_075, "{pings} pings, and {noticed} ms");
    }
}
