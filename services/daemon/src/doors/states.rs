//! The gRPC calls for VM states.

use std::{sync::Arc, time::Duration};

use cloudlet_core::{
    limits::Quota,
    vm_state::{Cutting, Part, Pull, States, Stretch, WorkingSet},
};
use cloudlet_proto::v1::{
    self, ListStatesRequest, ListStatesResponse, PullRequest, PullResponse, PullStart, PushBegin,
    PushRequest, PushResponse, RemoveStateRequest, RemoveStateResponse, pull_response::Event,
    push_request::Step, state_service_server::StateService,
};
use futures_util::{Stream, TryStreamExt, stream::BoxStream};
use tonic::{Request, Response, Status, Streaming};

use super::{
    Access,
    get::Caller,
    zero_copy::{self, Outgoing},
};
use crate::wire::{
    self,
    states::{list, state, status, tally},
};

/// How long an upload may stay silent. A running guest's migration can pause for a while.
pub(super) const UPLOAD_TIMEOUT: Duration = Duration::from_secs(300);

/// The field number of `PullResponse.data`.
const DATA_FIELD: u32 = 2;

pub(super) trait Steps: Stream<Item = Result<PushRequest, Status>> + Unpin {}
impl<S: Stream<Item = Result<PushRequest, Status>> + Unpin> Steps for S {}

pub(crate) struct StateDoor {
    pub(crate) states: Arc<States>,
    pub(crate) access: Access,
    /// Shares the node's room for pulls among clients' addresses.
    pub(crate) pulls: Arc<Quota>,
}

#[tonic::async_trait]
impl StateService for StateDoor {
    type PullStream = BoxStream<'static, Result<PullResponse, Status>>;

    async fn push(
        &self,
        call: Request<Streaming<PushRequest>>,
    ) -> Result<Response<PushResponse>, Status> {
        receive_push(&self.states, self.access.as_admin(call)?, None).await.map(Response::new)
    }

    async fn pull(&self, call: Request<PullRequest>) -> Result<Response<Self::PullStream>, Status> {
        self.access.may_read(&call, &call.get_ref().name)?;
        let place = self.pulls.holder(Caller::of(&call).address).take().ok_or_else(|| {
            Status::resource_exhausted(
                "this address has its share of the pulls that the node runs at a time",
            )
        })?;
        let PullRequest { name, file, offset } = call.into_inner();
        let states = self.states.clone();
        let name = name.parse().map_err(status)?;
        let events = async_stream::try_stream! {
            let _place = place;
            let file = Some(file.as_str()).filter(|file| !file.is_empty());
            let Pull { state: info, file, mut stretches, .. } = states.pull(&name, file, offset).await?;
            yield Event::Start(PullStart { state: Some(state(info)), file: file as u32 });
            while let Some(Stretch { parts, tally: so_far, .. }) = stretches.try_next().await? {
                for part in parts {
                    match part {
                        Part::Zeros(count) => yield Event::Zeros(count),
                        Part::Data(mut bytes) => while !bytes.is_empty() {
                            yield Event::Data(wire::take_data(&mut bytes));
                        },
                    }
                }
                yield Event::Tally(tally(so_far));
            }
        };
        let outgoing = |event| match event {
            Event::Data(bytes) => Outgoing::Payload(PullResponse::default(), DATA_FIELD, bytes),
            other => Outgoing::Whole(PullResponse { event: Some(other) }),
        };
        Ok(zero_copy::response(events.map_ok(outgoing).map_err(status)))
    }

    async fn list_states(
        &self,
        call: Request<ListStatesRequest>,
    ) -> Result<Response<ListStatesResponse>, Status> {
        self.access.as_admin(call)?;
        list(&self.states).await.map(Response::new)
    }

    async fn remove_state(
        &self,
        call: Request<RemoveStateRequest>,
    ) -> Result<Response<RemoveStateResponse>, Status> {
        let name = self.access.as_admin(call)?.name.parse().map_err(status)?;
        Ok(Response::new(RemoveStateResponse {
            unreachable: self.states.remove(&name).await.map_err(status)?,
        }))
    }
}

/// Stores the state that `steps` bring.
pub(super) async fn receive_push(
    states: &Arc<States>,
    mut steps: impl Steps,
    working_set: Option<v1::WorkingSet>,
) -> Result<PushResponse, Status> {
    let Step::Begin(PushBegin { name, parent }) = next_step(&mut steps).await? else {
        return Err(wire::invalid("a push starts with `begin`"));
    };
    let parent = (!parent.is_empty()).then(|| parent.parse()).transpose().map_err(status)?;
    let mut push = states.push(name.parse().map_err(status)?, parent).await.map_err(status)?;
    if let Some(v1::WorkingSet { record, source }) = working_set {
        let refusal = |error| wire::invalid(format!("{source}: {error}"));
        push.set_working_set(WorkingSet::from_record(&record).map_err(refusal)?, source);
    }
    loop {
        let done = match next_step(&mut steps).await? {
            Step::File(file) => {
                let cutting = match file.cutting() {
                    v1::Cutting::Unspecified => Cutting::Auto,
                    v1::Cutting::Pages => Cutting::Pages,
                    v1::Cutting::Content => Cutting::Content,
                };
                push.begin_file(file.name, file.size, cutting).await
            }
            Step::Data(bytes) => push.write(Part::Data(bytes)).await,
            Step::Zeros(count) => push.write(Part::Zeros(count)).await,
            Step::Blake3(hash) => push.end_file(&hash).await,
            Step::Commit(true) => break,
            Step::Begin(_) | Step::Commit(false) => {
                return Err(wire::invalid("the push was called off"));
            }
        };
        done.map_err(status)?;
    }
    let pushed = push.commit().await.map_err(status)?;
    Ok(PushResponse { state: Some(state(pushed.state)), added_bytes: pushed.added_bytes })
}

async fn next_step(steps: &mut impl Steps) -> Result<Step, Status> {
    let message = steps.try_next().await?.ok_or_else(|| {
        Status::data_loss("the upload ends without `commit`, so nothing is stored")
    })?;
    message.step.ok_or_else(|| wire::invalid("a step of the push is of an unknown kind"))
}
