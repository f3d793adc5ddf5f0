//! Where clients reach a node, and how it tells its peers.

use tonic::metadata::MetadataMap;

use crate::settings::Address;

/// In the metadata of the answer to a hello, since a released message cannot have a new field.
const PROXY: &str = "cloudlet-thin-proxy";

/// Each is `HOST:PORT`.
pub(crate) struct ClientAddresses {
    pub(crate) grpc: String,
    /// `None` for a node of a release that does not serve thin clients.
    pub(crate) proxy: Option<String>,
}

impl ClientAddresses {
    /// Those of the node that has answered a hello with this `grpc` address and `metadata`.
    pub(super) fn of_peer(grpc: String, metadata: &MetadataMap) -> Self {
        let proxy = metadata.get(PROXY).and_then(|it| it.to_str().ok()?.parse::<Address>().ok());
        Self { grpc, proxy: proxy.map(|it| it.to_string()) }
    }

    pub(super) fn add_proxy_to(&self, metadata: &mut MetadataMap) {
        if let Some(Ok(proxy)) = self.proxy.as_deref().map(str::parse) {
            metadata.insert(PROXY, proxy);
        }
    }
}
