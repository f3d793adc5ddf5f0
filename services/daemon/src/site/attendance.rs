//! Which members a site is missing, and striking them off.

use std::sync::Arc;

use cloudlet_core::{Cache, NodeName, vm_state::States};
use cloudlet_proto::{
    peer::v1::{ForgetMemberRequest, roster_service_client::RosterServiceClient},
    v1::{GetHealthResponse, MissingMember, ShortState},
};
use futures_util::future::join_all;
use tokio::time::timeout;
use tonic::Status;

use super::{Site, identity::Identity, link::PROBE_TIMEOUT};

pub(crate) struct Attendance {
    pub(crate) site: Arc<Site>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) states: Arc<States>,
}

impl Attendance {
    /// The members that have gone without a farewell, once SWIM has given them up.
    pub(crate) fn missing(&self) -> Vec<MissingMember> {
        let links = self.site.links();
        let mut gone = self.cache.roster();
        gone.retain(|name| links.iter().all(|link| link.member.name != *name));
        let describe = |name: NodeName| MissingMember {
            silent_seconds: self.cache.silence_of(&name).map(|time| time.as_secs()),
            name: name.to_string(),
        };
        gone.into_iter().map(describe).collect()
    }

    /// As the peers last told, so it asks none.
    pub(crate) fn health(&self) -> GetHealthResponse {
        let short = self.states.short_of_copies().into_iter();
        GetHealthResponse {
            missing: self.missing(),
            leaving: self.states.leaving_nodes(),
            short_of_copies: short
                .map(|it| ShortState { name: it.name, holders: it.holders })
                .collect(),
        }
    }

    /// Strikes a member off on every node. Those that miss the call hear of it with the purges.
    pub(crate) async fn forget(&self, name: &NodeName) -> Result<(), Status> {
        if *name == self.site.me || self.answers(name).await {
            return Err(Status::failed_precondition(format!(
                "{name} is alive; stop it, and it leaves the site by itself"
            )));
        }
        if !self.cache.roster().contains(name) {
            let missing: Vec<_> = self.missing().into_iter().map(|member| member.name).collect();
            let missing = if missing.is_empty() { "none".into() } else { missing.join(", ") };
            return Err(Status::not_found(format!(
                "the site has no member {name}; missing: {missing}"
            )));
        }
        self.cache.forget(name).await;
        let tell = self.site.answering().map(|link| async move {
            let mut peer = RosterServiceClient::new(link.control());
            let call = ForgetMemberRequest { name: name.to_string() };
            _ = timeout(PROBE_TIMEOUT, peer.forget_member(call)).await;
        });
        join_all(tell).await;
        tracing::info!(member = %name, "a member has been forgotten");
        Ok(())
    }

    /// A node that has just died may not have been missed yet, so it is asked.
    async fn answers(&self, name: &NodeName) -> bool {
        match self.site.link(name) {
            Some(link) => Identity::of(link.control(), PROBE_TIMEOUT).await.is_ok(),
            None => false,
        }
    }
}
