//! The gRPC calls that show or change what the site holds.

use std::sync::Arc;

use cloudlet_core::{Confirmation, Keep, Purge, Scope};
use cloudlet_proto::v1::{
    ExplainRequest, ExplainResponse, GetRequest, LedgerRequest, LedgerResponse,
    ListReceiptsRequest, ListReceiptsResponse, PurgeRequest, PurgeResponse, StatusRequest,
    StatusResponse, UnpinRequest, UnpinResponse, WarmRequest, WarmResponse, purge_request::Target,
    site_service_server::SiteService,
};
use tonic::{Request, Response, Status};

use super::get::{Party, route};
use crate::{node::Context, wire};

pub(super) struct Operator {
    pub(super) node: Arc<Context>,
}

/// An operator may name an object by the path that a client of the proxy would ask for.
pub(crate) fn route_url_or_path(
    node: &Context,
    mut request: GetRequest,
) -> Result<cloudlet_core::Request, Status> {
    if request.url.starts_with('/') {
        request.url = node.routes().for_request(None, &request.url)?.0.url().into();
    }
    route(node, Party::Operator, request)
}

#[tonic::async_trait]
impl SiteService for Operator {
    async fn warm(&self, call: Request<WarmRequest>) -> Result<Response<WarmResponse>, Status> {
        let WarmRequest { request, copies, pin } = self.node.access().as_admin(call)?;
        let (request, keep) = (
            route(&self.node, Party::Operator, request.unwrap_or_default())?,
            if pin { Keep::Pin } else { Keep::Warm },
        );
        Ok(Response::new(self.node.warm(request, copies as usize, keep).await))
    }

    async fn unpin(&self, call: Request<UnpinRequest>) -> Result<Response<UnpinResponse>, Status> {
        let key = self.node.routes().for_url(&self.node.access().as_admin(call)?.url)?.0;
        Ok(Response::new(UnpinResponse { unreachable: self.node.unpin(&key).await }))
    }

    async fn purge(&self, call: Request<PurgeRequest>) -> Result<Response<PurgeResponse>, Status> {
        let PurgeRequest { target, soft } = self.node.access().as_admin(call)?;
        let purge = match target.ok_or_else(|| wire::invalid("give a url, a prefix or a tag"))? {
            Target::Url(url) => Purge::new(Scope::Url, &url),
            Target::Prefix(prefix) => Purge::new(Scope::Prefix, &prefix),
            Target::Tag(tag) => Purge::new(Scope::Tag, &tag),
        };
        let purges = self.node.routes().at_origins(purge.map_err(wire::invalid)?.soft(soft))?;
        let Confirmation { confirmed, unreachable, .. } = self.node.purge(purges).await?;
        Ok(Response::new(PurgeResponse { confirmed, unreachable }))
    }

    async fn status(
        &self,
        call: Request<StatusRequest>,
    ) -> Result<Response<StatusResponse>, Status> {
        self.node.access().as_admin(call)?;
        Ok(Response::new(self.node.status().await))
    }

    async fn ledger(
        &self,
        call: Request<LedgerRequest>,
    ) -> Result<Response<LedgerResponse>, Status> {
        self.node.site_ledger(self.node.access().as_admin(call)?).await.map(Response::new)
    }

    async fn list_receipts(
        &self,
        call: Request<ListReceiptsRequest>,
    ) -> Result<Response<ListReceiptsResponse>, Status> {
        self.node.access().as_admin(call)?;
        self.node.site_receipts().await.map(Response::new)
    }

    async fn explain(
        &self,
        call: Request<ExplainRequest>,
    ) -> Result<Response<ExplainResponse>, Status> {
        let request = self.node.access().as_admin(call)?.request.unwrap_or_default();
        Ok(Response::new(self.node.explain(&route_url_or_path(&self.node, request)?).await))
    }
}
