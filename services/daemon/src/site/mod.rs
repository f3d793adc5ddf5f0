//! A node's dealings with the rest of its site.
//!
//! [`join`] finds other nodes, and [`membership`] keeps the list of them by SWIM. Each gets a
//! [`link`], over which the read path asks for objects. [`service`] is the other end of all that.
//!
//! [`Placer`], [`Purger`], [`Inspector`], [`Attendance`], [`Drainer`], [`Accounts`] and [`Uplink`] do
//! the jobs that span the whole site.

mod accounts;
mod attendance;
mod awaited;
mod client_addresses;
mod drain;
mod fetch;
mod identity;
mod inspect;
mod join;
mod link;
mod membership;
mod namesakes;
mod place;
mod purge;
mod roster_service;
mod savings;
mod service;
#[cfg(test)]
mod tests;
mod tls;
mod uplink;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use cloudlet_core::{Answer, Ask, Delivery, Member, NodeName, PeerError, Peers, Request};
use cloudlet_proto::v1;
use parking_lot::RwLock;
use tokio::time::Instant;

pub use self::drain::LeftBehind;
use self::link::PeerLink;
pub(crate) use self::{
    accounts::Accounts,
    attendance::Attendance,
    client_addresses::ClientAddresses,
    drain::Drainer,
    inspect::Inspector,
    membership::{Membership, PeerPort},
    place::Placer,
    purge::{PurgeError, Purger},
    service::PeerService,
    tls::PeerTls,
    uplink::Uplink,
};
use crate::{ledger::Ledger, routes::LiveRoutes};

/// The peers, as this node sees them now.
pub(crate) struct Site {
    me: NodeName,
    /// Where peers reach this node, unless it runs alone.
    address: Option<String>,
    for_clients: ClientAddresses,
    /// How soon a peer must acknowledge.
    peer_timeout: Duration,
    view: RwLock<View>,
    awaited_calls: awaited::AwaitedCalls,
}

#[derive(Default)]
struct View {
    links: BTreeMap<NodeName, Arc<PeerLink>>,
    /// The members of `links` that are not silent.
    reachable: Arc<[Member]>,
    /// Since when there has always been a link.
    linked_since: Option<Instant>,
}

impl Site {
    pub(crate) fn new(
        me: NodeName,
        address: Option<String>,
        for_clients: ClientAddresses,
        peer_timeout: Duration,
    ) -> Self {
        Self {
            me,
            address,
            for_clients,
            peer_timeout,
            view: RwLock::default(),
            awaited_calls: Default::default(),
        }
    }

    /// The peers that answer.
    pub(crate) fn reachable(&self) -> Arc<[Member]> {
        self.view.read().reachable.clone()
    }

    /// The peers and this node, which is `me`, in the order of their names and without reports.
    fn members(&self, me: &Member) -> Vec<v1::Member> {
        let describe = |member: &Member, address, is_silent| v1::Member {
            name: member.name.to_string(),
            state: if is_silent { "suspect" } else { "alive" }.into(),
            address,
            capacity_bytes: member.capacity.bytes(),
            report: None,
        };
        let peers = self.links().into_iter();
        let mut members: Vec<_> = peers
            .map(|link| describe(&link.member, link.identity.address.clone(), link.is_silent()))
            .collect();
        members.push(describe(me, self.address.clone().unwrap_or_default(), false));
        members.sort_by(|a, b| a.name.cmp(&b.name));
        members
    }

    /// The gRPC addresses of the peers that answer.
    pub(crate) fn grpc_addresses(&self) -> Vec<String> {
        let known = self.answering().filter_map(|link| Some(link.for_clients.get()?.grpc.clone()));
        known.filter(|address| !address.is_empty()).collect()
    }

    /// The proxy addresses of the peers that answer, and serve thin clients.
    pub(crate) fn proxy_addresses(&self) -> Vec<String> {
        self.answering().filter_map(|link| link.for_clients.get()?.proxy.clone()).collect()
    }

    /// The link to `peer`, unless it is silent.
    fn link(&self, peer: &NodeName) -> Option<Arc<PeerLink>> {
        self.view.read().links.get(peer).filter(|link| !link.is_silent()).cloned()
    }

    fn answering(&self) -> impl Iterator<Item = Arc<PeerLink>> {
        self.links().into_iter().filter(|link| !link.is_silent())
    }

    fn links(&self) -> Vec<Arc<PeerLink>> {
        self.view.read().links.values().cloned().collect()
    }

    fn has_had_peers_for(&self) -> Option<Duration> {
        self.view.read().linked_since.map(|since| since.elapsed())
    }

    /// How long a link rests between two checks. Their number and their size both grow with the
    /// site, so this grows with its square: a second up to 4 nodes, and two minutes at 64. Peers
    /// relay what they hear, and the pauses differ, so news still gets round in a few seconds.
    fn idle_pause(&self) -> Duration {
        let peers = self.view.read().links.len() as f64;
        let mean = if peers > 3.0 { peers * (peers + 8.0) / 32.0 } else { 0.0 };
        Duration::from_secs_f64(rand::random_range(0.0..=2.0 * mean).max(1.0))
    }

    fn set_silent(&self, link: &PeerLink, silent: bool) {
        if link.set_silent(silent) {
            let peer = &link.member.name;
            match silent {
                true => tracing::info!(%peer, "a peer does not answer, and is passed over"),
                false => tracing::info!(%peer, "a peer answers again"),
            }
            self.change(|_| ());
        }
    }

    fn change(&self, change: impl FnOnce(&mut BTreeMap<NodeName, Arc<PeerLink>>)) {
        let mut view = self.view.write();
        change(&mut view.links);
        let since = view.linked_since.unwrap_or_else(Instant::now);
        view.linked_since = (!view.links.is_empty()).then_some(since);
        let answering = view.links.values().filter(|link| !link.is_silent());
        view.reachable = answering.map(|link| link.member.clone()).collect();
    }
}

/// The site, as the cache uses it.
pub(crate) struct SitePeers {
    pub(crate) site: Arc<Site>,
    /// What peers deliver is entered here, under the name of its route.
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) routes: LiveRoutes,
}

#[async_trait]
impl Peers for SitePeers {
    fn reachable(&self) -> Arc<[Member]> {
        self.site.reachable()
    }

    async fn ask(&self, peer: &NodeName, ask: Ask, request: &Request) -> Result<Answer, PeerError> {
        fetch::ask(self.site.clone(), self.site.link(peer).ok_or(PeerError::Silent)?, ask, request)
            .await
    }

    async fn exchange(&self, peer: &NodeName, call: Bytes) -> Result<Bytes, PeerError> {
        self.site.link(peer).ok_or(PeerError::Silent)?.exchange(&self.site, call).await
    }

    async fn call_states(&self, peer: &NodeName, call: Bytes) -> Result<Bytes, PeerError> {
        self.site.link(peer).ok_or(PeerError::Silent)?.call_states(&self.site, call).await
    }

    async fn call_dictionaries(&self, peer: &NodeName, call: Bytes) -> Result<Bytes, PeerError> {
        self.site.link(peer).ok_or(PeerError::Silent)?.call_dictionaries(&self.site, call).await
    }

    fn delivered(&self, delivery: Delivery) {
        self.ledger.count_delivery(self.routes.load().account_for(&delivery.url), &delivery);
    }
}
