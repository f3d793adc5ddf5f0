//! Reads what an origin has sent before it closed its connection.
//!
//! An origin that closes while a request is still being written makes that write fail, and hyper
//! then reads no more. But what waits to be read is the very answer: a 413 for the upload, or the
//! GOAWAY that says which requests were not taken. So such a write is let go, and the reading side
//! reports the end when it gets there.

use std::{
    io::{self, ErrorKind, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub(super) struct LastWords<S> {
    stream: S,
    /// The system tells of a reset only once. If a write was told, the reader must not take the
    /// end for a clean one, or a body that ends with its connection would pass for whole.
    was_reset: bool,
}

impl<S> LastWords<S> {
    pub(super) fn new(stream: S) -> Self {
        Self { stream, was_reset: false }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for LastWords<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        let is_cut = self.was_reset && buffer.filled().len() == before;
        Poll::Ready(if is_cut { Err(ErrorKind::ConnectionReset.into()) } else { Ok(()) })
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for LastWords<S> {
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
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(context, slices));
        let kind = written.as_ref().err().map(io::Error::kind);
        self.was_reset |= kind == Some(ErrorKind::ConnectionReset);
        Poll::Ready(match kind {
            Some(ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) => {
                Ok(slices.iter().map(|slice| slice.len()).sum())
            }
            _ => written,
        })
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
