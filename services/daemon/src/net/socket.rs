//! The machine's network. This crate's own tests have a simulated one in its place.

use std::{
    io,
    net::{SocketAddr, ToSocketAddrs},
    thread,
    time::Duration,
};

use hyper_util::client::legacy::connect::HttpConnector;
pub(crate) use tokio::net::{TcpListener, TcpStream as Stream};
use tokio::sync::oneshot;

/// After so much silence, the system probes a connection to an origin.
pub(crate) const KEEP_ALIVE: Duration = Duration::from_secs(60);

/// What the system may hold for a client that is not reading. It would otherwise take megabytes,
/// which have crossed the link in vain if the client then leaves.
#[cfg(target_os = "linux")]
const MAX_UNSENT: u32 = 256 * 1024;

/// The same on a crowded node. A container's limit on memory covers these buffers too.
#[cfg(target_os = "linux")]
const MAX_UNSENT_IF_CROWDED: u32 = 32 * 1024;

/// Connects to origins, whose names it looks up with `R`.
pub(crate) type Connector<R> = HttpConnector<R>;

pub(crate) async fn listen(address: &str) -> io::Result<TcpListener> {
    let listener = TcpListener::bind(address).await?;
    // As long a queue as the system allows. With the usual one, a burst of clients waits for seconds.
    socket2::SockRef::from(&listener).listen(i32::MAX).map(|()| listener)
}

/// The connection fails once the other side has taken nothing for `send_timeout`.
pub(crate) async fn accept(
    listener: &TcpListener,
    send_timeout: Duration,
    is_crowded: bool,
) -> io::Result<(Stream, SocketAddr)> {
    let (stream, client) = listener.accept().await?;
    _ = stream.set_nodelay(true);
    #[cfg(target_os = "linux")]
    {
        let socket = socket2::SockRef::from(&stream);
        _ = socket.set_tcp_user_timeout(Some(send_timeout));
        _ = socket.set_tcp_notsent_lowat(if is_crowded {
            MAX_UNSENT_IF_CROWDED
        } else {
            MAX_UNSENT
        });
    }
    Ok((stream, client))
}

pub(crate) async fn connect(address: &str) -> io::Result<Stream> {
    let stream = Stream::connect(address).await?;
    stream.set_nodelay(true).map(|()| stream)
}

pub(crate) fn connector<R>(resolver: R, connect_timeout: Duration) -> Connector<R> {
    let mut connector = HttpConnector::new_with_resolver(resolver);
    connector.enforce_http(false);
    connector.set_nodelay(true);
    connector.set_keepalive(Some(KEEP_ALIVE));
    connector.set_connect_timeout(Some(connect_timeout));
    connector
}

/// Asks the system's resolver, on a thread of its own. `Names` bounds how many there are.
pub(crate) async fn lookup(address: &str) -> io::Result<Vec<SocketAddr>> {
    let (done, found) = oneshot::channel();
    let address = address.to_owned();
    let look_up = move || _ = done.send(address.to_socket_addrs().map(Vec::from_iter));
    thread::Builder::new().name("lookup".into()).spawn(look_up)?;
    found.await.map_err(io::Error::other)?
}
