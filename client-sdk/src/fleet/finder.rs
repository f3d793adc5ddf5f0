//! Finds cloudlets, in the app's lists, DNS, mDNS and a site's member list, and measures them.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use futures_util::{StreamExt, future::join_all, stream::FuturesOrdered};
use tokio::{net::lookup_host, time::timeout};
use tokio_util::sync::CancellationToken;

use super::{
    known::{KnownCloudlets, MAX_KNOWN},
    settings::Settings,
    stub::Stub,
};

const DNS_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Finder {
    settings: Arc<Settings>,
    known: Arc<KnownCloudlets>,
    /// Set once the first search has an address, or knows that the names give none.
    has_resolved: CancellationToken,
}

impl Finder {
    pub(super) fn new(settings: Arc<Settings>, known: Arc<KnownCloudlets>) -> Self {
        Self { settings, known, has_resolved: CancellationToken::new() }
    }

    /// Returns once DNS has given a first address, or is known to give none.
    pub(super) async fn first_resolved(&self) {
        self.has_resolved.cancelled().await;
    }

    /// Adds the cloudlets that are named by an IP address, and so need no lookup.
    pub(super) fn add_literals(&self, found: &[String]) {
        let names = self.settings.seeds.iter().chain(found);
        self.known.add(names.filter_map(|name| name.parse().ok()));
    }

    /// Reads the member list. A new member has often replaced an old one, so then all are measured.
    pub(super) async fn follow_members(self: Arc<Self>) {
        let members = self.members().await;
        let known = self.known.addresses();
        if members.iter().any(|member| !known.contains(member)) {
            self.known.add(members);
            self.known.measure(&self.known.addresses()).await;
        }
    }

    /// Looks in every place, and measures what is there. `found` is from the platform's discovery.
    pub(super) async fn search(self: Arc<Self>, found: Vec<String>) {
        let listed = async {
            let (seeds, _) = self.resolve_seeds(found).await;
            self.has_resolved.cancel();
            self.known.measure(&seeds).await;
            seeds
        };
        let (mut current, advertised) = tokio::join!(listed, self.browse());
        current.extend(advertised);
        let mut members = self.members().await;
        members.retain(|member| !current.contains(member));
        self.known.add(members.iter().copied());
        self.known.measure(&members).await;
        current.extend(members);
        self.known.prune(&current);
    }

    /// Adds the cloudlets that the app has named. Returns them, and why some name gave none.
    pub(super) async fn resolve_seeds(
        &self,
        found: Vec<String>,
    ) -> (Vec<SocketAddr>, Option<String>) {
        let names = self.settings.seeds.iter().cloned().chain(found);
        let mut lookups: FuturesOrdered<_> = names.map(resolve).collect();
        let mut all = Vec::new();
        let mut failure = None;
        while let Some(lookup) = lookups.next().await {
            match lookup {
                Ok(addresses) => {
                    self.known.add(addresses.iter().copied());
                    self.has_resolved.cancel();
                    all.extend(addresses);
                }
                Err(cause) => failure = Some(cause),
            }
        }
        (all, failure)
    }

    /// The cloudlets that advertise themselves, each measured as soon as it is heard of.
    async fn browse(&self) -> Vec<SocketAddr> {
        #[cfg(feature = "mdns")]
        let heard = self.settings.mdns.then(super::mdns::browse);
        #[cfg(not(feature = "mdns"))]
        let heard = self.settings.mdns.then(futures_util::stream::empty);
        let measure = async |address| {
            self.known.add([address]);
            self.known.measure(&[address]).await;
            address
        };
        let heard = futures_util::stream::iter(heard).flatten();
        heard.map(measure).buffer_unordered(MAX_KNOWN).collect().await
    }

    /// The other nodes of the nearest cloudlet's site.
    async fn members(&self) -> Vec<SocketAddr> {
        let nearest = self.known.ranked().into_iter().find(|nearest| !nearest.is_down());
        let Some(nearest) = nearest.filter(|_| self.settings.members) else { return Vec::new() };
        let names = Stub::new(&nearest).members().await.into_iter().take(MAX_KNOWN);
        let addresses = join_all(names.map(resolve)).await.into_iter().flatten().flatten();
        // A loopback address from a node on another machine would lead to this device instead, and
        // loopback is trusted with secrets. So such addresses are left out.
        let is_local = |address: &SocketAddr| {
            let ip = address.ip().to_canonical();
            ip.is_loopback() || ip.is_unspecified()
        };
        addresses.filter(|address| is_local(&nearest.address) || !is_local(address)).collect()
    }
}

async fn resolve(name: String) -> Result<Vec<SocketAddr>, String> {
    match timeout(DNS_TIMEOUT, lookup_host(&name)).await {
        Ok(Ok(addresses)) => Ok(addresses.take(MAX_KNOWN).collect()),
        Ok(Err(cause)) => Err(format!("cannot reach the node at {name}: {cause}")),
        Err(_) => Err(format!("cannot reach the node at {name}: DNS does not answer")),
    }
}
