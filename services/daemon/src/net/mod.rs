//! Accepts connections and serves HTTP on them, for all four of a node's addresses.

mod admission;
mod batch;
mod incoming;
mod interim;
pub(crate) mod mdns;
mod names;
mod outgoing;
mod proxies;
mod small_buffers;
#[cfg_attr(test, path = "../simulation/socket.rs", allow(clippy::unwrap_used))]
pub(crate) mod socket;
pub(crate) mod spelling;
mod stall;
mod targets;
pub(crate) mod tcp;
mod tls;

use std::{
    convert::Infallible,
    error::Error,
    net::{IpAddr, SocketAddr},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use cloudlet_core::limits::{Quota, TransferMemory};
use http::{HeaderName, Request, Response};
use hyper::{body::Incoming, service::Service};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    server::conn::auto::Builder,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{either::Either, sync::CancellationToken, task::TaskTracker};

use self::{admission::Requests, socket::TcpListener, targets::EscapedTargets};
pub(crate) use self::{
    incoming::ShelvedBody,
    interim::send_interim,
    names::Names,
    proxies::{Proxies, ProxySetting},
    small_buffers::{SmallBuffers, poll_read_at_most},
    stall::IdleTimeout,
    tls::{ServerTls, client_tls},
};

pub(crate) type BoxError = Box<dyn Error + Send + Sync>;

/// For each listening address. A client's that is beyond its share of them is closed at once.
const MAX_CONNECTIONS: usize = 16 * 1024;
const MAX_STREAMS: u32 = 4096;

/// From so many connections on, new ones get small buffers.
const CROWD: usize = 256;
const TLS_BUFFER_IF_CROWDED: usize = 16 * 1024;
const BATCH_IF_CROWDED: usize = 4 * 1024;

/// How long the client of an idle connection may take over what it has been sent.
const LAST_BYTES: Duration = Duration::from_secs(10 * 60);

/// What a client of the proxy may send ahead of the slow link, in each HTTP/2 stream.
const UPLOAD_WINDOW: u32 = 256 * 1024;

/// At least eight streams' worth, so that an upload which is held up does not hold up the others.
const CONNECTION_WINDOW: u32 = 8 << 20;
pub(crate) const MAX_HEADER_BYTES: u32 = 64 * 1024;

/// The most header lines in an origin's reply. With the node's own, they still fit a gRPC message.
pub(crate) const MAX_REPLY_LINES: usize = 1000;

/// Says that an error is the node's own, and of what kind (RFC 9209).
pub(crate) const PROXY_STATUS: HeaderName = HeaderName::from_static("proxy-status");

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

/// Whom an address serves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Clients {
    /// Any that an origin has. Their habits in HTTP/1.1 are put up with, as other proxies do.
    OfOrigins,
    /// Those of the node's own APIs.
    OfTheNode,
    /// The other nodes, which keep their connections.
    Peers,
}

/// The two ends of a client's connection.
#[derive(Clone, Copy)]
pub(crate) struct Ends {
    pub(crate) client: IpAddr,
    pub(crate) local: Option<SocketAddr>,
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

/// Serves HTTP/1.1 and HTTP/2 on `listener`, with a handler for each connection. On shutdown,
/// requests under way are finished.
pub(crate) fn serve<B, H: Handler<B>>(
    listener: TcpListener,
    tls: Option<ServerTls>,
    clients: Clients,
    handler: impl Fn(Ends) -> H + Send + 'static,
    memory: &Arc<TransferMemory>,
    shutdown: &Shutdown,
) where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
{
    let connections = Quota::new(MAX_CONNECTIONS);
    let all_requests = Quota::new(admission::MAX_REQUESTS);
    let memory = memory.clone();
    let Shutdown { begun, tasks } = shutdown.clone();
    shutdown.spawn_until(async move {
        loop {
            let is_crowded = connections.taken() >= CROWD;
            let (stream, client) = match socket::accept(&listener, CLIENT_TIMEOUT, is_crowded).await
            {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(250)).await;
                    continue;
                }
            };
            let Some(place) = connections.holder(client.ip()).take() else { continue };
            // A token of its own, since polling the shared one would take a lock shared by all.
            let (tls, stop) = tls.as_ref().map(ServerTls::acceptor).unzip();
            let stop = stop.unwrap_or_else(|| begun.child_token());
            let requests = Requests::new(all_requests.holder(client.ip()), memory.clone());
            let ends = Ends { client: client.ip(), local: stream.local_addr().ok() };
            let handler = admission::within(requests.clone(), handler(ends));
            tasks.spawn(async move {
                let terms = Terms { clients, is_crowded, requests: &requests, stop };
                let mut connection = pin!(handshake_and_serve(stream, tls, handler, terms));
                // hyper has no timeout for a TLS handshake, nor for a first request in HTTP/2.
                if timeout(CLIENT_TIMEOUT, &mut connection).await.is_err() && requests.has_had_any()
                {
                    connection.await;
                }
                drop(place);
            });
        }
    });
}

/// How one connection is served.
struct Terms<'a> {
    clients: Clients,
    /// So many others are open that this one gets small buffers.
    is_crowded: bool,
    requests: &'a Requests,
    stop: CancellationToken,
}

async fn handshake_and_serve<B>(
    stream: socket::Stream,
    tls: Option<TlsAcceptor>,
    handler: impl Handler<B>,
    terms: Terms<'_>,
) where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    let limit_buffer = |tls: &mut rustls::ServerConnection| {
        if terms.is_crowded {
            tls.set_buffer_limit(Some(TLS_BUFFER_IF_CROWDED));
        }
    };
    // One type for both, so that hyper is compiled once for each handler.
    let stream = match tls {
        None => Either::Left(stream),
        Some(tls) => match terms
            .stop
            .run_until_cancelled(Box::pin(tls.accept_with(stream, limit_buffer)))
            .await
        {
            Some(Ok(stream)) => Either::Right(Box::new(stream)),
            Some(Err(error)) => return tracing::debug!(%error, "refused a TLS handshake"),
            None => return,
        },
    };
    let stream = SmallBuffers::new(stream, terms.requests.memory());
    let batch = if terms.is_crowded { BATCH_IF_CROWDED } else { batch::CAPACITY };
    let serve = |stream| serve_connection(stream, handler, terms);
    batch::writes(stream, batch, |stream| interim::allow(stream, serve)).await
}

async fn serve_connection<B>(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    handler: impl Handler<B>,
    Terms { clients, requests, stop, .. }: Terms<'_>,
) where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    let mut builder = Builder::new(stall::Streams);
    let is_lenient = clients == Clients::OfOrigins;
    let stream = EscapedTargets::new(stream, is_lenient);
    builder
        .http1()
        .preserve_header_case(is_lenient)
        .title_case_headers(is_lenient)
        // A client that has closed its sending side may still be waiting for the reply.
        .half_close(is_lenient)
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
    if is_lenient {
        builder.http2().initial_stream_window_size(UPLOAD_WINDOW);
    }
    let mut connection =
        pin!(builder.serve_connection_with_upgrades(TokioIo::new(stream), handler));
    let result = tokio::select! {
        biased;
        result = &mut connection => result,
        () = stop.cancelled() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
        // hyper closes an idle connection only in HTTP/1.1.
        () = requests.idle(), if clients != Clients::Peers => {
            connection.as_mut().graceful_shutdown();
            let gives_up = async { sleep(LAST_BYTES).await; requests.idle().await };
            tokio::select! {
                result = connection => result,
                () = gives_up => Ok(()),
            }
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
