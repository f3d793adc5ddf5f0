//! A node's dealings with the rest of its site.
//!
//! [`join`] finds other nodes, and [`membership`] keeps the list of them by SWIM. Each gets a
//! [`link`], over which the read path asks for objects. [`service`] is the other end of all that.

mod accounts;
mod fetch;
mod identity;
mod inspect;
mod join;
mod link;
mod membership;
mod place;
mod service;
#[cfg(test)]
mod tests;
mod tls;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use cloudlet_core::{Answer, Ask, Delivery, Member, NodeName, PeerError, Peers, Request};
use parking_lot::RwLock;

use self::link::Link;
pub(crate) use self::{membership::Membership, tls::Tls as PeerTls};
use crate::tollgate::Tollgate;

/// The peers, as this node sees them now.
pub(crate) struct Site {
    me: NodeName,
    /// Where peers reach this node, unless it runs alone.
    address: Option<String>,
    /// Where clients reach this node's gRPC API.
    client_address: String,
    /// How soon a peer must acknowledge.
    patience: Duration,
    view: RwLock<View>,
}

#[derive(Default)]
struct View {
    links: BTreeMap<NodeName, Arc<Link>>,
    /// The members of `links` that are not silent.
    reachable: Arc<[Member]>,
}

/// A peer, for the status report.
pub(crate) struct PeerStatus {
    pub(crate) member: Member,
    pub(crate) address: String,
    pub(crate) silent: bool,
}

impl Site {
    pub(crate) fn new(
        me: NodeName,
        address: Option<String>,
        client_address: String,
        patience: Duration,
    ) -> Self {
        Self { me, address, client_address, patience, view: RwLock::default() }
    }

    pub(crate) fn peers(&self) -> Vec<PeerStatus> {
        let status = |link: Arc<Link>| PeerStatus {
            member: link.member.clone(),
            address: link.identity.address.clone(),
            silent: link.is_silent(),
        };
        self.links().into_iter().map(status).collect()
    }

    /// The gRPC addresses of the peers that answer.
    pub(crate) fn client_addresses(&self) -> Vec<String> {
        let known = self.answering().filter_map(|link| link.client_address.get().cloned());
        known.filter(|address| !address.is_empty()).collect()
    }

    /// The link to `peer`, unless it is silent.
    fn link(&self, peer: &NodeName) -> Option<Arc<Link>> {
        self.view.read().links.get(peer).filter(|link| !link.is_silent()).cloned()
    }

    fn answering(&self) -> impl Iterator<Item = Arc<Link>> {
        self.links().into_iter().filter(|link| !link.is_silent())
    }

    fn links(&self) -> Vec<Arc<Link>> {
        self.view.read().links.values().cloned().collect()
    }

    /// How long a link rests between two checks. Their number and their size both grow with the
    /// site, so this grows with its square: a second up to 4 nodes, and two minutes at 64. Peers
    /// relay what they hear, and the pauses differ, so news still gets round in a few seconds.
    fn idle_pause(&self) -> Duration {
        let peers = self.view.read().links.len() as f64;
        let mean = if peers > 3.0 { peers * (peers + 8.0) / 32.0 } else { 0.0 };
        Duration::from_secs_f64(rand::random_range(0.0..=2.0 * mean).max(1.0))
    }

    fn set_silent(&self, link: &Link, silent: bool) {
        if link.set_silent(silent) {
            let peer = &link.member.name;
            match silent {
                true => tracing::info!(%peer, "a peer does not answer, and is passed over"),
                false => tracing::info!(%peer, "a peer answers again"),
            }
            self.change(|_| ());
        }
    }

    fn change(&self, change: impl FnOnce(&mut BTreeMap<NodeName, Arc<Link>>)) {
        let mut view = self.view.write();
        change(&mut view.links);
        let answering = view.links.values().filter(|link| !link.is_silent());
        view.reachable = answering.map(|link| link.member.clone()).collect();
    }
}

/// The site, as the read path uses it.
pub(crate) struct SitePeers(pub(crate) Arc<Site>, pub(crate) Arc<Tollgate>);

#[async_trait]
impl Peers for SitePeers {
    fn reachable(&self) -> Arc<[Member]> {
        self.0.view.read().reachable.clone()
    }

    async fn ask(&self, peer: &NodeName, ask: Ask, request: &Request) -> Result<Answer, PeerError> {
        fetch::ask(self.0.clone(), self.0.link(peer).ok_or(PeerError::Silent)?, ask, request).await
    }

    async fn exchange(&self, peer: &NodeName, call: Bytes) -> Result<Bytes, PeerError> {
        self.0.link(peer).ok_or(PeerError::Silent)?.exchange(&self.0, call).await
    }

    async fn call_states(&self, peer: &NodeName, call: Bytes) -> Result<Bytes, PeerError> {
        self.0.link(peer).ok_or(PeerError::Silent)?.call_states(&self.0, call).await
    }

    fn delivered(&self, delivery: Delivery) {
        self.1.delivered(&delivery);
    }
}
