//! Keeps a connection's buffers small while memory is tight. hyper sizes its own by what a read
//! brings, and TLS would take more to send while it still has some.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use cloudlet_core::limits::TransferMemory;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Less than 16 KiB, so that hyper takes a buffer of that size to be enough.
const TIGHT_READ: usize = 12 * 1024;

pub(crate) struct SmallBuffers<S> {
    stream: S,
    memory: Arc<TransferMemory>,
    has_had_its_turn: bool,
}

impl<S> SmallBuffers<S> {
    pub(crate) fn new(stream: S, memory: &Arc<TransferMemory>) -> Self {
        Self { stream, memory: memory.clone(), has_had_its_turn: false }
    }
}

/// Reads no more than `at_most` bytes, if that is set.
pub(crate) fn poll_read_at_most(
    stream: &mut (impl AsyncRead + Unpin),
    context: &mut Context<'_>,
    buffer: &mut ReadBuf<'_>,
    at_most: Option<usize>,
) -> Poll<io::Result<()>> {
    let Some(at_most) = at_most.filter(|&at_most| at_most < buffer.remaining()) else {
        return Pin::new(stream).poll_read(context, buffer);
    };
    let mut part = ReadBuf::new(buffer.initialize_unfilled_to(at_most));
    let read = Pin::new(stream).poll_read(context, &mut part);
    let bytes = part.filled().len();
    buffer.advance(bytes);
    read
}

impl<S: AsyncRead + Unpin> AsyncRead for SmallBuffers<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // h2 reads on for as long as anything comes, before the budget has heard of any of it.
        if std::mem::take(&mut self.has_had_its_turn) {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let at_most = self.memory.is_tight().then_some(TIGHT_READ);
        let before = buffer.filled().len();
        let read = poll_read_at_most(&mut self.stream, context, buffer, at_most);
        self.has_had_its_turn =
            at_most.is_some() && buffer.filled().len() - before >= TIGHT_READ / 2;
        read
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for SmallBuffers<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.memory.is_tight() {
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
        }
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
