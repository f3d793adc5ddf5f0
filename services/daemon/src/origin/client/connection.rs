//! One connection to an origin, in either version of HTTP.

use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use http::{Request, Response};
use http_body_util::Either;
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{
    http1::Http1,
    http2::{Http2, Http2Body},
    liveness::{Health, Liveness},
};
use crate::net::Names;
use crate::origin::{errors::SendError, schedule::Flow, upload::RequestBody};

/// Behind a proxy, TCP's round trip is the proxy's. Then a slow handshake shows a far origin.
const SLOW_HANDSHAKE: Duration = Duration::from_millis(150);

/// About what a connection takes that carries nothing.
const OWN_BUFFERS: u64 = 48 * 1024;

pub(in crate::origin) type ReplyBody = Either<Incoming, Http2Body>;

pub(super) enum Sender {
    Http1(Http1),
    Http2(Http2),
}

/// The other end of a connection: the origin, or the proxy before it.
pub(super) struct Remote {
    pub(super) names: Names,
    pub(super) host: String,
    pub(super) address: IpAddr,
}

pub(super) struct Connection {
    remote: Remote,
    pub(super) sender: Sender,
    pub(super) flow: Arc<Flow>,
    pub(super) liveness: Liveness,
    /// What the tunnel and TLS took.
    pub(super) handshake: Duration,
    is_retired: AtomicBool,
    used_at: Mutex<Instant>,
}

impl Connection {
    pub(super) fn new(
        sender: Sender,
        flow: Arc<Flow>,
        remote: Remote,
        handshake: Duration,
    ) -> Self {
        Self {
            remote,
            sender,
            flow,
            liveness: Liveness::default(),
            handshake,
            is_retired: false.into(),
            used_at: Instant::now().into(),
        }
    }

    pub(super) async fn send(
        &self,
        request: Request<RequestBody>,
    ) -> Result<Response<ReplyBody>, SendError> {
        Ok(match &self.sender {
            Sender::Http1(sender) => sender.send(request).await?.map(Either::Left),
            Sender::Http2(sender) => Box::pin(sender.send(request)).await?.map(Either::Right),
        })
    }

    /// Waits until it can take a request. False if it has ended instead.
    pub(super) async fn becomes_ready(&self) -> bool {
        match &self.sender {
            Sender::Http1(sender) => sender.becomes_ready().await,
            Sender::Http2(sender) => !sender.is_closed(),
        }
    }

    pub(super) fn is_multiplexed(&self) -> bool {
        matches!(self.sender, Sender::Http2(_))
    }

    /// Whether a new connection to its origin takes long enough to be worth avoiding.
    pub(super) fn is_far(&self) -> bool {
        self.flow.is_far() || self.handshake >= SLOW_HANDSHAKE
    }

    /// Has it take no more requests.
    pub(super) fn retire(&self) {
        self.is_retired.store(true, Relaxed);
    }

    /// Retires it if its address is no longer among those of its host. A busy connection would
    /// otherwise stay with an old address for ever. While it `is_in_use`, the name is kept current.
    pub(super) fn follow_name(&self, is_in_use: bool) {
        let Remote { names, host, address } = &self.remote;
        if is_in_use {
            names.refresh(host);
        }
        if names.has_withdrawn(host, *address) {
            self.retire();
        }
    }

    /// What a body on it may take in memory while it is not read, after a frame of so many bytes.
    pub(super) fn buffers(&self, last_frame: usize) -> u64 {
        OWN_BUFFERS
            + match &self.sender {
                // hyper has read the next frame, and has a buffer for the one after.
                Sender::Http1(_) => 2 * last_frame as u64,
                // Each frame is an allocation, and those of many streams leave gaps between them.
                Sender::Http2(sender) => 2 * u64::from(sender.stream_window()),
            }
    }

    pub(super) fn is_finished(&self) -> bool {
        self.is_retired.load(Relaxed)
            || match &self.sender {
                Sender::Http1(sender) => sender.is_closed(),
                Sender::Http2(sender) => sender.is_closed(),
            }
    }

    /// Whether a client's small request would be answered on it without delay.
    pub(super) fn is_ready(&self) -> bool {
        !self.flow.is_busy() && !self.flow.is_throttled() && self.has_room()
    }

    pub(super) fn takes_bulk(&self) -> bool {
        self.flow.takes_bulk() && self.has_room()
    }

    fn has_room(&self) -> bool {
        let most = match &self.sender {
            Sender::Http1(_) => 1,
            Sender::Http2(sender) => sender.max_streams(),
        };
        self.flow.requests() < most
            && self.liveness.health(&self.flow) == Health::Alive
            && !self.is_finished()
    }

    pub(super) fn note_use(&self) {
        *self.used_at.lock() = Instant::now();
    }

    pub(super) fn idle_time(&self) -> Duration {
        if self.flow.requests() == 0 { self.used_at.lock().elapsed() } else { Duration::ZERO }
    }
}
