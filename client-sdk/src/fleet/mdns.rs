//! Hears of cloudlets by multicast DNS.

use std::{collections::HashSet, net::SocketAddr, time::Duration};

use cloudlet_proto::MDNS_SERVICE;
use futures_util::Stream;
use mdns_sd::{ServiceDaemon, ServiceEvent};
use tokio::time::{Instant, timeout_at};

use super::known::MAX_KNOWN;

/// Long enough for a second query, in case the first is lost.
const LISTEN_FOR: Duration = Duration::from_millis(1500);

/// Shuts the daemon down when dropped, since its thread would go on asking for ever.
struct Browser(ServiceDaemon);

impl Drop for Browser {
    fn drop(&mut self) {
        _ = self.0.shutdown();
    }
}

/// The addresses that are advertised, by anyone. None on a device that cannot multicast.
pub(super) fn browse() -> impl Stream<Item = SocketAddr> {
    async_stream::stream! {
        let Ok(browser) = ServiceDaemon::new().map(Browser) else { return };
        let Ok(events) = browser.0.browse(MDNS_SERVICE) else { return };
        let until = Instant::now() + LISTEN_FOR;
        let mut heard = HashSet::new();
        while let Ok(Ok(event)) = timeout_at(until, events.recv_async()).await {
            let ServiceEvent::ServiceResolved(service) = event else { continue };
            for ip in service.addresses.iter().map(|ip| ip.to_ip_addr()) {
                let needs_a_scope = matches!(ip, std::net::IpAddr::V6(ip) if ip.is_unicast_link_local());
                let address = SocketAddr::new(ip, service.port);
                if !needs_a_scope && heard.len() < 4 * MAX_KNOWN && heard.insert(address) {
                    yield address;
                }
            }
        }
    }
}
