//! A state that is open on one node.

use std::{ops::Range, time::Duration};

use bytes::Bytes;
use cloudlet_proto::v1::{
    Fetch, OpenProgress, OpenRequest, OpenResponse, PingRequest, ReadRequest, ReadResponse,
    cache_service_client::CacheServiceClient,
    state_access_service_client::StateAccessServiceClient,
};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::{Code, Streaming, transport::Channel};
use xxhash_rust::xxh3::xxh3_64;

use super::{MAX_MESSAGE, State, StateError, StateErrorKind, States};

/// A node that leaves a ping unanswered for the second of these is taken for frozen.
const PING_EVERY: Duration = Duration::from_secs(1);
const PING_TIMEOUT: Duration = Duration::from_secs(3);

/// Reads from one node. Clones share the connection.
#[derive(Clone)]
pub(super) struct Session {
    channel: Channel,
    handle: Bytes,
    /// Cancelled once the session is of no more use.
    pub(super) lost: CancellationToken,
}

/// All that a node has answered to the opening of a state.
pub(super) struct Opening {
    pub(super) session: Session,
    pub(super) state: State,
    /// For each file, in order.
    pub(super) holes: Vec<Vec<Range<u64>>>,
    pub(super) progress: OpenProgress,
    /// The state stays open for as long as this is kept.
    pub(super) news: Streaming<OpenResponse>,
}

impl Session {
    /// Opens a state on the node at the end of `channel`.
    pub(super) async fn open(
        channel: Channel,
        states: &States,
        name: &str,
        fetch: Fetch,
    ) -> Result<Opening, StateError> {
        let call = states.call(OpenRequest { name: name.into(), fetch: fetch.into() })?;
        let open = async {
            let mut news =
                service(&channel).open(call).await.map_err(StateError::of_newer_call)?.into_inner();
            Ok::<_, StateError>((news.message().await?, news))
        };
        let (first, news) = tokio::select! {
            opened = open => opened?,
            error = silence(&channel) => return Err(error),
        };
        let Some(OpenResponse { opened: Some(opened), progress }) = first else {
            return Err(StateErrorKind::Damaged.because("the cloudlet's answer is malformed"));
        };
        let state = State::new(opened.state.unwrap_or_default());
        let mut holes = vec![Vec::new(); state.files.len()];
        for hole in opened.holes {
            if let Some(of_file) = holes.get_mut(hole.file as usize) {
                of_file.push(hole.offset..hole.offset.saturating_add(hole.length));
            }
        }
        let session = Self { channel, handle: opened.handle, lost: CancellationToken::new() };
        Ok(Opening { session, state, holes, progress: progress.unwrap_or_default(), news })
    }

    /// Exactly the bytes that `request` asks for. An `Unavailable` error is worth another try.
    pub(super) async fn read(&self, request: ReadRequest) -> Result<Bytes, StateError> {
        let length = request.length as usize;
        let mut service = service(&self.channel);
        let call = service.read(ReadRequest { handle: self.handle.clone(), ..request });
        let failure = match self
            .lost
            .run_until_cancelled(call)
            .await
            .map(|it| it.map(|it| it.into_inner()))
        {
            Some(Ok(ReadResponse { data, checksum }))
                if data.len() == length && xxh3_64(&data) == checksum =>
            {
                return Ok(data);
            }
            Some(Ok(_)) => "bytes were damaged on their way from the cloudlet".into(),
            Some(Err(status)) if status.code() == Code::FailedPrecondition => {
                status.message().into()
            }
            Some(Err(status)) => match StateError::from(status) {
                broken if broken.is_broken_connection => broken.to_string(),
                answer => return Err(answer),
            },
            None => "lost the cloudlet".into(),
        };
        self.lost.cancel();
        Err(StateErrorKind::Unavailable.because(failure))
    }

    /// Returns once the node has stopped answering.
    pub(super) async fn silence(&self) -> StateError {
        silence(&self.channel).await
    }
}

fn service(channel: &Channel) -> StateAccessServiceClient<Channel> {
    StateAccessServiceClient::new(channel.clone()).max_decoding_message_size(MAX_MESSAGE)
}

async fn silence(channel: &Channel) -> StateError {
    let mut calls = CacheServiceClient::new(channel.clone());
    loop {
        sleep(PING_EVERY).await;
        if timeout(PING_TIMEOUT, calls.ping(PingRequest {})).await.is_err() {
            return StateErrorKind::Unavailable.because("the cloudlet has stopped answering");
        }
    }
}
