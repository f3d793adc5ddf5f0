//! A connection to a cloudlet, and how to tell that it has gone silent.
//!
//! Any byte that arrives is a sign of life, so a ping that queues behind a large body raises no
//! false alarm. Pings are sent only while something is waited for, and ever more rarely.

use std::{error::Error, io, net::SocketAddr, sync::Arc, time::Duration};

use cloudlet_proto::{
    MAX_DATA,
    v1::{
        ListServedRequest, PingRequest, cache_service_client::CacheServiceClient,
        route_service_client::RouteServiceClient,
    },
};
use http::Uri;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::{
    net::TcpStream,
    time::{Instant, sleep_until, timeout},
};
use tokio_util::{either::Either, io::InspectReader};
use tonic::{
    Code, Status,
    transport::{Channel, Endpoint},
};
use tower::service_fn;

use super::{
    served::{Coverage, ServedList},
    settings::Settings,
};
use crate::error::root_cause;

const NOT_A_NODE: &str = "it does not answer as a node does; is that its gRPC address?";

/// A ping is sent after a quiet time that is as long as the wait so far, within these bounds.
const LEAST_QUIET: Duration = Duration::from_millis(40);
const MOST_QUIET: Duration = Duration::from_secs(5);

/// For connecting, and for a ping.
const TIMEOUT: Duration = Duration::from_secs(5);

/// Large enough that bodies which the app has not read do not hold up the others.
const CONNECTION_WINDOW: u32 = 1 << 30;

const BULK_WINDOW: u32 = 8 << 20;

const BULK_PING_EVERY: Duration = Duration::from_secs(1);

/// Long, since a ping may queue behind the bytes of a bulk transfer.
const BULK_PING_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub(super) struct Connection {
    pub(super) calls: CacheServiceClient<Channel>,
    routes: RouteServiceClient<Channel>,
    served: Arc<ServedList>,
    liveness: Arc<Mutex<Liveness>>,
}

#[derive(Clone, Copy, Default)]
struct Liveness {
    heard: Option<Instant>,
    /// When a ping was sent, if nothing has been heard since.
    pinged: Option<Instant>,
}

struct Wait {
    began: Instant,
    asked: Option<Instant>,
    max_silence: Duration,
}

enum Step {
    Sleep(Instant),
    Ping,
    GiveUp,
}

impl Wait {
    fn next(&self, Liveness { heard, pinged }: Liveness, now: Instant) -> Step {
        let waited = heard.map(|heard| heard.saturating_duration_since(self.began));
        let quiet = waited.unwrap_or_default().clamp(LEAST_QUIET, MOST_QUIET);
        let unanswered = self.asked.filter(|&asked| heard.is_none_or(|heard| heard < asked));
        match (pinged.into_iter().chain(unanswered).min(), heard) {
            (Some(since), _) if now >= since + self.max_silence => Step::GiveUp,
            (Some(since), _) => Step::Sleep((since + self.max_silence).min(now + quiet)),
            (None, Some(heard)) if now < heard + quiet => Step::Sleep(heard + quiet),
            (None, _) => Step::Ping,
        }
    }
}

impl Connection {
    /// Connects on first use.
    pub(super) fn new(address: SocketAddr, settings: &Arc<Settings>) -> Self {
        let liveness = Arc::<Mutex<Liveness>>::default();
        let settings = settings.clone();
        let noted = liveness.clone();
        let connector = service_fn(move |_| {
            let settings = settings.clone();
            let liveness = noted.clone();
            async move {
                // Bytes are noted after TLS has decrypted them, so that only a cloudlet with a valid
                // certificate counts as alive.
                let note = move |bytes: &[u8]| {
                    if !bytes.is_empty() {
                        *liveness.lock() = Liveness { heard: Some(Instant::now()), pinged: None };
                    }
                };
                io::Result::Ok(TokioIo::new(InspectReader::new(
                    dial(address, &settings).await?,
                    note,
                )))
            }
        });
        let channel = endpoint().connect_with_connector_lazy(connector);
        Self {
            calls: CacheServiceClient::new(channel.clone()),
            routes: RouteServiceClient::new(channel),
            served: Arc::default(),
            liveness,
        }
    }

