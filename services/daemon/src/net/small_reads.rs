//! Keeps a connection's buffers small while memory is tight. hyper sizes them by what a read brings.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use cloudlet_core::limits::TransferMemory;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Less than 16 KiB, so that hyper takes a buffer of that size to be enough.
const TIGHT_READ: usize = 12 * 1024;

pub(crate) struct SmallReads<S> {
    stream: S,
    memory: Arc<TransferMemory>,
}

impl<S> SmallReads<S> {
    pub(crate) fn new(stream: S, memory: &Arc<TransferMemory>) -> Self {
        Self { stream, memory: memory.clone() }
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

impl<S: AsyncRead + Unpin> AsyncRead for SmallReads<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let at_most = self.memory.is_tight().then_some(TIGHT_READ);
        poll_read_at_most(&mut self.stream, context, buffer, at_most)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for SmallReads<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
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
