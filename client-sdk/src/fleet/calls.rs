//! The gRPC calls to a cloudlet, and what their failures mean.

use std::{error::Error as _, pin::pin};

use bytes::Bytes;
use cloudlet_proto::{
    decode_headers, encode_headers,
    v1::{
        self, ComputeRequest, ComputeResponse, GetRequest, GetResponse, Head, ListCloudletsRequest,
        PingRequest, WatchInvalidationsRequest, WatchInvalidationsResponse,
        cache_service_client::CacheServiceClient,
    },
};
use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use http::StatusCode;
use tokio::time::{Instant, timeout};
use tonic::{Code, Status, transport::Channel};

use super::{Line, connection};
use crate::{
    Source,
    cloud::silent,
    error::root_cause,
    reply::{Answer, Piece, Pieces},
    request::{Ask, Kind},
};

const NOT_A_NODE: &str = "it does not answer as a node does; is that its gRPC address?";

/// Why a cloudlet gave no answer.
pub(crate) enum Miss {
    /// It is well, but cannot serve this. Nor would another of its site.
    Refused(String),
    /// It cannot reach the origin, though the device may.
    CutOff(String),
    /// It is down or overloaded.
    Failed(String),
}

/// Why `status` is not one from a node, if it is not. That of a broken connection has a source.
fn broken(status: &Status) -> Option<String> {
    match (status.source(), status.code()) {
        (Some(source), _) => Some(connection::explain(root_cause(source))),
        (None, Code::Unimplemented | Code::Unknown | Code::Internal) => Some(NOT_A_NODE.into()),
        (None, _) => None,
    }
}

pub(super) async fn ping(mut calls: CacheServiceClient<Channel>) -> Result<(), String> {
    let pong = calls.ping(PingRequest {}).await;
    pong.map(drop).map_err(|status| broken(&status).unwrap_or(NOT_A_NODE.into()))
}

impl Line {
    pub(super) async fn ping(&self) -> Result<(), String> {
        ping(self.connection.calls.clone()).await
    }

    /// The addresses of the other nodes of its site.
    pub(super) async fn members(&self) -> Vec<String> {
        let mut calls = self.connection.calls.clone();
        let listed = self.unless_gone(calls.list_cloudlets(ListCloudletsRequest {})).await;
        listed.and_then(Result::ok).map(|listed| listed.into_inner().addresses).unwrap_or_default()
    }

    /// What has been purged since `cursor`.
    pub(crate) async fn report(&self, cursor: Bytes) -> Result<WatchInvalidationsResponse, Miss> {
        let mut calls = self.connection.calls.clone();
        let first = async {
            let reports = calls.watch_invalidations(WatchInvalidationsRequest { cursor }).await?;
            reports.into_inner().message().await
        };
        first
            .await
            .map_err(|status| self.miss(&status))?
            .ok_or(Miss::Failed("it is stopping".into()))
    }

    pub(crate) async fn fetch(self, ask: &Ask) -> Result<Answer, Miss> {
        let (asked, is_connected) = (Instant::now(), self.connection.heard().is_some());
        let mut messages = self.start(ask).await.map_err(|status| self.miss(&status))?;
        if is_connected {
            self.note_round_trip(asked.elapsed());
        }
        let first = messages.try_next().await.map_err(|status| self.miss(&status))?;
        let malformed = || Miss::Failed("its answer is malformed".into());
        let Some((Some(head), data)) = first else { return Err(malformed()) };
        let source = match head.source() {
            v1::Source::Local => Source::Local,
            v1::Source::Peer => Source::Peer,
            v1::Source::Stale => Source::Stale,
            v1::Source::Origin | v1::Source::Unspecified => Source::Origin,
        };
        let status = head.status.try_into().ok().and_then(|code| StatusCode::from_u16(code).ok());
        let (status, headers) =
            status.zip(decode_headers(head.headers).ok()).ok_or_else(malformed)?;
        Ok(Answer { status, headers, source, detour: None, body: self.pieces(data, messages) })
    }

    /// Returns once the cloudlet has acknowledged the request.
    async fn start(&self, ask: &Ask) -> Result<Messages, Status> {
        let mut calls = self.connection.calls.clone();
        let request =
            GetRequest { url: ask.url.to_string(), headers: encode_headers(&ask.headers) };
        if ask.kind == Kind::Get {
            let messages = calls.get(request).await?.into_inner();
            return Ok(messages.map_ok(|GetResponse { head, data }| (head, data)).boxed());
        }
        let request = ComputeRequest { request: Some(request), body: ask.body.clone() };
        let messages = calls.compute(request).await?.into_inner();
        Ok(messages.map_ok(|ComputeResponse { head, data }| (head, data)).boxed())
    }

    fn pieces(self, mut data: Bytes, mut messages: Messages) -> Pieces {
        Box::pin(async_stream::try_stream! {
            let (patience, limit) = (self.cloudlet.patience(false), self.cloudlet.policy.origin_timeout);
            loop {
                if !data.is_empty() {
                    yield Piece::Data(data);
                }
                let mut next = pin!(timeout(limit, messages.try_next()));
                let message = tokio::select! {
                    biased;
                    message = &mut next => Some(message),
                    () = self.silence(None, patience) => None,
                };
                let message = match message {
                    Some(message) => message,
                    None => {
                        self.fail(silent(patience));
                        yield Piece::Stalled;
                        next.await
                    }
                };
                let message = message.map_err(|_| silent(limit))?.map_err(|status| {
                    let (Miss::Refused(cause) | Miss::CutOff(cause) | Miss::Failed(cause)) = self.miss(&status);
                    cause
                });
                let Some((_, more)) = message? else { break };
                data = more;
            }
        })
    }

    fn miss(&self, status: &Status) -> Miss {
        match (broken(status), status.code()) {
            (Some(cause), _) => {
                self.fail(cause.clone());
                Miss::Failed(cause)
            }
            (None, Code::ResourceExhausted) => Miss::Failed(status.message().into()),
            (None, Code::Unavailable | Code::DeadlineExceeded) => {
                Miss::CutOff(status.message().into())
            }
            (None, _) => Miss::Refused(status.message().into()),
        }
    }
}

type Messages = BoxStream<'static, Result<(Option<Head>, Bytes), Status>>;
