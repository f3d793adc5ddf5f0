//! The gRPC calls that show or change who is in the site.

use std::{pin::pin, sync::Arc, time::Duration};

use cloudlet_proto::v1::{
    DrainRequest, DrainResponse, ForgetRequest, ForgetResponse, GetHealthRequest,
    GetHealthResponse, UndrainRequest, UndrainResponse, member_service_server::MemberService,
};
use futures_util::StreamExt;
use tokio::{
    sync::{Mutex, OwnedMutexGuard},
    time::timeout,
};
use tonic::{Request, Response, Status};

use super::{Access, get::Replies};
use crate::{
    site::{Attendance, Drainer},
    wire,
};

const PROGRESS_EVERY: Duration = Duration::from_millis(250);

pub(crate) struct MemberDoor {
    pub(crate) access: Access,
    pub(crate) attendance: Arc<Attendance>,
    pub(crate) drainer: Arc<Drainer>,
    /// Held during an operator's drain.
    pub(crate) draining: Arc<Mutex<()>>,
}

/// Makes the node a full member again when it is dropped, unless the drain has succeeded.
struct Attempt {
    drainer: Arc<Drainer>,
    has_succeeded: bool,
    _turn: OwnedMutexGuard<()>,
}

impl Drop for Attempt {
    fn drop(&mut self) {
        self.drainer.set_leaving(self.has_succeeded);
    }
}

impl MemberDoor {
    fn turn(&self) -> Result<OwnedMutexGuard<()>, Status> {
        let turn = self.draining.clone().try_lock_owned();
        turn.map_err(|_| Status::aborted("the node is being drained by another call"))
    }
}

#[tonic::async_trait]
impl MemberService for MemberDoor {
    type DrainStream = Replies<DrainResponse>;

    async fn get_health(
        &self,
        call: Request<GetHealthRequest>,
    ) -> Result<Response<GetHealthResponse>, Status> {
        self.access.as_admin(call)?;
        Ok(Response::new(self.attendance.health()))
    }

    async fn drain(
        &self,
        call: Request<DrainRequest>,
    ) -> Result<Response<Self::DrainStream>, Status> {
        self.access.as_admin(call)?;
        let attempt =
            Attempt { _turn: self.turn()?, drainer: self.drainer.clone(), has_succeeded: false };
        let drain = self.drainer.begin();
        let progress = async_stream::stream! {
            let mut attempt = attempt;
            let mut run = pin!(drain.run(Duration::MAX));
            while timeout(PROGRESS_EVERY, &mut run).await.is_err() {
                yield drain.progress();
            }
            let outcome = drain.conclude().await;
            let last = DrainResponse {
                done: true,
                left_behind: outcome.as_ref().err().into_iter().flat_map(|left| left.lines()).collect(),
                ..drain.progress()
            };
            attempt.has_succeeded = outcome.is_ok();
            drop(attempt);
            yield last;
        };
        Ok(Response::new(progress.map(Ok).boxed()))
    }

    async fn undrain(
        &self,
        call: Request<UndrainRequest>,
    ) -> Result<Response<UndrainResponse>, Status> {
        self.access.as_admin(call)?;
        let _turn = self.turn()?;
        self.drainer.set_leaving(false);
        Ok(Response::new(UndrainResponse {}))
    }

    async fn forget(
        &self,
        call: Request<ForgetRequest>,
    ) -> Result<Response<ForgetResponse>, Status> {
        let name = self.access.as_admin(call)?.name.parse().map_err(wire::invalid)?;
        self.attendance.forget(&name).await?;
        Ok(Response::new(ForgetResponse {}))
    }
}
