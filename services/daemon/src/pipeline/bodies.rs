//! Reads the request bodies that must be whole before they are acted on, within one budget.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use http_body::{Body, Frame};
use http_body_util::{BodyExt, BodyStream, StreamBody};
use hyper::body::Incoming;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::timeout,
};

use super::Rejection;
use crate::{
    net::{ShelvedBody, root_cause},
    origin::Upload,
};

/// The bytes of request bodies that a node holds at a time.
const MAX_HELD: usize = 64 << 20;

/// How long a client may take over a body that is being held.
const READ_TIMEOUT: Duration = Duration::from_secs(75);

pub(crate) struct BodyBudget(Semaphore);

/// What has been read of a request's body. It counts against the budget until it is dropped.
pub(crate) struct HeldBody<'a> {
    pub(crate) bytes: Bytes,
    /// If not, there was no room for more.
    pub(crate) is_whole: bool,
    _room: Option<SemaphorePermit<'a>>,
}

impl BodyBudget {
    pub(super) fn new() -> Self {
        Self(Semaphore::new(MAX_HELD))
    }

    /// Reads `body` into memory, unless it is longer than `limit` or the budget is used up.
    pub(crate) async fn read(
        &self,
        body: &mut Incoming,
        limit: usize,
    ) -> Result<HeldBody<'_>, Rejection> {
        let length = body.size_hint().exact().unwrap_or(limit as u64);
        let room =
            (length <= limit as u64).then(|| self.0.try_acquire_many(length as u32).ok()).flatten();
        let mut bytes = BytesMut::new();
        let read = async {
            while room.is_some() && bytes.len() <= limit {
                let Some(frame) = body.frame().await else { return Ok::<_, hyper::Error>(true) };
                bytes.extend_from_slice(&frame?.into_data().unwrap_or_default());
            }
            Ok(false)
        };
        match timeout(READ_TIMEOUT, read).await {
            Ok(Ok(is_whole)) => Ok(HeldBody { bytes: bytes.freeze(), is_whole, _room: room }),
            Ok(Err(error)) => Err(Rejection::BrokenBody(root_cause(&error).to_string())),
            Err(_) => Err(Rejection::SlowBody),
        }
    }
}

impl HeldBody<'_> {
    /// The whole body again: what is held, and then the `rest` as it arrives.
    pub(super) fn followed_by(&self, rest: ShelvedBody) -> Upload {
        let start = stream::iter([Ok(Frame::data(self.bytes.clone()))]);
        Upload::new(StreamBody::new(start.chain(BodyStream::new(rest))))
    }
}