    /// Whether the cloudlet serves `url`, which it is not told.
    pub(super) async fn coverage(&self, url: &Uri) -> Result<Coverage, Status> {
        let read = async {
            match self.routes.clone().list_served(ListServedRequest {}).await {
                Ok(listed) => Ok(Some(listed.into_inner().prefixes)),
                Err(status) if status.code() == Code::Unimplemented => Ok(None),
                Err(status) => Err(status),
            }
        };
        self.served.coverage(url, read).await
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.liveness, &other.liveness)
    }

    pub(super) fn heard(&self) -> Option<Instant> {
        self.liveness.lock().heard
    }

    /// Returns once nothing has arrived for `max_silence` after a ping, or after a call that was
    /// made at the time `asked`.
    pub(super) async fn silence(&self, asked: Option<Instant>, max_silence: Duration) {
        let wait = Wait { began: Instant::now(), asked, max_silence };
        loop {
            let liveness = *self.liveness.lock();
            match wait.next(liveness, Instant::now()) {
                Step::Sleep(until) => sleep_until(until).await,
                Step::Ping => self.spawn_ping(),
                Step::GiveUp => return,
            }
        }
    }

    /// In a task of its own, since all who wait share it, and any of them may be cancelled.
    fn spawn_ping(&self) {
        self.liveness.lock().pinged.get_or_insert_with(Instant::now);
        let mut calls = self.calls.clone();
        tokio::spawn(async move { timeout(TIMEOUT, calls.ping(PingRequest {})).await });
    }
}

pub(super) async fn for_bulk(
    address: SocketAddr,
    settings: &Arc<Settings>,
) -> Result<Channel, tonic::transport::Error> {
    let settings = settings.clone();
    let connector = service_fn(move |_| {
        let settings = settings.clone();
        async move { dial(address, &settings).await.map(TokioIo::new) }
    });
    endpoint()
        .max_frame_size(MAX_DATA as u32)
        .initial_stream_window_size(BULK_WINDOW)
        .http2_keep_alive_interval(BULK_PING_EVERY)
        .keep_alive_timeout(BULK_PING_TIMEOUT)
        .connect_with_connector(connector)
        .await
}

/// `None` if a node has sent `status`. Otherwise the cause: the connection has broken, which gives
/// the status a source, or something other than a node has answered.
pub(super) fn transport_failure(status: &Status) -> Option<String> {
    match (status.source(), status.code()) {
        (Some(source), _) => Some(explain(root_cause(source))),
        (None, Code::Unimplemented | Code::Unknown | Code::Internal) => Some(NOT_A_NODE.into()),
        (None, _) => None,
    }
}

/// Waits for the answer to one ping.
pub(super) async fn ping(mut calls: CacheServiceClient<Channel>) -> Result<(), String> {
    let pong = calls.ping(PingRequest {}).await;
    pong.map(drop).map_err(|status| transport_failure(&status).unwrap_or(NOT_A_NODE.into()))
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
    settings: &Settings,
) -> io::Result<Either<TcpStream, tokio_rustls::client::TlsStream<TcpStream>>> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(match &settings.tls {
        None => Either::Left(stream),
        Some(tls) => Either::Right(tls.connect(address.ip(), stream).await?),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pings, and the millisecond of giving up, for a cloudlet 1 ms away that freezes at `end`.
    fn wait_until_frozen(end: u64) -> (usize, u128) {
        let began = Instant::now();
        let ms = Duration::from_millis;
        let wait = Wait { began, asked: Some(began), max_silence: ms(75) };
        let mut now = began;
        let mut liveness = Liveness::default();
        let mut pings = 0;
        let mut answer = Some(began + ms(1));
        loop {
            if let Some(at) = answer.take_if(|at| *at <= now).filter(|&at| at < began + ms(end)) {
                liveness = Liveness { heard: Some(at), pinged: None };
            }
            match wait.next(liveness, now) {
                Step::Sleep(until) => now = until,
                Step::Ping => {
                    liveness.pinged = Some(now);
                    answer = Some(now + ms(1));
                    pings += 1;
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
