//! What the app has said about cloudlets.

use std::{net::SocketAddr, time::Duration};

use http::uri::Authority;

use crate::{Error, tls};

/// The longest that silent cloudlets delay a request, unless the app sets another deadline.
const DEFAULT_DEADLINE: Duration = Duration::from_millis(250);

pub(crate) struct Settings {
    /// The cloudlets that the app has named, each as `HOST:PORT`.
    pub(crate) seeds: Vec<String>,
    pub(crate) members: bool,
    pub(crate) mdns: bool,
    pub(crate) tls: Option<tls::ForCloudlets>,
    pub(crate) allow_plaintext: bool,
    /// Without one, the deadline adapts to each cloudlet's round trip.
    pub(crate) fixed_deadline: Option<Duration>,
    /// How long a cloudlet that answers pings may wait for the origin.
    pub(crate) origin_timeout: Duration,
    /// After how long an unused connection is closed.
    pub(crate) idle_timeout: Duration,
}

impl Settings {
    /// The longest that silent cloudlets may delay a request, together.
    pub(super) fn deadline(&self) -> Duration {
        self.fixed_deadline.unwrap_or(DEFAULT_DEADLINE)
    }

    /// Whether credentials and https requests may be sent to this address.
    pub(super) fn may_send_secrets(&self, to: SocketAddr) -> bool {
        self.tls.is_some() || self.allow_plaintext || to.ip().to_canonical().is_loopback()
    }
}

/// `HOST:PORT`, from that or from a URL of nothing more.
pub(crate) fn parse_address(address: &str) -> Result<String, Error> {
    let bare = address.trim().trim_start_matches("http://").trim_end_matches('/');
    let is_address = bare.parse::<SocketAddr>().is_ok()
        || bare.parse::<Authority>().is_ok_and(|authority| {
            authority.port().is_some() && !authority.host().is_empty() && !bare.contains('@')
        });
    is_address.then(|| bare.into()).ok_or_else(|| Error::InvalidAddress(address.into()))
}
