//! The gRPC calls to a cloudlet, and what their failures mean.

use std::{pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use cloudlet_proto::{
    decode_headers, encode_headers,
    v1::{
        self, ComputeRequest, ComputeResponse, GetRequest, GetResponse, Head, Header,
        ListCloudletsRequest, WatchInvalidationsRequest, WatchInvalidationsResponse,
    },
};
use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use http::{StatusCode, Uri};
use tokio::time::{Instant, timeout};
use tonic::{Code, Status};

use super::{
    cloudlet::{Cloudlet, GONE},
    connection::{Connection, transport_failure},
    served::Coverage,
};
use crate::{
    Source,
    error::silent,
    outgoing::{Kind, Outgoing},
    transfer::{Piece, Pieces, Transfer},
};

/// Why a cloudlet gave no answer.
pub(crate) enum Failure {
    /// It is well, but cannot serve this. Nor would another of its site.
    Refused(String),
    /// It cannot reach the origin, though the device may.
    OriginUnreachable(String),
    /// It is down or overloaded.
    Unavailable(String),
}

impl Failure {
    fn into_cause(self) -> String {
        let (Self::Refused(cause) | Self::OriginUnreachable(cause) | Self::Unavailable(cause)) =
            self;
        cause
    }
}

/// Makes calls to a cloudlet on one connection, and tells the cloudlet's record how they went.
#[derive(Clone)]
pub(crate) struct Stub {
    cloudlet: Arc<Cloudlet>,
    connection: Connection,
}

impl Stub {
    pub(crate) fn new(cloudlet: &Arc<Cloudlet>) -> Self {
        Self { connection: cloudlet.connection(), cloudlet: cloudlet.clone() }
    }

    /// Returns once the cloudlet has owed an answer for `max_silence`, to a ping or to a call that
    /// was made at the time `asked`.
    pub(crate) async fn silence(&self, asked: Option<Instant>, max_silence: Duration) {
        self.connection.silence(asked, max_silence).await;
    }

    /// The result of a `call` on this connection, unless the cloudlet is silent for very long.
    pub(crate) async fn unless_gone<T>(&self, call: impl Future<Output = T>) -> Option<T> {
        let settings = &self.cloudlet.settings;
        tokio::select! {
            biased;
            result = timeout(settings.origin_timeout.max(GONE), call) => result.ok(),
            () = self.silence(Some(Instant::now()), GONE.max(settings.deadline())) => None,
        }
    }

    /// Takes the cloudlet for down, unless it has a newer connection. True if it was well until now.
    pub(super) fn mark_down(&self, cause: String) -> bool {
        self.cloudlet.mark_down(&self.connection, cause)
    }

    /// The addresses of the other nodes of its site.
    pub(super) async fn members(&self) -> Vec<String> {
        let mut calls = self.connection.calls.clone();
        let listed = self.unless_gone(calls.list_cloudlets(ListCloudletsRequest {})).await;
        listed.and_then(Result::ok).map(|listed| listed.into_inner().addresses).unwrap_or_default()
    }

    /// What has been purged since `cursor`.
    pub(crate) async fn purges_since(
        &self,
        cursor: Bytes,
    ) -> Result<WatchInvalidationsResponse, Failure> {
        let mut calls = self.connection.calls.clone();
        let first = async {
            let reports = calls.watch_invalidations(WatchInvalidationsRequest { cursor }).await?;
            reports.into_inner().message().await
        };
        first
            .await
            .map_err(|status| self.failure(&status))?
            .ok_or(Failure::Unavailable("it is stopping".into()))
    }

    pub(crate) async fn fetch(self, request: &Outgoing) -> Result<Transfer, Failure> {
        if !self.may_be_told(request).await.map_err(|status| self.failure(&status))? {
            return Err(Failure::Refused("the site does not serve this URL".into()));
        }
        let asked = Instant::now();
        let is_connected = self.connection.heard().is_some();
        let mut messages = self.start(request).await.map_err(|status| self.failure(&status))?;
        if is_connected {
            self.cloudlet.note_round_trip(asked.elapsed());
        }
        let first = messages.try_next().await.map_err(|status| self.failure(&status))?;
        let malformed = || Failure::Unavailable("its answer is malformed".into());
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
        Ok(Transfer {
            status,
            headers,
            source,
            why_direct: None,
            body: self.pieces(data, messages),
        })
    }

    /// Whether its list covers `url`. A node that gives no list may serve anything.
    pub(super) async fn may_serve(&self, url: &Uri) -> Result<bool, Failure> {
        let coverage = self.connection.coverage(url).await;
        Ok(coverage.map_err(|status| self.failure(&status))? != Coverage::Uncovered)
    }

    /// A cloudlet gets secrets and the input of a computation only for a URL that it serves.
    async fn may_be_told(&self, request: &Outgoing) -> Result<bool, Status> {
        if !request.is_secret() && request.kind != Kind::Compute {
            return Ok(true);
        }
        match self.connection.coverage(&request.url).await? {
            Coverage::Covered => Ok(true),
            Coverage::Uncovered => Ok(false),
            Coverage::Unlisted if request.is_personal() => self.has_route(&request.url).await,
            Coverage::Unlisted => Ok(true),
        }
    }

    /// Finds out from a node that gives no list, by a get with neither the query nor the app's headers.
    /// The node refuses or acknowledges that at once, and a miss does not go on to the origin.
    async fn has_route(&self, url: &Uri) -> Result<bool, Status> {
        let mut url = url.to_string();
        url.truncate(url.find('?').unwrap_or(url.len()));
        let headers =
            [("cache-control", "only-if-cached"), ("range", "bytes=0-0")].map(|(name, value)| {
                Header { name: name.into(), value: value.into(), ..Header::default() }
            });
        match self.connection.calls.clone().get(GetRequest { url, headers: headers.into() }).await {
            Ok(_) => Ok(true),
            Err(status) => match status.code() {
                // It has a route, which needs a token.
                Code::Unauthenticated => Ok(true),
                Code::FailedPrecondition => Ok(false),
                _ => Err(status),
            },
        }
    }

    /// Returns once the cloudlet has acknowledged the request.
    async fn start(&self, request: &Outgoing) -> Result<Messages, Status> {
        let mut calls = self.connection.calls.clone();
        let get =
            GetRequest { url: request.url.to_string(), headers: encode_headers(&request.headers) };
        if request.kind == Kind::Get {
            let messages = calls.get(get).await?.into_inner();
            return Ok(messages.map_ok(|GetResponse { head, data }| (head, data)).boxed());
        }
        let compute = ComputeRequest { request: Some(get), body: request.body.clone() };
        let messages = calls.compute(compute).await?.into_inner();
        Ok(messages.map_ok(|ComputeResponse { head, data }| (head, data)).boxed())
    }

    fn pieces(self, mut data: Bytes, mut messages: Messages) -> Pieces {
        Box::pin(async_stream::try_stream! {
            let max_silence = self.cloudlet.max_silence(false);
            let limit = self.cloudlet.settings.origin_timeout;
            loop {
                if !data.is_empty() {
                    yield Piece::Data(data);
                }
                let mut next = pin!(timeout(limit, messages.try_next()));
                let message = tokio::select! {
                    biased;
                    message = &mut next => Some(message),
                    () = self.silence(None, max_silence) => None,
                };
                let message = match message {
                    Some(message) => message,
                    None => {
                        self.mark_down(silent(max_silence));
                        yield Piece::Stalled;
                        next.await
                    }
                };
                let message = message.map_err(|_| silent(limit))?;
                let message = message.map_err(|status| self.failure(&status).into_cause());
                let Some((_, more)) = message? else { break };
                data = more;
            }
        })
    }

    fn failure(&self, status: &Status) -> Failure {
        match (transport_failure(status), status.code()) {
            (Some(cause), _) => {
                self.mark_down(cause.clone());
                Failure::Unavailable(cause)
            }
            (None, Code::ResourceExhausted) => Failure::Unavailable(status.message().into()),
            (None, Code::Unavailable | Code::DeadlineExceeded) => {
                Failure::OriginUnreachable(status.message().into())
            }
            (None, _) => Failure::Refused(status.message().into()),
        }
    }
}

type Messages = BoxStream<'static, Result<(Option<Head>, Bytes), Status>>;
