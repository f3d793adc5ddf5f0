//! Advertises the gRPC address, and the proxy's port, by multicast DNS.

use std::net::{IpAddr, SocketAddr};

use cloudlet_core::NodeName;
use cloudlet_proto::MDNS_SERVICE;
use mdns_sd::{IfKind, ServiceDaemon, ServiceInfo};

/// Withdrawn when it is dropped.
pub(crate) struct Advertisement(ServiceDaemon);

impl Advertisement {
    /// Only on the interfaces where the gRPC `address` can be reached.
    pub(crate) fn start(
        name: &NodeName,
        address: SocketAddr,
        proxy: SocketAddr,
    ) -> Result<Self, mdns_sd::Error> {
        // One DNS label, and a host name that is not the machine's own, which another responder has.
        let label: String = name
            .as_str()
            .replace(|c: char| !c.is_ascii_alphanumeric(), "-")
            .chars()
            .take(40)
            .collect();
        let host = format!("cloudlet-{label}-{}.local.", address.port());
        let port = share_an_address(address.ip(), proxy.ip()).then(|| ("proxy", proxy.port()));
        let service =
            ServiceInfo::new(MDNS_SERVICE, &label, &host, (), address.port(), port.as_slice())?;
        let this = Self(ServiceDaemon::new()?);
        this.0.disable_interface(IfKind::All)?;
        this.0.enable_interface(match address.ip() {
            ip if !ip.is_unspecified() => IfKind::Addr(ip),
            ip if ip.is_ipv4() => IfKind::IPv4,
            _ => IfKind::All,
        })?;
        this.0.disable_interface(vec![IfKind::LoopbackV4, IfKind::LoopbackV6])?;
        this.0.register(service.enable_addr_auto())?;
        Ok(this)
    }
}

impl Drop for Advertisement {
    fn drop(&mut self) {
        _ = self.0.shutdown();
    }
}

/// Whether listeners at these two have an address in common that other machines can reach.
fn share_an_address(a: IpAddr, b: IpAddr) -> bool {
    let covers = |wide: IpAddr, other: IpAddr| {
        wide == other || wide.is_unspecified() && (wide.is_ipv6() || other.is_ipv4())
    };
    !a.is_loopback() && !b.is_loopback() && (covers(a, b) || covers(b, a))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_proxy_is_advertised_only_if_it_listens_at_an_advertised_address() {
        for (grpc, proxy, is_advertised) in [
            ("0.0.0.0", "0.0.0.0", true),
            ("10.0.0.1", "10.0.0.1", true),
            ("10.0.0.1", "::", true),
            ("0.0.0.0", "10.0.0.1", true),
            ("0.0.0.0", "127.0.0.1", false),
            ("::", "::1", false),
            ("10.0.0.1", "10.0.0.2", false),
            ("fd00::1", "0.0.0.0", false),
        ] {
            let is_shared = share_an_address(grpc.parse().unwrap(), proxy.parse().unwrap());
            assert_eq!(is_shared, is_advertised, "{grpc} and {proxy}");
        }
    }
}
