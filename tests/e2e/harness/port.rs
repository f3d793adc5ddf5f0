//! A port that stays the same when a node restarts.

use tokio::net::TcpSocket;

/// A loopback port on which nothing listens, and which the kernel gives to no other test meanwhile.
///
/// A node that is told the address can still listen on it, since both sockets allow reuse.
pub(crate) struct ReservedPort(TcpSocket);

impl ReservedPort {
    pub(crate) fn new() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        Self(socket)
    }

    pub(crate) fn address(&self) -> std::net::SocketAddr {
        self.0.local_addr().unwrap()
    }

    /// The address as the value of a flag, such as `peer-listen`.
    pub(crate) fn flag(&self, name: &str) -> String {
        format!("--{name}={}", self.address())
    }
}
