//! Who a node is, as SWIM knows it.

use std::time::Duration;

use cloudlet_proto::peer::v1::{
    HelloRequest, HelloResponse, membership_service_client::MembershipServiceClient,
};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use tonic::{Status, transport::Channel};

/// One run of a node. This is its form in SWIM packets, so the fields keep their order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Identity {
    pub(super) name: String,
    pub(super) address: String,
    /// About the time of the start, so that a later run of a name supersedes an earlier one.
    pub(super) generation: u64,
    pub(super) capacity: u64,
}

impl Identity {
    /// Asks the node at the other end of `channel` who it is.
    pub(super) async fn of(channel: Channel, within: Duration) -> Result<Self, Status> {
        Ok(Self::with_client_address(channel, within).await?.0)
    }

    pub(super) async fn with_client_address(
        channel: Channel,
        within: Duration,
    ) -> Result<(Self, String), Status> {
        let mut client = MembershipServiceClient::new(channel);
        let hello = timeout(within, client.hello(HelloRequest {})).await;
        let hello = hello.map_err(|_| Status::deadline_exceeded("no answer"))??.into_inner();
        let HelloResponse { name, address, generation, capacity, client_address } = hello;
        Ok((Self { name, address, generation, capacity }, client_address))
    }

    pub(super) fn hello(self, client_address: String) -> HelloResponse {
        let Self { name, address, generation, capacity } = self;
        HelloResponse { name, address, generation, capacity, client_address }
    }
}

impl foca::Identity for Identity {
    /// A node is the same node wherever it runs, so the name is what must be unique.
    type Addr = String;

    fn addr(&self) -> String {
        self.name.clone()
    }

    fn renew(&self) -> Option<Self> {
        Some(Self { generation: self.generation.checked_add(1)?, ..self.clone() })
    }

    fn win_addr_conflict(&self, other: &Self) -> bool {
        self.generation > other.generation
    }
}
