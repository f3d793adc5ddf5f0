//! Advertises the gRPC address by multicast DNS.

use std::net::SocketAddr;

use cloudlet_core::NodeName;
use cloudlet_proto::MDNS_SERVICE;
use mdns_sd::{IfKind, ServiceDaemon, ServiceInfo};

/// Withdrawn when it is dropped.
pub(crate) struct Advertisement(ServiceDaemon);

impl Advertisement {
    /// Only on the interfaces where `address` can be reached.
    pub(crate) fn start(name: &NodeName, address: SocketAddr) -> Result<Self, mdns_sd::Error> {
        // One DNS label, and a host name that is not the machine's own, which another responder has.
        let label: String = name
            .as_str()
            .replace(|c: char| !c.is_ascii_alphanumeric(), "-")
            .chars()
            .take(40)
            .collect();
        let host = format!("cloudlet-{label}-{}.local.", address.port());
        let service = ServiceInfo::new(MDNS_SERVICE, &label, &host, (), address.port(), None)?;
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
