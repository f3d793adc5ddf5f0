//! Stands in for `net/socket.rs`: turmoil's network, with a count of what each host sends and gets.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet},
    io,
    net::{IpAddr, SocketAddr},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use http::Uri;
use hyper_util::{
    client::legacy::connect::{Connected, Connection},
    rt::TokioIo,
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::timeout,
};
pub(crate) use turmoil::net::TcpListener;
use turmoil::net::TcpStream;

/// What IP and TCP add to a write.
const HEADERS: usize = 52;

thread_local! {
    /// The bytes to and from each host.
    pub(crate) static TRAFFIC: RefCell<BTreeMap<IpAddr, usize>> = RefCell::default();
    /// Names that are not those of one host, with the hosts that they stand for.
    pub(crate) static RECORDS: RefCell<BTreeMap<&'static str, Vec<&'static str>>> = RefCell::default();
    /// How many lookups have begun, and whether the name server answers none.
    pub(crate) static NAME_SERVER: Cell<(usize, bool)> = Cell::default();
    /// The bytes that each connection has carried.
    static CARRIED: RefCell<BTreeMap<Ends, usize>> = RefCell::default();
    /// The connections that lose whatever is written to them.
    static DEAD: RefCell<BTreeSet<Ends>> = RefCell::default();
}

/// The two ends of a connection, the lower address first.
type Ends = [SocketAddr; 2];

/// Of the connections between two hosts, the one that has carried most dies, and neither end is
/// told. That is what happens when a firewall forgets a connection.
pub(crate) fn kill_busiest_connection(a: IpAddr, b: IpAddr) {
    let is_between = |ends: &Ends| ends.map(|end| end.ip()) == [a.min(b), a.max(b)];
    let busiest = CARRIED.with_borrow(|all| {
        *all.iter().filter(|(ends, _)| is_between(ends)).max_by_key(|(_, bytes)| **bytes).unwrap().0
    });
    DEAD.with_borrow_mut(|dead| dead.insert(busiest));
}

pub(crate) struct Stream(TcpStream);

impl Stream {
    pub(crate) fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    pub(crate) fn peer_addr(&self) -> io::Result<SocketAddr> {
        self.0.peer_addr()
    }
}

pub(crate) async fn listen(address: &str) -> io::Result<TcpListener> {
    TcpListener::bind(address).await
}

pub(crate) async fn accept(
    listener: &TcpListener,
    _: Duration,
    _: bool,
) -> io::Result<(Stream, SocketAddr)> {
    listener.accept().await.map(|(stream, client)| (Stream(stream), client))
}

pub(crate) async fn connect(address: &str) -> io::Result<Stream> {
    TcpStream::connect(address).await.map(Stream)
}

pub(crate) async fn lookup(address: &str) -> io::Result<Vec<SocketAddr>> {
    let (lookups, is_silent) = NAME_SERVER.get();
    NAME_SERVER.set((lookups + 1, is_silent));
    if is_silent {
        tokio::time::sleep(Duration::from_secs(40)).await;
        return Err(io::Error::other("temporary failure"));
    }
    let (host, port) = address.rsplit_once(':').unwrap();
    let hosts = RECORDS.with_borrow(|records| records.get(host).cloned()).unwrap_or(vec![host]);
    let found =
        hosts.iter().map(|&host| SocketAddr::new(turmoil::lookup(host), port.parse().unwrap()));
    Some(Vec::from_iter(found))
        .filter(|found| !found.is_empty())
        .ok_or(io::Error::other("no such name"))
}

#[derive(Clone)]
pub(crate) struct Connector<R> {
    _resolver: R,
    connect_timeout: Duration,
}

pub(crate) fn connector<R>(resolver: R, connect_timeout: Duration) -> Connector<R> {
    Connector { _resolver: resolver, connect_timeout }
}

impl<R> tower::Service<Uri> for Connector<R> {
    type Response = TokioIo<Stream>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<TokioIo<Stream>>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let address = format!("{}:{}", uri.host().unwrap(), uri.port_u16().unwrap_or(80));
        let limit = self.connect_timeout;
        async move { timeout(limit, connect(&address)).await?.map(TokioIo::new) }.boxed()
    }
}

impl Connection for Stream {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let mut ends = [self.0.local_addr()?, self.0.peer_addr()?];
        ends.sort();
        if DEAD.with_borrow(|dead| dead.contains(&ends)) {
            return Poll::Ready(Ok(bytes.len()));
        }
        let written = ready!(Pin::new(&mut self.0).poll_write(context, bytes))?;
        CARRIED.with_borrow_mut(|all| *all.entry(ends).or_default() += written);
        for end in ends {
            TRAFFIC.with_borrow_mut(|all| *all.entry(end.ip()).or_default() += written + HEADERS);
        }
        Poll::Ready(Ok(written))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_write(context, &slices.iter().map(|slice| &**slice).collect::<Vec<_>>().concat())
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
