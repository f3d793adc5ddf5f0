//! The cloudlets that are known on one network, and their order.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::{cloudlet::Cloudlet, settings::Settings};

/// As many as a site can have.
pub(super) const MAX_KNOWN: usize = 64;

/// A cloudlet gives way only to one that is nearer by a third and by this, so that noise does not
/// move a client from node to node.
const NEARER_BY: Duration = Duration::from_millis(5);

pub(super) struct KnownCloudlets {
    /// In the order in which they became known.
    list: Mutex<Vec<Arc<Cloudlet>>>,
    settings: Arc<Settings>,
    network_left: CancellationToken,
}

impl KnownCloudlets {
    pub(super) fn new(settings: Arc<Settings>, network_left: CancellationToken) -> Self {
        Self { list: Mutex::default(), settings, network_left }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.list.lock().is_empty()
    }

    pub(super) fn are_all_down(&self) -> bool {
        self.list.lock().iter().all(|cloudlet| cloudlet.is_down())
    }

    pub(super) fn addresses(&self) -> Vec<SocketAddr> {
        self.list.lock().iter().map(|cloudlet| cloudlet.address).collect()
    }

    /// First those that are about as near as any, in the order in which they became known. Then
    /// the farther ones, those not yet measured, and those that are down.
    pub(super) fn ranked(&self) -> Vec<Arc<Cloudlet>> {
        let mut all = self.list.lock().clone();
        if all.len() > 1 {
            let nearest = all.iter().filter_map(|cloudlet| cloudlet.distance()).min();
            let near = nearest.unwrap_or_default() * 3 / 2 + NEARER_BY;
            all.sort_by_cached_key(|cloudlet| {
                (cloudlet.is_down(), cloudlet.distance().unwrap_or(Duration::MAX).max(near))
            });
        }
        all
    }

    pub(super) fn add(&self, addresses: impl IntoIterator<Item = SocketAddr>) {
        let mut list = self.list.lock();
        for address in addresses {
            if list.iter().any(|cloudlet| cloudlet.address == address) {
                continue;
            }
            // Strangers who advertise many addresses must not crowd out those that answer.
            if list.len() == MAX_KNOWN {
                let Some(down) = list.iter().rposition(|cloudlet| cloudlet.is_down()) else {
                    break;
                };
                list.remove(down);
            }
            list.push(Cloudlet::new(address, self.settings.clone(), self.network_left.clone()));
        }
    }

    /// Forgets those that are down and no longer `named`. One that nobody names is kept while it answers.
    pub(super) fn prune(&self, named: &[SocketAddr]) {
        self.list
            .lock()
            .retain(|cloudlet| named.contains(&cloudlet.address) || !cloudlet.is_down());
    }

    pub(super) async fn measure(&self, addresses: &[SocketAddr]) {
        let mut chosen = self.list.lock().clone();
        chosen.retain(|cloudlet| addresses.contains(&cloudlet.address));
        join_all(chosen.iter().map(Cloudlet::measure)).await;
    }
}
