//! Accepts connections and serves HTTP on them, for all four of a node's addresses.

mod admission;
mod batch;
mod interim;
pub(crate) mod mdns;
#[cfg_attr(test, path = "../simulation/socket.rs", allow(clippy::unwrap_used))]
pub(crate) mod socket;
mod stall;
mod tls;

use std::{
    convert::Infallible,
    error::Error,
    net::IpAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use http::{Request, Response};
use hyper::{body::Incoming, service::Service};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    server::conn::auto::Builder,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{either::Either, sync::CancellationToken, task::TaskTracker};

use self::socket::TcpListener;
pub(crate) use self::{
    interim::send_interim,
    stall::IdleTimeout,
    tls::{ServerTls, client_tls},
};

pub(crate) type BoxError = Box<dyn Error + Send + Sync>;

/// Per address. One more is closed at once.
const MAX_CONNECTIONS: usize = 16 * 1024;
const MAX_STREAMS: u32 = 4096;

/// Eight streams' worth, so that an upload which is held up does not hold up the others.
const CONNECTION_WINDOW: u32 = 8 << 20;
pub(crate) const MAX_HEADER_BYTES: u32 = 64 * 1024;

/// What may wait in memory for each slow client. In HTTP/1.1 it also bounds a request's head.
pub(crate) const BUFFER: usize = 128 * 1024;

/// How long a client may take over a handshake or a request's head, idle, or leave a reply unread.
pub(crate) const CLIENT_TIMEOUT: Duration = Duration::from_secs(75);

/// The tasks that a stopping node asks to finish, and waits for.
#[derive(Clone, Default)]
pub(crate) struct Shutdown {
    pub(crate) begun: CancellationToken,
    pub(crate) tasks: TaskTracker,
}

impl Shutdown {
    /// Runs `work` until the node stops.
    pub(crate) fn spawn_until(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.begun.child_token().run_until_cancelled_owned(work));
    }
}

/// A request handler that every connection can have a copy of.
pub(crate) trait Handler<B>:
    Service<Request<Incoming>, Response = Response<B>, Error = Infallible, Future: Send + 'static>
    + Clone
    + Send
    + 'static
{
}

impl<B, S> Handler<B> for S where
    S: Service<
            Request<Incoming>,
            Response = Response<B>,
            Error = Infallible,
            Future: Send + 'static,
        > + Clone
        + Send
        + 'static
{
}

/// Serves HTTP/1.1 and HTTP/2 on `listener`, with a handler for each client's address. On shutdown,
/// requests under way are finished.
pub(crate) fn serve<B, H: Handler<B>>(
    listener: TcpListener,
    tls: Option<ServerTls>,
    handler: impl Fn(IpAddr) -> H + Send + 'static,
    shutdown: &Shutdown,
) where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
{
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let connections = shutdown.clone();
    let requests = Arc::new(Semaphore::new(admission::MAX_REQUESTS));
    shutdown.spawn_until(async move {
        loop {
            let (stream, client) = match socket::accept(&listener, CLIENT_TIMEOUT).await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(250)).await;
                    continue;
                }
            };
            let Ok(room) = room.clone().try_acquire_owned() else { continue };
            // A token of its own, since polling the shared one would take a lock shared by all.
            let (tls, stop) = tls.as_ref().map(ServerTls::acceptor).unzip();
            let stop = stop.unwrap_or_else(|| connections.begun.child_token());
            let has_asked = Arc::new(AtomicBool::new(false));
            let handler =
                admission::within(requests.clone(), has_asked.clone(), handler(client.ip()));
            connections.tasks.spawn(async move {
                let mut connection = pin!(handshake_and_serve(stream, tls, handler, stop));
                // hyper has no timeout for a TLS handshake, nor for a first request in HTTP/2.
                if timeout(CLIENT_TIMEOUT, &mut connection).await.is_err()
                    && has_asked.load(Relaxed)
                {
                    connection.await;
                }
                drop(room);
            });
        }
    });
}

async fn handshake_and_serve<B>(
    stream: socket::Stream,
    tls: Option<TlsAcceptor>,
    handler: impl Handler<B>,
    stop: CancellationToken,
) where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    // One type for both, so that hyper is compiled once for each handler.
    let stream = match tls {
        None => Either::Left(stream),
        Some(tls) => match stop.run_until_cancelled(tls.accept(stream)).await {
            Some(Ok(stream)) => Either::Right(Box::new(stream)),
            Some(Err(error)) => return tracing::debug!(%error, "refused a TLS handshake"),
            None => return,
        },
    };
    let serve = |stream| serve_connection(stream, handler, stop);
    batch::writes(stream, |stream| interim::allow(stream, serve)).await
}

async fn serve_connection<B>(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    handler: impl Handler<B>,
    stop: CancellationToken,
) where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    let mut builder = Builder::new(stall::Streams);
    builder
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(CLIENT_TIMEOUT)
        .max_buf_size(BUFFER);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(CLIENT_TIMEOUT)
        // A ping queues behind whatever a slow reader has yet to take.
        .keep_alive_timeout(CLIENT_TIMEOUT)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buf_size(BUFFER)
        .max_concurrent_streams(MAX_STREAMS)
        // Cancelling is routine: a query is dropped as soon as one peer has said yes.
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .max_header_list_size(MAX_HEADER_BYTES);
    let mut connection =
        pin!(builder.serve_connection_with_upgrades(TokioIo::new(stream), handler));
    let result = tokio::select! {
        biased;
        result = &mut connection => result,
        () = stop.cancelled() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = result {
        tracing::debug!(%error, "a connection failed");
    }
}

/// The last error in the chain, which names the cause where the others name only the layer.
pub(crate) fn root_cause<'a>(error: &'a (dyn Error + 'static)) -> &'a (dyn Error + 'static) {
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error)
}
