//! The gRPC calls for VM states.

use std::{sync::Arc, time::Duration};

use cloudlet_core::vm_state::{
    Cutting, Fault, Part, Pull, StateError, StateInfo, States, Stretch, Tally,
};
use cloudlet_proto::v1::{
    self, ListStatesRequest, ListStatesResponse, PullRequest, PullResponse, PullStart, PullTally,
    PushBegin, PushRequest, PushResponse, RemoveStateRequest, RemoveStateResponse, State,
    StateFile, pull_response::Event, push_request::Step, state_service_server::StateService,
};
use futures_util::{TryStreamExt, stream::BoxStream};
use tonic::{Code, Request, Response, Status, Streaming};

use super::uncopied::{self, Outgoing};
use crate::{node::Context, wire};

/// How long an upload may stay silent. A running guest's migration can pause for a while.
pub(super) const UPLOAD_PATIENCE: Duration = Duration::from_secs(300);

/// The number of `PullResponse.data`.
const PULLED_DATA: u32 = 2;

pub(super) struct StateDoor {
    pub(super) node: Arc<Context>,
}

pub(crate) async fn list(states: &Arc<States>) -> Result<ListStatesResponse, Status> {
    Ok(ListStatesResponse {
        states: states.list().await.map_err(status)?.into_iter().map(state).collect(),
    })
}

#[tonic::async_trait]
impl StateService for StateDoor {
    type PullStream = BoxStream<'static, Result<PullResponse, Status>>;

    async fn push(
        &self,
        call: Request<Streaming<PushRequest>>,
    ) -> Result<Response<PushResponse>, Status> {
        let mut steps = self.node.access().as_admin(call)?;
        let Step::Begin(PushBegin { name, parent }) = next_step(&mut steps).await? else {
            return Err(wire::invalid("a push starts with `begin`"));
        };
        let parent = (!parent.is_empty()).then(|| parent.parse()).transpose().map_err(status)?;
        let mut push =
            self.node.states.push(name.parse().map_err(status)?, parent).await.map_err(status)?;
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
        Ok(Response::new(PushResponse {
            state: Some(state(pushed.state)),
            added_bytes: pushed.added_bytes,
        }))
    }

    async fn pull(&self, call: Request<PullRequest>) -> Result<Response<Self::PullStream>, Status> {
        self.node.access().may_read(&call, &call.get_ref().name)?;
        let (PullRequest { name, file, offset }, states) =
            (call.into_inner(), self.node.states.clone());
        let name = name.parse().map_err(status)?;
        let events = async_stream::try_stream! {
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
            Event::Data(bytes) => Outgoing::Payload(PullResponse::default(), PULLED_DATA, bytes),
            other => Outgoing::Whole(PullResponse { event: Some(other) }),
        };
        Ok(uncopied::response(events.map_ok(outgoing).map_err(status)))
    }

    async fn list_states(
        &self,
        call: Request<ListStatesRequest>,
    ) -> Result<Response<ListStatesResponse>, Status> {
        self.node.access().as_admin(call)?;
        list(&self.node.states).await.map(Response::new)
    }

    async fn remove_state(
        &self,
        call: Request<RemoveStateRequest>,
    ) -> Result<Response<RemoveStateResponse>, Status> {
        let name = self.node.access().as_admin(call)?.name.parse().map_err(status)?;
        Ok(Response::new(RemoveStateResponse {
            unreachable: self.node.states.remove(&name).await.map_err(status)?,
        }))
    }
}

async fn next_step(steps: &mut Streaming<PushRequest>) -> Result<Step, Status> {
    let message = steps.message().await?.ok_or_else(|| {
        Status::data_loss("the upload ends without `commit`, so nothing is stored")
    })?;
    message.step.ok_or_else(|| wire::invalid("a step of the push is of an unknown kind"))
}

fn state(
    StateInfo { name, parent, files, created_millis, is_from_cloud, holders, .. }: StateInfo,
) -> State {
    let files = files.into_iter().map(|file| StateFile {
        name: file.name,
        size: file.size,
        blake3: file.hash.into(),
    });
    let parent = parent.unwrap_or_default();
    State {
        name,
        parent,
        files: files.collect(),
        created_millis,
        from_cloud: is_from_cloud,
        holders,
    }
}

fn tally(Tally { local, peers, cloud, backhaul, .. }: Tally) -> PullTally {
    PullTally {
        local_bytes: local,
        peer_bytes: peers,
        cloud_bytes: cloud,
        backhaul_bytes: backhaul,
    }
}

fn status(error: StateError) -> Status {
    let code = match error.fault() {
        Fault::Invalid => Code::InvalidArgument,
        Fault::NotFound => Code::NotFound,
        Fault::Exists => Code::AlreadyExists,
        Fault::NoRoom => Code::ResourceExhausted,
        Fault::Damaged => Code::DataLoss,
        _ => Code::Unavailable,
    };
    Status::new(code, error.to_string())
}
