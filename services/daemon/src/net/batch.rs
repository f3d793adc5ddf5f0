//! Gathers the frames of an HTTP/2 connection into few writes.
//!
//! h2 writes and flushes each frame of a body on its own, and a system call costs far more than a
//! copy. So its flushes are put off until it has nothing more to do, which delays nothing.

use std::{
    future::poll_fn,
    io::{self, IoSlice},
    pin::{Pin, pin},
    sync::{Arc, OnceLock},
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use parking_lot::{Mutex, MutexGuard};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub(super) const CAPACITY: usize = 64 * 1024;

/// Runs `serve` on `stream`, and sends what it has written whenever it waits or has `capacity` bytes.
pub(super) async fn writes<S: AsyncWrite + Unpin, F: Future<Output = ()>>(
    stream: S,
    capacity: usize,
    serve: impl FnOnce(Batched<S>) -> F,
) {
    let batch = Arc::new(OnceLock::new());
    let batched = Batched { plain: Some(stream), batch: batch.clone(), capacity, has_read: false };
    let mut conversation = pin!(serve(batched));
    poll_fn(|context| {
        if conversation.as_mut().poll(context).is_ready() {
            return Poll::Ready(());
        }
        match batch.get().map(|batch| batch.lock().poll_send(context)) {
            Some(Poll::Ready(Err(_))) => Poll::Ready(()),
            _ => Poll::Pending,
        }
    })
    .await
}

/// The stream moves into the batch if the first bytes that are read are those of HTTP/2.
pub(super) struct Batched<S> {
    plain: Option<S>,
    batch: Arc<OnceLock<Mutex<Batch<S>>>>,
    capacity: usize,
    has_read: bool,
}

struct Batch<S> {
    stream: S,
    unsent: BytesMut,
    capacity: usize,
    needs_flush: bool,
}

impl<S: AsyncWrite + Unpin> Batch<S> {
    fn poll_add(
        &mut self,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let len = slices.iter().map(|slice| slice.len()).sum();
        if self.unsent.len() + len > self.capacity {
            ready!(self.poll_send(context))?;
        }
        self.needs_flush = true;
        if len > self.capacity {
            return Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        }
        self.unsent.reserve(self.capacity - self.unsent.len());
        slices.iter().for_each(|slice| self.unsent.extend_from_slice(slice));
        Poll::Ready(Ok(len))
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                // An idle connection keeps no buffer.
                count if count == self.unsent.len() => self.unsent = BytesMut::new(),
                count => self.unsent.advance(count),
            }
        }
        if self.needs_flush {
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }
}

impl<S> Batched<S> {
    fn batch(&self) -> MutexGuard<'_, Batch<S>> {
        self.batch.get().expect("a stream that is not plain is in the batch").lock()
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Batched<S> {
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
        match &mut self.plain {
            Some(stream) => Pin::new(stream).poll_write_vectored(context, slices),
            None => self.batch().poll_add(context, slices),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        match &mut self.plain {
            Some(stream) => Pin::new(stream).poll_flush(context),
            None => Poll::Ready(Ok(())),
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if let Some(stream) = &mut self.plain {
            return Pin::new(stream).poll_shutdown(context);
        }
        let mut batch = self.batch();
        ready!(batch.poll_send(context))?;
        Pin::new(&mut batch.stream).poll_shutdown(context)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Batched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Some(stream) = &mut self.plain else {
            return Pin::new(&mut self.batch().stream).poll_read(context, buffer);
        };
        ready!(Pin::new(stream).poll_read(context, buffer))?;
        if !std::mem::replace(&mut self.has_read, true)
            && buffer.filled().starts_with(b"PRI * HTTP/2.0")
            && let Some(stream) = self.plain.take()
        {
            _ = self.batch.set(
                Batch {
                    stream,
                    unsent: BytesMut::new(),
                    capacity: self.capacity,
                    needs_flush: false,
                }
                .into(),
            );
        }
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn frames_go_out_in_order_once_the_connection_waits() {
        for (preface, is_held) in [("PRI * HTTP/2.0\r\n", true), ("GET / HTTP/1.1\r\n", false)] {
            let (mut client, server) = duplex(1000);
            client.write_all(preface.as_bytes()).await.unwrap();
            let sizes = [9, CAPACITY - 9, 1, CAPACITY + 1, 500];
            let frames = (0..).zip(sizes).map(|(byte, size)| vec![byte; size]).collect::<Vec<_>>();
            let sent = frames.concat();
            let client = &Mutex::new(client);
            let server = writes(server, CAPACITY, async |mut stream| {
                stream.read_exact(&mut [0; 16]).await.unwrap();
                stream.write_all(b"!").await.unwrap();
                stream.flush().await.unwrap();
                let early = client.lock().read_u8().now_or_never();
                assert_eq!(early.is_none(), is_held);
                for frame in frames {
                    stream.write_all(&frame).await.unwrap();
                }
                std::future::pending().await
            });
            let mut got = vec![0; sent.len() + usize::from(is_held)];
            let mut unfilled = ReadBuf::new(&mut got);
            let read = poll_fn(|context| {
                while unfilled.remaining() > 0 {
                    ready!(Pin::new(&mut *client.lock()).poll_read(context, &mut unfilled))
                        .unwrap();
                }
                Poll::Ready(())
            });
            tokio::select! {
                biased;
                () = server => panic!("the connection has failed"),
                () = read => assert!(got.ends_with(&sent)),
            }
        }
    }
}
