//! What the other parts of a node, such as its VM states, use of the cache's surroundings.

use std::{path::PathBuf, sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use super::{Cache, purge::CATCH_UP};
use crate::{
    Clock, Member, NodeName, Peers, consistency::purge::Purges, store::Room, upstream::Gateway,
};

pub(crate) struct Host {
    pub(crate) me: Member,
    pub(crate) clock: Clock,
    pub(crate) gateway: Gateway,
    pub(crate) peers: Arc<dyn Peers>,
    /// For its roster.
    pub(crate) purges: Arc<Purges>,
    started: Instant,
    expects_peers: bool,
}

impl Cache {
    pub(crate) fn host(&self) -> Host {
        Host {
            me: self.me.clone(),
            clock: self.clock,
            gateway: self.gateway.clone(),
            peers: self.peers.clone(),
            purges: self.purges.clone(),
            started: self.started,
            expects_peers: self.expects_peers,
        }
    }

    /// The node's space, and the folder for VM states.
    pub(crate) fn lodging(&self) -> (Room, PathBuf) {
        (Room(self.store.clone()), self.store.dir().vm_states())
    }
}

impl Host {
    /// A node is ready before it has found its peers. Just after a start, this waits for that.
    pub(crate) async fn linked_up(&self) {
        let is_linked_up = || {
            let peers = self.peers.reachable();
            let is_reachable = |name: &NodeName| peers.iter().any(|peer| peer.name == *name);
            self.purges.has_met_the_site(self.expects_peers)
                && self.purges.members().iter().all(is_reachable)
        };
        while Instant::now() < self.started + CATCH_UP && !is_linked_up() {
            sleep(Duration::from_millis(10)).await;
        }
    }
}
