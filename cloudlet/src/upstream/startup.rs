//! A node takes requests before it has found its peers. For its first seconds, work that needs the
//! site waits for them.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout_at};

use super::Peers;
use crate::{NodeName, consistency::purge::Purges};

/// Nothing waits for longer than this after the start.
const LONGEST: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub(crate) struct Startup {
    deadline: Instant,
    /// The node has been told where to find peers, so it waits even if it knows of none.
    expects_peers: bool,
    peers: Arc<dyn Peers>,
    purges: Arc<Purges>,
}

impl Startup {
    pub(crate) fn begin(expects_peers: bool, peers: Arc<dyn Peers>, purges: Arc<Purges>) -> Self {
        Self { deadline: Instant::now() + LONGEST, expects_peers, peers, purges }
    }

    /// Waits until the node has heard from every member, and can reach them all.
    pub(crate) async fn linked_up(&self) {
        let is_linked_up = || {
            let peers = self.peers.reachable();
            let is_reachable = |name: &NodeName| peers.iter().any(|peer| peer.name == *name);
            self.purges.has_met_the_site(self.expects_peers)
                && self.purges.members().iter().all(is_reachable)
        };
        while Instant::now() < self.deadline && !is_linked_up() {
            sleep(Duration::from_millis(10)).await;
        }
    }

    /// Waits until the node has the purges that it missed while it was down.
    pub(crate) async fn caught_up(&self) {
        if Instant::now() < self.deadline {
            _ = timeout_at(self.deadline, self.purges.caught_up()).await;
        }
    }
}
