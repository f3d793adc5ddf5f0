//! The gRPC calls for random access to VM states.

use std::{collections::HashMap, ops::Range, pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use cloudlet_core::{
    limits::Quota,
    vm_state::{Fetch, OpenState, States},
};
use cloudlet_proto::v1::{
    self, Hole, ListOpenStatesRequest, ListOpenStatesResponse, OpenRequest, OpenResponse, Opened,
    PushWithWorkingSetRequest, PushWithWorkingSetResponse, ReadRequest, ReadResponse,
    state_access_service_server::StateAccessService,
};
use futures_util::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Access,
    get::Caller,
    states::receive_push,
    zero_copy::{self, Outgoing},
};
use crate::wire::states::{progress, state, status};

const REPORT_EVERY: Duration = Duration::from_millis(100);

/// The field number of `ReadResponse.data`.
const DATA_FIELD: u32 = 1;

pub(crate) struct StateAccessDoor {
    states: Arc<States>,
    access: Access,
    /// Shares the node's room for open states among clients' addresses.
    quota: Arc<Quota>,
    handles: Handles,
    stopping: CancellationToken,
}

/// The open states, each by a secret that only its opener knows.
type Handles = Arc<Mutex<HashMap<Bytes, Arc<OpenState>>>>;

/// Lists an open state, until it is dropped.
struct Handle {
    secret: Bytes,
    handles: Handles,
}

impl StateAccessDoor {
    pub(crate) fn new(states: Arc<States>, access: Access, stopping: CancellationToken) -> Self {
        Self {
            states,
            access,
            quota: Quota::new(States::MAX_OPEN),
            handles: Handles::default(),
            stopping,
        }
    }
}

#[tonic::async_trait]
impl StateAccessService for StateAccessDoor {
    type OpenStream = BoxStream<'static, Result<OpenResponse, Status>>;

    async fn open(&self, call: Request<OpenRequest>) -> Result<Response<Self::OpenStream>, Status> {
        self.access.may_read(&call, &call.get_ref().name)?;
        let place = self.quota.holder(Caller::of(&call).address).take().ok_or_else(|| {
            Status::resource_exhausted(
                "this address has its share of the states that may be open on the node",
            )
        })?;
        let fetch = match call.get_ref().fetch() {
            v1::Fetch::Unspecified => Fetch::InBackground,
            v1::Fetch::WhenRead => Fetch::WhenRead,
            v1::Fetch::Now => Fetch::Now,
        };
        let name = call.get_ref().name.parse().map_err(status)?;
        let open = Arc::new(self.states.open(&name, fetch).await.map_err(status)?);
        let handle = Handle::new(self.handles.clone(), open.clone());
        let stopping = self.stopping.clone();
        let news = async_stream::try_stream! {
            let _place = place;
            let mut opened = Some(describe(&open, handle.secret.clone()));
            let mut changes = pin!(open.progress().take_until(stopping.cancelled()));
            while let Some(now) = changes.next().await {
                yield OpenResponse { opened: opened.take(), progress: Some(progress(now)) };
                sleep(REPORT_EVERY).await;
            }
            // Nothing more will change, or the node is stopping.
            stopping.cancelled().await;
            drop(handle);
            Err(Status::unavailable("the node is stopping"))?;
        };
        Ok(Response::new(news.boxed()))
    }

    async fn read(&self, call: Request<ReadRequest>) -> Result<Response<ReadResponse>, Status> {
        let ReadRequest { handle, file, offset, length, ahead } = call.into_inner();
        let open = self.handles.lock().get(&handle).cloned();
        let open =
            open.ok_or_else(|| Status::failed_precondition("no state is open under this handle"))?;
        let data = match ahead {
            true => open.read_ahead(file as usize, offset, length as usize).await,
            false => open.read(file as usize, offset, length as usize).await,
        };
        let data = data.map_err(status)?;
        let rest = ReadResponse { checksum: xxh3_64(&data), ..ReadResponse::default() };
        Ok(zero_copy::single(Outgoing::Payload(rest, DATA_FIELD, data)))
    }

    async fn list_open_states(
        &self,
        call: Request<ListOpenStatesRequest>,
    ) -> Result<Response<ListOpenStatesResponse>, Status> {
        self.access.as_admin(call)?;
        let states = self.states.open_in_site().await.into_iter().map(progress).collect();
        Ok(Response::new(ListOpenStatesResponse { states }))
    }

    async fn push_with_working_set(
        &self,
        call: Request<Streaming<PushWithWorkingSetRequest>>,
    ) -> Result<Response<PushWithWorkingSetResponse>, Status> {
        let mut messages = self.access.as_admin(call)?;
        let mut first = messages.message().await?;
        let working_set = first.as_mut().and_then(|first| first.working_set.take());
        let steps = stream::iter(first.map(Ok)).chain(messages);
        let steps = steps.map_ok(|message| message.push.unwrap_or_default());
        let pushed = receive_push(&self.states, steps, working_set).await?;
        Ok(Response::new(PushWithWorkingSetResponse { pushed: Some(pushed) }))
    }
}

fn describe(open: &OpenState, handle: Bytes) -> Opened {
    let holes = (0..open.info().files.len()).flat_map(|file| {
        let hole = move |hole: &Range<u64>| Hole {
            file: file as u32,
            offset: hole.start,
            length: hole.end - hole.start,
        };
        open.holes(file).iter().map(hole)
    });
    Opened { handle, state: Some(state(open.info().clone())), holes: holes.collect() }
}

impl Handle {
    fn new(handles: Handles, open: Arc<OpenState>) -> Self {
        let secret = Bytes::from(crate::generate_secret());
        handles.lock().insert(secret.clone(), open);
        Self { secret, handles }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.handles.lock().remove(&self.secret);
    }
}
