//! What the other parts of a node, such as its VM states, use of the cache's surroundings.

use std::{path::PathBuf, sync::Arc};

use super::Cache;
use crate::{
    Clock, Member, Peers,
    consistency::purge::Purges,
    store::Room,
    upstream::{Gateway, Startup},
};

#[derive(Clone)]
pub(crate) struct Host {
    pub(crate) me: Member,
    pub(crate) clock: Clock,
    pub(crate) gateway: Gateway,
    pub(crate) peers: Arc<dyn Peers>,
    /// For its roster.
    pub(crate) purges: Arc<Purges>,
    pub(crate) startup: Startup,
}

impl Cache {
    pub(crate) fn host(&self) -> Host {
        self.host.clone()
    }

    /// The node's space, and the folder for VM states.
    pub(crate) fn lodging(&self) -> (Room, PathBuf) {
        (Room(self.store.clone()), self.store.dir().vm_states())
    }
}

impl Host {
    pub(crate) async fn linked_up(&self) {
        self.startup.linked_up().await;
    }
}
