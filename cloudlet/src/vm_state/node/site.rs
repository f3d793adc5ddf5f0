//! The other nodes of the site: who they are, and calls to them.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use prost::Message;
use tokio::time::timeout;

use super::wire::{Call, StatesAnswer, StatesCall};
use crate::{
    Key, Member, NodeName, Peers,
    consistency::purge::Purges,
    discovery::home,
    upstream::Startup,
    vm_state::{Fault, error::Result},
};

/// How long a peer that still answers probes may take over a call. A copy has no limit.
const CALL_TIMEOUT: Duration = Duration::from_secs(120);

const SOON: Duration = Duration::from_secs(2);

pub(super) struct SiteClient {
    me: Member,
    peers: Arc<dyn Peers>,
    purges: Arc<Purges>,
    startup: Startup,
}

impl SiteClient {
    pub(super) fn new(
        me: Member,
        peers: Arc<dyn Peers>,
        purges: Arc<Purges>,
        startup: Startup,
    ) -> Self {
        Self { me, peers, purges, startup }
    }

    pub(super) fn me(&self) -> &NodeName {
        &self.me.name
    }

    /// The other members on the roster, reachable or not.
    pub(super) fn members(&self) -> Vec<NodeName> {
        self.purges.members()
    }

    pub(super) fn reachable(&self) -> Vec<NodeName> {
        self.peers.reachable().iter().map(|peer| peer.name.clone()).collect()
    }

    /// The home of a state's name, or of a path at the VM origin. `None` if that is this node.
    pub(super) fn home_of(&self, name: &str) -> Option<NodeName> {
        let peers = self.peers.reachable();
        home(Key::new(name).hash(), &self.me, &peers).map(|home| home.name.clone())
    }

    /// A node serves requests before it has found its peers. Just after a start, this waits for them.
    pub(super) async fn wait_for_peers(&self) {
        self.startup.linked_up().await;
    }

    /// The answers of those reachable peers that answer a call soon.
    pub(super) async fn call_all(&self, call: Call) -> Vec<StatesAnswer> {
        let ask = async |peer| timeout(SOON, self.call(&peer, call.clone())).await.ok()?.ok();
        join_all(self.reachable().into_iter().map(ask)).await.into_iter().flatten().collect()
    }

    /// Has `peer` answer a call. Its errors name it.
    pub(super) async fn call(&self, peer: &NodeName, call: Call) -> Result<StatesAnswer> {
        let limit = if matches!(call, Call::Hold(_)) { Duration::MAX } else { CALL_TIMEOUT };
        let call = StatesCall { call: Some(call) }.encode_to_vec().into();
        let answer = match timeout(limit, self.peers.call_states(peer, call)).await {
            Ok(Ok(bytes)) => {
                StatesAnswer::decode(bytes).map_err(|error| Fault::Unavailable.because(error))
            }
            Ok(Err(error)) => Err(Fault::Unavailable.because(error)),
            Err(_) => Err(Fault::Unavailable.because("the peer takes too long")),
        };
        answer.and_then(StatesAnswer::into_result).map_err(|error| error.at(peer))
    }
}
