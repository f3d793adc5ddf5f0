//! Who a node is, as SWIM knows it.

use std::time::Duration;

use cloudlet_proto::peer::v1::{
    HelloRequest, HelloResponse, membership_service_client::MembershipServiceClient,
};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use tonic::{Response, Status, transport::Channel};

use super::ClientAddresses;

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
        Ok(Self::with_client_addresses(channel, within).await?.0)
    }

    pub(super) async fn with_client_addresses(
        channel: Channel,
        within: Duration,
    ) -> Result<(Self, ClientAddresses), Status> {
        let mut client = MembershipServiceClient::new(channel);
        let hello = timeout(within, client.hello(HelloRequest {})).await;
        let (metadata, hello, _) =
            hello.map_err(|_| Status::deadline_exceeded("no answer"))??.into_parts();
        let HelloResponse { name, address, generation, capacity, client_address } = hello;
        let for_clients = ClientAddresses::of_peer(client_address, &metadata);
        Ok((Self { name, address, generation, capacity }, for_clients))
    }

    pub(super) fn hello(self, for_clients: &ClientAddresses) -> Response<HelloResponse> {
        let Self { name, address, generation, capacity } = self;
        let client_address = for_clients.grpc.clone();
        let mut hello =
            Response::new(HelloResponse { name, address, generation, capacity, client_address });
        for_clients.add_proxy_to(hello.metadata_mut());
        hello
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
