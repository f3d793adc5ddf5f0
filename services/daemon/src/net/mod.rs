//! Accepts connections and serves HTTP on them, for all four of a node's addresses.

mod interim;
mod tls;

use std::{convert::Infallible, error::Error, net::IpAddr, pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Request, Response};
use hyper::{body::Incoming, service::Service};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto::Builder,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

pub(crate) use self::{interim::send_interim, tls::ServerTls};

pub(crate) type BoxError = Box<dyn Error + Send + Sync>;

/// Per address. One more is closed at once.
const MAX_CONNECTIONS: usize = 16 * 1024;
const MAX_STREAMS: u32 = 4096;
const MAX_HEADER_BYTES: u32 = 64 * 1024;

/// How long a client may take over a handshake or a request's head, idle, or leave a reply unread.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(75);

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
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    let (room, connections) = (Arc::new(Semaphore::new(MAX_CONNECTIONS)), shutdown.clone());
    shutdown.spawn_until(async move {
        loop {
            let (stream, client) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(250)).await;
                    continue;
                }
            };
            let Ok(room) = room.clone().try_acquire_owned() else { continue };
            _ = stream.set_nodelay(true);
            // A client that stops reading would otherwise hold on to its object's space for ever.
            #[cfg(target_os = "linux")]
            let _ = socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(CLIENT_TIMEOUT));
            // A token of its own, since polling the shared one would take a lock shared by all.
            let (tls, stop) = tls.as_ref().map(ServerTls::acceptor).unzip();
            let (handler, stop) =
                (handler(client.ip()), stop.unwrap_or_else(|| connections.begun.child_token()));
            connections.tasks.spawn(async move {
                let first_byte = timeout(CLIENT_TIMEOUT, stream.readable());
                if !matches!(stop.run_until_cancelled(first_byte).await, Some(Ok(Ok(())))) {
                    return;
                }
                match tls {
                    None => interim::allow(stream, |stream| converse(stream, handler, stop)).await,
                    Some(tls) => match timeout(CLIENT_TIMEOUT, tls.accept(stream)).await {
                        Ok(Ok(stream)) => {
                            interim::allow(stream, |stream| converse(stream, handler, stop)).await
                        }
                        Ok(Err(error)) => tracing::debug!(%error, "refused a TLS handshake"),
                        Err(_) => {}
                    },
                }
                drop(room);
            });
        }
    });
}

async fn converse<B>(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    handler: impl Handler<B>,
    stop: CancellationToken,
) where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(CLIENT_TIMEOUT);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(CLIENT_TIMEOUT)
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
