//! The body of a client's request, whose buffers count against the budget while the origin is not
//! taking it.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use cloudlet_core::limits::{Loss, SMALL_BODY, Shelf, TransferMemory};
use http::Version;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

use super::{BoxError, UPLOAD_WINDOW};

pub(crate) struct ShelvedBody {
    /// Here while it waits for the client, and else on the shelf.
    awaited: Option<Incoming>,
    shelf: Shelf<Incoming>,
    version: Version,
    size_hint: SizeHint,
    is_end_stream: bool,
}

impl ShelvedBody {
    pub(crate) fn new(body: Incoming, version: Version, memory: &Arc<TransferMemory>) -> Self {
        let is_small = body.size_hint().upper().is_some_and(|length| length <= SMALL_BODY);
        let shelf = if is_small { Shelf::out_of_reach() } else { Shelf::new(memory, Loss::Fails) };
        let mut shelved = Self {
            awaited: None,
            shelf,
            version,
            size_hint: SizeHint::new(),
            is_end_stream: false,
        };
        shelved.put_aside(body, 0);
        shelved
    }

    fn put_aside(&mut self, body: Incoming, last_frame: usize) {
        self.size_hint = body.size_hint();
        self.is_end_stream = body.is_end_stream();
        let ahead = if self.version == Version::HTTP_2 {
            UPLOAD_WINDOW.into()
        } else {
            2 * last_frame as u64
        };
        self.shelf.put(body, ahead.min(self.size_hint.upper().unwrap_or(u64::MAX)));
    }
}

impl Body for ShelvedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if self.is_end_stream {
            return Poll::Ready(None);
        }
        let Some(mut body) = self.awaited.take().or_else(|| self.shelf.take()) else {
            return Poll::Ready(Some(Err(Box::new(cloudlet_core::Error::Reclaimed))));
        };
        let Poll::Ready(frame) = Pin::new(&mut body).poll_frame(context) else {
            self.awaited = Some(body);
            return Poll::Pending;
        };
        let frame = frame.transpose()?;
        self.put_aside(body, frame.as_ref().and_then(Frame::data_ref).map_or(0, Bytes::len));
        self.is_end_stream |= frame.is_none();
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.is_end_stream
    }

    fn size_hint(&self) -> SizeHint {
        self.size_hint
    }
}
