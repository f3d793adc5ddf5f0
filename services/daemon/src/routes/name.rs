//! The name under which a client knows the site.

use std::net::IpAddr;

use http::uri::{Authority, Scheme};

use super::without_port;

/// A scheme and a host, with any port.
#[derive(Clone, Debug)]
pub(crate) struct PublicName {
    pub(crate) scheme: Scheme,
    pub(crate) host: Authority,
    /// A proxy that is not trusted stands in front, so the client may know another.
    pub(crate) is_doubtful: bool,
}

/// The longest name that DNS has, with a port.
const MAX_HOST: usize = 260;

impl PublicName {
    pub(crate) fn new(scheme: Scheme, host: Authority) -> Self {
        Self { scheme, host, is_doubtful: false }
    }

    /// Whether the host is an IP address or `localhost`.
    pub(crate) fn is_address(&self) -> bool {
        let host = self.host.host().trim_matches(['[', ']']);
        host == "localhost" || host.parse::<IpAddr>().is_ok()
    }

    /// Reads a `Host` header. It takes only what is safe to put in a URL, a header or a key.
    pub(crate) fn parse_host(text: &[u8]) -> Option<Authority> {
        Authority::try_from(text).ok().filter(Self::is_valid_host)
    }

    pub(crate) fn is_valid_host(host: &Authority) -> bool {
        let is_plain = |byte: u8| {
            byte.is_ascii_alphanumeric()
                || matches!(byte, b'-' | b'.' | b'_' | b'~' | b':' | b'[' | b']')
        };
        let text = host.as_str();
        let name = without_port(text);
        let port = text.get(name.len() + 1..).unwrap_or_default();
        let is_ipv6 = name.starts_with('[') && name.ends_with(']');
        text.len() <= MAX_HOST
            && text.bytes().all(is_plain)
            && (is_ipv6 || !name.is_empty() && !name.contains(['[', ']']))
            && (port.is_empty() || port.parse::<u16>().is_ok())
    }
}
