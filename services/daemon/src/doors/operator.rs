//! The gRPC calls that change what the site holds, and who may make them.

use std::{net::SocketAddr, sync::Arc};

use cloudlet_core::{Confirmation, Keep, Purge, Scope};
use cloudlet_proto::v1::{
    PurgeRequest, PurgeResponse, UnpinRequest, UnpinResponse, WarmRequest, WarmResponse,
    purge_request::Target, site_service_server::SiteService,
};
use tonic::{Request, Response, Status};

use super::grpc::route;
use crate::{config::Secret, node::Context, wire};

pub(crate) enum Access {
    /// Only this machine can reach the address.
    Open,
    /// Callers need the admin token. Without one, nobody may call.
    Token(Option<Secret>),
}

impl Access {
    pub(crate) fn at(address: SocketAddr, token: Option<Secret>) -> Self {
        if address.ip().is_loopback() { Self::Open } else { Self::Token(token) }
    }
}

pub(super) struct Operator {
    pub(super) node: Arc<Context>,
    pub(super) access: Access,
}

impl Operator {
    fn authorize<T>(&self, call: Request<T>) -> Result<T, Status> {
        let given = call.metadata().get("authorization").map(|value| value.as_bytes());
        match &self.access {
            Access::Token(None) => Err(Status::permission_denied(
                "off loopback, this call needs a node with --admin-token-file",
            )),
            Access::Token(Some(token)) if !token.is_borne_by(given) => {
                Err(Status::unauthenticated("this call needs the node's admin token"))
            }
            Access::Open | Access::Token(_) => Ok(call.into_inner()),
        }
    }
}

#[tonic::async_trait]
impl SiteService for Operator {
    async fn warm(&self, call: Request<WarmRequest>) -> Result<Response<WarmResponse>, Status> {
        let WarmRequest { request, copies, pin } = self.authorize(call)?;
        let (request, keep) = (
            route(&self.node, request.unwrap_or_default())?,
            if pin { Keep::Pin } else { Keep::Warm },
        );
        Ok(Response::new(self.node.warm(request, copies as usize, keep).await))
    }

    async fn unpin(&self, call: Request<UnpinRequest>) -> Result<Response<UnpinResponse>, Status> {
        let (key, _) = self.node.routes.for_url(&self.authorize(call)?.url)?;
        Ok(Response::new(UnpinResponse { unreachable: self.node.unpin(&key).await }))
    }

    async fn purge(&self, call: Request<PurgeRequest>) -> Result<Response<PurgeResponse>, Status> {
        let PurgeRequest { target, soft } = self.authorize(call)?;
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

#[cfg(test)]
mod tests {
    use tonic::Code;

    use super::*;
    use crate::{Config, Node};

    #[tokio::test]
    async fn off_loopback_only_the_admin_token_opens_the_calls() {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("token"), "sesame\n").unwrap();
        let flags = format!(
            "--data-dir={0} --admin-token-file={0}/token \
            --listen=127.0.0.1:0 --grpc-listen=127.0.0.1:0 --admin-listen=127.0.0.1:0",
            dir.path().display()
        );
        let config = Config::from_flags(&flags.split(' ').collect::<Vec<_>>()).unwrap();
        let token = config.admin_token.clone();
        let node = Node::start(config).await.unwrap();
        for (address, token, sent, refusal) in [
            ("127.0.0.1:1", None, "", None),
            ("0.0.0.0:1", None, "Bearer ", Some(Code::PermissionDenied)),
            ("0.0.0.0:1", token.clone(), "Bearer open", Some(Code::Unauthenticated)),
            ("0.0.0.0:1", token, "Bearer sesame", None),
        ] {
            let operator = Operator {
                node: node.context.clone(),
                access: Access::at(address.parse().unwrap(), token),
            };
            let mut call = Request::new(());
            call.metadata_mut().insert("authorization", sent.parse().unwrap());
            assert_eq!(operator.authorize(call).err().map(|status| status.code()), refusal);
        }
    }
}
