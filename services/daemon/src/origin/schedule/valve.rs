//! A socket whose reads the scheduler counts, and holds back if need be.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Instant, Sleep, sleep},
};

use super::{
    flow::{Flow, Turn},
    meter::Meter,
};
use crate::net::{poll_read_at_most, socket::Stream};

/// A read that is held back looks this often whether its limit has been raised.
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// A download lets small requests have the site's rate first for no longer than this, or enough of
/// them could stop it altogether.
const LONGEST_YIELD: Duration = Duration::from_millis(200);

pub(crate) struct Valve {
    socket: Arc<Mutex<Stream>>,
    flow: Arc<Flow>,
    meter: Arc<Meter>,
    pause: Option<Pin<Box<Sleep>>>,
    /// The last read found nothing. An idle connection is not paced, or it would poll for ever.
    is_drained: bool,
    read_at: Instant,
}

impl Valve {
    pub(super) fn new(socket: Arc<Mutex<Stream>>, flow: Arc<Flow>, meter: Arc<Meter>) -> Self {
        Self { socket, flow, meter, pause: None, is_drained: true, read_at: Instant::now() }
    }

    pub(crate) fn flow(&self) -> &Arc<Flow> {
        &self.flow
    }

    /// Ready with the most that may be read now.
    fn poll_turn(&mut self, context: &mut Context<'_>) -> Poll<Option<usize>> {
        loop {
            if let Some(pause) = &mut self.pause {
                ready!(pause.as_mut().poll(context));
                self.pause = None;
            }
            let now = Instant::now();
            let yields = self.flow.is_listed() && now - self.read_at < LONGEST_YIELD;
            match self.flow.turn(self.meter.wait(yields, now), now) {
                Turn::Read { at_most } => return Poll::Ready(at_most),
                // One byte is enough to learn that there is something to wait for.
                Turn::Wait(_) if self.is_drained => return Poll::Ready(Some(1)),
                Turn::Wait(wait) => self.pause = Some(Box::pin(sleep(wait.min(LONGEST_PAUSE)))),
            }
        }
    }
}

impl AsyncRead for Valve {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let at_most = ready!(self.poll_turn(context));
        let Self { socket, flow, meter, is_drained, read_at, .. } = &mut *self;
        let mut socket = socket.lock();
        let before = buffer.filled().len();
        let read = poll_read_at_most(&mut *socket, context, buffer, at_most);
        *is_drained = read.is_pending();
        if let bytes @ 1.. = (buffer.filled().len() - before) as u64 {
            *read_at = Instant::now();
            flow.count(&socket, bytes, *read_at);
            meter.count(flow, bytes, *read_at);
        }
        read
    }
}

impl AsyncWrite for Valve {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.socket.lock()).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.socket.lock()).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.socket.lock()).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.socket.lock()).poll_shutdown(context)
    }
}
