//! The gRPC calls that change what the site holds.

use std::sync::Arc;

use cloudlet_core::{Confirmation, Keep, Purge, Scope};
use cloudlet_proto::v1::{
    PurgeRequest, PurgeResponse, UnpinRequest, UnpinResponse, WarmRequest, WarmResponse,
    purge_request::Target, site_service_server::SiteService,
};
use tonic::{Request, Response, Status};

use super::{access::Access, grpc::route};
use crate::{node::Context, wire};

pub(super) struct Operator {
    pub(super) node: Arc<Context>,
    pub(super) access: Access,
}

#[tonic::async_trait]
impl SiteService for Operator {
    async fn warm(&self, call: Request<WarmRequest>) -> Result<Response<WarmResponse>, Status> {
        let WarmRequest { request, copies, pin } = self.access.as_admin(call)?;
        let (request, keep) = (
            route(&self.node, request.unwrap_or_default())?,
            if pin { Keep::Pin } else { Keep::Warm },
        );
        Ok(Response::new(self.node.warm(request, copies as usize, keep).await))
    }

    async fn unpin(&self, call: Request<UnpinRequest>) -> Result<Response<UnpinResponse>, Status> {
        let (key, _) = self.node.routes.for_url(&self.access.as_admin(call)?.url)?;
        Ok(Response::new(UnpinResponse { unreachable: self.node.unpin(&key).await }))
    }

    async fn purge(&self, call: Request<PurgeRequest>) -> Result<Response<PurgeResponse>, Status> {
        let PurgeRequest { target, soft } = self.access.as_admin(call)?;
        let purge = match target.ok_or_else(|| wire::invalid("give a url, a prefix or a tag"))? {
            Target::Url(url) => Purge::new(Scope::Url, &url),
            Target::Prefix(prefix) => Purge::new(Scope::Prefix, &prefix),
            Target::Tag(tag) => Purge::new(Scope::Tag, &tag),
        };
        let purges = self.node.routes.at_origins(purge.map_err(wire::invalid)?.soft(soft))?;
        let Confirmation { confirmed, unreachable, .. } = self.node.cache.purge(purges).await;
        Ok(Response::new(PurgeResponse { confirmed, unreachable }))
    }
}
