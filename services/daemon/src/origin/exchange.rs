//! Gets the head of one reply, sending the request again where that is safe.

use std::{sync::Arc, time::Duration};

use cloudlet_core::Error;
use cloudlet_http::range::content_length;
use futures_util::future::join;
use http::{Response, StatusCode, Uri, header};
use http_body::Body;
use tokio::sync::Semaphore;

use super::{
    client::{Channel, Client, Lease, ReplyBody},
    errors::{Loss, SendError},
    framing,
    reply::BodyReader,
    request::OriginRequest,
    schedule::{Scheduler, Transfer},
    silence::SilenceTimeout,
    traffic::OriginTraffic,
};

/// How often a request that an origin has turned away unprocessed tries the pool again.
const POOLED_RETRIES: usize = 2;

type Answered = Result<Response<(ReplyBody, Lease)>, SendError>;

pub(super) struct Exchanges {
    pub(super) client: Arc<Client>,
    pub(super) scheduler: Arc<Scheduler>,
    pub(super) traffic: Arc<OriginTraffic>,
    /// For the requests that have none of their own.
    pub(super) timeout: Duration,
    /// For the uploads that are kept in case they must be sent again.
    pub(super) upload_budget: Arc<Semaphore>,
}

impl Exchanges {
    /// How long the origin may stay silent.
    pub(super) fn timeout_for(&self, request: &OriginRequest) -> Duration {
        request.timeout.unwrap_or(self.timeout)
    }

    pub(super) async fn send(
        &self,
        request: &OriginRequest<'_>,
    ) -> Result<Response<BodyReader>, Error> {
        let uri: Uri = (request.url.parse())
            .map_err(|error| Error::Origin(format!("bad origin URL: {error}").into()))?;
        let silence = SilenceTimeout::new(self.client.clone(), self.timeout_for(request));
        let transfer = Arc::new(request.transfer(uri.clone()));
        let attempts = self.with_or_without_expect(request, &transfer);
        let reply = match request.payload.upload() {
            // An upload may take long. The origin's time runs from the last piece that it took.
            Some(upload) => silence.wait_with_progress(&uri, attempts, &upload.progress).await,
            None => silence.wait(&uri, attempts).await,
        };
        let reply = reply?.map_err(|error| error.describe(&uri))?;
        let reply = framing::checked(&uri, &request.headers, reply)?;
        let length = content_length(reply.headers());
        let traffic = self.traffic.clone();
        Ok(reply.map(|(body, lease)| {
            lease.set_length(if body.is_end_stream() { Some(0) } else { length });
            BodyReader { uri, body, lease: Some(lease), silence, traffic }
        }))
    }

    /// Sends a request, and again without `Expect` if the origin does not know that.
    async fn with_or_without_expect(
        &self,
        request: &OriginRequest<'_>,
        transfer: &Arc<Transfer>,
    ) -> Answered {
        let reply = self.attempts(request, transfer).await?;
        let is_rejected = reply.status() == StatusCode::EXPECTATION_FAILED;
        match request.payload.leave().filter(|_| is_rejected && request.payload.can_start_over()) {
            None => Ok(reply),
            Some(leave) => {
                drop(reply);
                let mut plain = request.clone();
                plain.headers.remove(header::EXPECT);
                // The new attempt has begun by then, so the old one gets nothing of the body.
                let give_leave = async { leave.hear(StatusCode::CONTINUE) };
                join(Box::pin(self.attempts(&plain, transfer)), give_leave).await.0
            }
        }
    }

    /// Sends a request, and again if its connection has failed it and that is safe. The last
    /// attempt has a new connection, since all in the pool may have died at once.
    async fn attempts(&self, request: &OriginRequest<'_>, transfer: &Arc<Transfer>) -> Answered {
        let mut channel = request.channel();
        for _ in 0..=POOLED_RETRIES {
            let error = match self.attempt(request, transfer, &channel).await {
                Err(error) if request.payload.can_start_over() => error,
                done => return done,
            };
            match error.loss() {
                Loss::Unprocessed => {}
                Loss::Replaced if request.is_idempotent() => {}
                Loss::MaybeProcessed if request.is_idempotent() => break,
                _ => return Err(error),
            }
        }
        if let Channel::Pool = channel {
            channel = Channel::SingleUse;
        }
        self.attempt(request, transfer, &channel).await
    }

    async fn attempt(
        &self,
        request: &OriginRequest<'_>,
        transfer: &Arc<Transfer>,
        channel: &Channel,
    ) -> Answered {
        self.traffic.count_request();
        let message = request.attempt(transfer.uri(), &self.upload_budget);
        let lease = self.client.lease(channel, request.versions(), transfer).await?;
        let can_repeat = || request.is_idempotent() && request.payload.can_start_over();
        let reply = tokio::select! {
            biased;
            reply = lease.send(message) => reply?,
            () = lease.dies(can_repeat) => return Err(SendError::swallowed()),
        };
        Ok(reply.map(|body| (body, lease)))
    }
}
