//! The gRPC forms of VM states and their errors.

use std::sync::Arc;

use cloudlet_core::vm_state::{Fault, OpenInfo, StateError, StateInfo, States, Tally};
use cloudlet_proto::v1::{ListStatesResponse, OpenProgress, PullTally, State, StateFile};
use tonic::{Code, Status};

pub(crate) async fn list(states: &Arc<States>) -> Result<ListStatesResponse, Status> {
    Ok(ListStatesResponse {
        states: states.list().await.map_err(status)?.into_iter().map(state).collect(),
    })
}

pub(crate) fn state(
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

pub(crate) fn tally(Tally { local, peers, cloud, backhaul, .. }: Tally) -> PullTally {
    PullTally {
        local_bytes: local,
        peer_bytes: peers,
        cloud_bytes: cloud,
        backhaul_bytes: backhaul,
    }
}

pub(crate) fn progress(open: OpenInfo) -> OpenProgress {
    OpenProgress {
        name: open.name,
        node: open.node,
        total_bytes: open.total_bytes,
        present_bytes: open.present_bytes,
        problem: open.problem,
        given_up: open.has_given_up,
        learning: open.is_learning,
    }
}

pub(crate) fn status(error: StateError) -> Status {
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
