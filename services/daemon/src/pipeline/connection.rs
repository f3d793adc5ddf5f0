//! What the requests on one connection to the proxy have in common.

use std::{net::IpAddr, sync::Arc};

use cloudlet_http::personal::FORWARDED_FOR;
use http::{HeaderMap, Version, uri::Authority};
use parking_lot::Mutex;

use crate::{
    net::Ends,
    origin::{OwnConnections, signs_in},
};

pub(crate) struct Connection {
    ends: Ends,
    signed_in: Mutex<Option<SignedIn>>,
}

/// A client that has signed in to an origin's connection.
struct SignedIn {
    /// A proxy in front may send the requests of several clients, which this tells apart.
    forwarded_for: Vec<u8>,
    connections: Arc<OwnConnections>,
}

impl Connection {
    pub(crate) fn new(ends: Ends) -> Self {
        Self { ends, signed_in: Mutex::default() }
    }

    pub(super) fn client(&self) -> IpAddr {
        self.ends.client
    }

    /// Whether `host` is the address that the client has connected to.
    pub(super) fn is_to(&self, host: &Authority) -> bool {
        let Some(local) = self.ends.local else { return false };
        let address = local.ip().to_canonical();
        let is_ours = match host.host().trim_matches(['[', ']']) {
            "localhost" => address.is_loopback(),
            name => name.parse() == Ok(address),
        };
        is_ours && host.port_u16().unwrap_or(80) == local.port()
    }

    /// The client's own connections to origins, if it signs in with this request or has before. An
    /// HTTP/2 connection may carry many users' requests, so there each signs in for itself.
    pub(super) fn own_for(
        &self,
        version: Version,
        request: &HeaderMap,
    ) -> Option<Arc<OwnConnections>> {
        let mut signed_in = self.signed_in.lock();
        let is_signing_in = version < Version::HTTP_2 && signs_in(request);
        if signed_in.is_none() && !is_signing_in {
            return None;
        }
        let lines = request.get_all(FORWARDED_FOR).into_iter();
        let forwarded_for: Vec<_> =
            lines.flat_map(|line| [line.as_bytes(), b","].concat()).collect();
        signed_in.take_if(|client| client.forwarded_for != forwarded_for);
        if is_signing_in {
            signed_in
                .get_or_insert_with(|| SignedIn { forwarded_for, connections: Arc::default() });
        }
        signed_in.as_ref().map(|client| client.connections.clone())
    }
}
