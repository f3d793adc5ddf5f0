//! Reads the body of an origin's reply from its connection.

use std::sync::Arc;

use bytes::Bytes;
use cloudlet_core::{Error, limits::Shelf};
use futures_util::Stream;
use http::Uri;
use http_body::{Body, Frame};
use http_body_util::BodyExt;

use super::{
    client::{Lease, ReplyBody},
    errors::{DIED_SILENTLY, broken_body},
    silence::SilenceTimeout,
    traffic::OriginTraffic,
};

/// Counts a body as it arrives, and fails it if the origin or the connection falls silent.
pub(super) struct BodyReader {
    pub(super) uri: Uri,
    pub(super) body: ReplyBody,
    /// Until the body has ended.
    pub(super) lease: Option<Lease>,
    pub(super) silence: SilenceTimeout,
    pub(super) traffic: Arc<OriginTraffic>,
}

impl BodyReader {
    /// `can_resume` says whether the rest could be had on another connection.
    pub(super) async fn next(&mut self, can_resume: bool) -> Result<Option<Frame<Bytes>>, Error> {
        let Self { uri, body, lease, silence, traffic } = self;
        let Some(held) = lease else { return Ok(None) };
        let frame = async {
            tokio::select! {
                biased;
                frame = body.frame() => frame.transpose().map_err(|error| broken_body(uri, error)),
                () = held.dies(|| can_resume) => Err(broken_body(uri, DIED_SILENTLY)),
            }
        };
        let frame = silence.wait(uri, frame).await??;
        let bytes = frame.as_ref().and_then(Frame::data_ref).map_or(0, Bytes::len);
        traffic.count_received(bytes);
        held.count(bytes);
        // Whoever has the last frame may send the next request at once, and can use the connection.
        if frame.is_none() || body.is_end_stream() {
            held.set_length(Some(0));
            *lease = None;
        }
        Ok(frame)
    }

    /// What the body may take in memory while it is not read, after the `last` frame.
    pub(super) fn buffers(&self, last: Option<&Frame<Bytes>>) -> u64 {
        let last = last.and_then(Frame::data_ref).map_or(0, Bytes::len);
        self.lease.as_ref().map_or(0, |lease| lease.buffers(last))
    }

    /// Its frames, for a body that cannot be resumed. Between two of them it is on the `shelf`.
    pub(super) fn into_frames(
        self,
        shelf: Shelf<Self>,
    ) -> impl Stream<Item = Result<Frame<Bytes>, Error>> {
        let bytes = self.buffers(None);
        shelf.put(self, bytes);
        async_stream::try_stream! {
            loop {
                let mut reader = shelf.take().ok_or(Error::Reclaimed)?;
                let Some(frame) = reader.next(false).await? else { break };
                let bytes = reader.buffers(Some(&frame));
                shelf.put(reader, bytes);
                yield frame;
            }
        }
    }

    pub(super) fn is_crowded(&self) -> bool {
        self.lease.as_ref().is_some_and(Lease::is_crowded)
    }
}
