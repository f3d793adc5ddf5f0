//! The gRPC calls that show or change what the site holds.

use std::sync::Arc;

use cloudlet_core::{Confirmation, Keep, Purge, Scope};
use cloudlet_proto::{
    decode_headers,
    v1::{
        ExplainRequest, ExplainResponse, GetLinkRequest, GetLinkResponse, GetRequest,
        LedgerRequest, LedgerResponse, ListReceiptsRequest, ListReceiptsResponse, PurgeRequest,
        PurgeResponse, StatusRequest, StatusResponse, UnpinRequest, UnpinResponse, WarmRequest,
        WarmResponse, link_service_server::LinkService, purge_request::Target,
        site_service_server::SiteService,
    },
};
use http::{HeaderMap, HeaderValue, header};
use tonic::{Request, Response, Status};

use super::Access;
use crate::{
    origin::BackgroundHours,
    pipeline::Pipeline,
    site::{Accounts, Inspector, Placer, Purger, Uplink},
    wire,
};

pub(crate) struct OperatorDoor {
    pub(crate) access: Access,
    pub(crate) pipeline: Arc<Pipeline>,
    pub(crate) placer: Arc<Placer>,
    pub(crate) purger: Arc<Purger>,
    pub(crate) inspector: Arc<Inspector>,
    pub(crate) accounts: Arc<Accounts>,
    pub(crate) uplink: Arc<Uplink>,
    pub(crate) hours: BackgroundHours,
}

#[tonic::async_trait]
impl LinkService for OperatorDoor {
    async fn get_link(
        &self,
        call: Request<GetLinkRequest>,
    ) -> Result<Response<GetLinkResponse>, Status> {
        self.access.as_admin(call)?;
        Ok(Response::new(GetLinkResponse { link: Some(self.uplink.describe().await) }))
    }
}

#[tonic::async_trait]
impl SiteService for OperatorDoor {
    async fn warm(&self, call: Request<WarmRequest>) -> Result<Response<WarmResponse>, Status> {
        let WarmRequest { request, copies, pin } = self.access.as_admin(call)?;
        let GetRequest { url, headers } = request.unwrap_or_default();
        let mut headers = decode_headers(headers).map_err(wire::invalid)?;
        // It is browsers that will come for it, unless the operator says otherwise.
        headers.entry(header::ACCEPT_ENCODING).or_insert(HeaderValue::from_static("gzip"));
        let request = self.pipeline.accept_url_or_path(&url, headers)?.into_request();
        let keep = if pin { Keep::Pin } else { Keep::Warm };
        self.hours.wait().await;
        Ok(Response::new(self.placer.warm(request, copies as usize, keep).await))
    }

    async fn unpin(&self, call: Request<UnpinRequest>) -> Result<Response<UnpinResponse>, Status> {
        let mut headers = HeaderMap::new();
        // The released message has no field for it, so the host comes in the call's metadata.
        let host = AsRef::<HeaderMap>::as_ref(call.metadata()).get("cloudlet-host");
        headers.extend(host.map(|host| (header::HOST, host.clone())));
        let url = self.access.as_admin(call)?.url;
        let request = self.pipeline.accept_url_or_path(&url, headers)?.into_request();
        Ok(Response::new(UnpinResponse { unreachable: self.placer.unpin(request.key()).await }))
    }

    async fn purge(&self, call: Request<PurgeRequest>) -> Result<Response<PurgeResponse>, Status> {
        let PurgeRequest { target, soft } = self.access.as_admin(call)?;
        let purge = match target.ok_or_else(|| wire::invalid("give a url, a prefix or a tag"))? {
            Target::Url(url) => Purge::new(Scope::Url, &url),
            Target::Prefix(prefix) => Purge::new(Scope::Prefix, &prefix),
            Target::Tag(tag) => Purge::new(Scope::Tag, &tag),
        };
        let purge = purge.map_err(wire::invalid)?.soft(soft);
        let Confirmation { confirmed, unreachable, .. } = self.purger.purge(purge).await?;
        Ok(Response::new(PurgeResponse { confirmed, unreachable }))
    }

    async fn status(
        &self,
        call: Request<StatusRequest>,
    ) -> Result<Response<StatusResponse>, Status> {
        self.access.as_admin(call)?;
        Ok(Response::new(self.inspector.status().await))
    }

    async fn ledger(
        &self,
        call: Request<LedgerRequest>,
    ) -> Result<Response<LedgerResponse>, Status> {
        self.accounts.site_ledger(self.access.as_admin(call)?).await.map(Response::new)
    }

    async fn list_receipts(
        &self,
        call: Request<ListReceiptsRequest>,
    ) -> Result<Response<ListReceiptsResponse>, Status> {
        self.access.as_admin(call)?;
        self.accounts.site_receipts().await.map(Response::new)
    }

    async fn explain(
        &self,
        call: Request<ExplainRequest>,
    ) -> Result<Response<ExplainResponse>, Status> {
        let GetRequest { url, headers } = self.access.as_admin(call)?.request.unwrap_or_default();
        let headers = decode_headers(headers).map_err(wire::invalid)?;
        let request = self.pipeline.accept_url_or_path(&url, headers)?.into_request();
        Ok(Response::new(self.inspector.explain(&request).await))
    }
}
