//! Writes 1xx replies to HTTP/1.1 clients, which hyper's server cannot.
//!
//! hyper polls an HTTP/1.1 handler in its connection's task, and flushes the socket only once its
//! own buffer is empty. So a reply that is written in that flush comes after the last final reply,
//! and since the handler waits for it, before the next.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use cloudlet_core::Interim;
use http::Version;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::oneshot,
};

use super::spelling::in_title_case;

/// Bytes to write. Dropping the sender tells the handler that they are written.
type Letter = (Bytes, oneshot::Sender<()>);

tokio::task_local! {
    static OUTBOX: Arc<Mutex<Option<Letter>>>;
}

/// Lets the handlers that `serve` runs on `stream` call [`send_interim`].
pub(super) async fn allow<S, F: Future>(
    stream: S,
    serve: impl FnOnce(Interjecting<S>) -> F,
) -> F::Output {
    let outbox = Arc::default();
    OUTBOX.scope(Arc::clone(&outbox), serve(Interjecting { stream, outbox, writing: None })).await
}

/// Sends `interim` for the request that is being handled, if its `version` of HTTP lets us.
pub(crate) async fn send_interim(version: Version, Interim { status, headers, .. }: Interim) {
    if version != Version::HTTP_11 {
        return;
    }
    let reason = status.canonical_reason().unwrap_or("Interim");
    let mut text = format!("HTTP/1.1 {} {reason}\r\n", status.as_u16()).into_bytes();
    for (name, value) in &headers {
        text.extend([&in_title_case(name), &b": "[..], value.as_bytes(), b"\r\n"].concat());
    }
    text.extend(b"\r\n");
    let (done, written) = oneshot::channel();
    _ = OUTBOX.try_with(|outbox| *outbox.lock() = Some((text.into(), done)));
    _ = written.await;
}

pub(super) struct Interjecting<S> {
    stream: S,
    outbox: Arc<Mutex<Option<Letter>>>,
    writing: Option<Letter>,
}

impl<S: AsyncWrite + Unpin> Interjecting<S> {
    fn poll_finish_writing(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let Some((bytes, _)) = &mut self.writing {
            match ready!(Pin::new(&mut self.stream).poll_write(context, bytes))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count if count == bytes.len() => self.writing = None,
                count => bytes.advance(count),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Interjecting<S> {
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
        ready!(self.poll_finish_writing(context))?;
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = &mut *self;
        this.writing = this.writing.take().or_else(|| this.outbox.lock().take());
        ready!(this.poll_finish_writing(context))?;
        Pin::new(&mut this.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Interjecting<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}
