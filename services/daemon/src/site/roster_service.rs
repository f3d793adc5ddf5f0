//! Answers peers' calls about entering and leaving the site.

use std::sync::Arc;

use cloudlet_core::PinId;
use cloudlet_proto::peer::v1::{
    ClaimNameRequest, ClaimNameResponse, ForgetMemberRequest, ForgetMemberResponse, TakePinRequest,
    TakePinResponse, roster_service_server::RosterService,
};
use tonic::{Request, Response, Status};

use super::{PeerService, namesakes::Namesakes};
use crate::wire;

pub(super) struct Roster {
    pub(super) service: Arc<PeerService>,
    pub(super) namesakes: Arc<Namesakes>,
}

#[tonic::async_trait]
impl RosterService for Roster {
    async fn claim_name(
        &self,
        call: Request<ClaimNameRequest>,
    ) -> Result<Response<ClaimNameResponse>, Status> {
        Ok(Response::new(self.namesakes.judge(call.into_inner()).await.into()))
    }

    async fn forget_member(
        &self,
        call: Request<ForgetMemberRequest>,
    ) -> Result<Response<ForgetMemberResponse>, Status> {
        self.service.cache.forget(&call.into_inner().name.parse().map_err(wire::invalid)?).await;
        Ok(Response::new(ForgetMemberResponse {}))
    }

    async fn take_pin(
        &self,
        call: Request<TakePinRequest>,
    ) -> Result<Response<TakePinResponse>, Status> {
        let (metadata, _, TakePinRequest { key, donor, request, rules }) = call.into_parts();
        let request =
            request.map(|get| self.service.get(Some(get), rules, &metadata)).transpose()?;
        let donor = donor.parse().map_err(wire::invalid)?;
        self.service.placer.take_pin(PinId(key), donor, request).await?;
        Ok(Response::new(TakePinResponse {}))
    }
}
