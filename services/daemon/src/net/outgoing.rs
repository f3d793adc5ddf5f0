//! The body of a reply, and what hyper holds of it for a client that is slow to read.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use cloudlet_core::limits::{Counted, with_guard};
use http_body::{Body, Frame, SizeHint};
use tokio::sync::oneshot;

use super::{BUFFER, admission::UnderWay, stall::set_awaits_client};

/// So much of a body's start is not counted, which spares small replies the work.
const UNCOUNTED: usize = 16 * 1024;

/// While memory is tight, hyper gets the next frame only once it has written the last. Otherwise
/// it takes as many as fill its buffer, and those are charged for.
pub(super) struct Outgoing<B> {
    body: B,
    sent: usize,
    /// Ends when the last frame has been written, if that has to be waited for.
    written: Option<oneshot::Receiver<()>>,
    connection: Option<Counted>,
    /// Absent in a refusal.
    request: Option<UnderWay>,
}

impl<B> Outgoing<B> {
    pub(super) fn new(body: B, request: Option<UnderWay>) -> Self {
        Self { body, sent: 0, written: None, connection: None, request }
    }

    fn counted(&mut self, data: Bytes) -> Bytes {
        self.sent = self.sent.saturating_add(data.len());
        let memory = self.request.as_ref().map(UnderWay::memory);
        let Some(memory) = memory.filter(|_| self.sent > UNCOUNTED) else { return data };
        self.connection.get_or_insert_with(|| memory.count_connection());
        if memory.is_tight() {
            let (unwritten, written) = oneshot::channel();
            self.written = Some(written);
            return with_guard(data, unwritten);
        }
        // A larger frame is part of a slice, which the cache has charged for.
        let charge = memory.charge(data.len().min(BUFFER) as u64);
        with_guard(data, charge)
    }
}

impl<B: Body<Data = Bytes> + Unpin> Body for Outgoing<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        if let Some(written) = &mut self.written {
            set_awaits_client(true);
            _ = ready!(Pin::new(written).poll(context));
            self.written = None;
        }
        let frame = Pin::new(&mut self.body).poll_frame(context);
        set_awaits_client(frame.is_ready());
        frame.map_ok(|frame| frame.map_data(|data| self.counted(data)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
