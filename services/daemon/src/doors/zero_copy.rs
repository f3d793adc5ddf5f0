//! Streams gRPC messages whose large payloads reach the socket without being copied.
//!
//! tonic copies every message into a buffer of its own. A call that answers with [`response`] gives
//! tonic nothing to send, and [`swap_in`] then puts the real body in place.

use std::{convert::Infallible, pin::pin, sync::Arc};

use bytes::{BufMut, Bytes, BytesMut};
use cloudlet_core::limits::finishing_reads;
use futures_util::{
    Stream, StreamExt,
    future::poll_immediate,
    stream::{self, BoxStream},
};
use http::HeaderMap;
use http_body::Frame;
use http_body_util::StreamBody;
use parking_lot::Mutex;
use prost::{
    Message,
    encoding::{WireType, encode_key, encode_varint, encoded_len_varint, key_len},
};
use tonic::{Response, Status, body::Body};

/// A shorter payload costs less to copy than to send in a frame of its own.
const WORTH_A_FRAME: usize = 16 * 1024;

pub(super) enum Outgoing<M> {
    Whole(M),
    /// A message, and apart from it, its `bytes` field of this number.
    Payload(M, u32, Bytes),
}

#[derive(Clone)]
struct Encoded(Arc<Mutex<Body>>);

pub(super) fn response<M: Message + 'static>(
    messages: impl Stream<Item = Result<Outgoing<M>, Status>> + Send + 'static,
) -> Response<BoxStream<'static, Result<M, Status>>> {
    instead_of(stream::empty().boxed(), finishing_reads(messages.boxed()))
}

/// The same for a call that answers with one message.
pub(super) fn single<M: Message + Default + 'static>(message: Outgoing<M>) -> Response<M> {
    instead_of(M::default(), stream::iter([Ok(message)]))
}

fn instead_of<T, M: Message + 'static>(
    nothing: T,
    messages: impl Stream<Item = Result<Outgoing<M>, Status>> + Send + 'static,
) -> Response<T> {
    let frames = async_stream::stream! {
        let mut messages = pin!(messages);
        let mut out = BytesMut::new();
        let end = loop {
            // Short messages that are ready go out together. No more than that is read ahead.
            let is_full = out.len() >= WORTH_A_FRAME;
            let ready = if is_full { None } else { poll_immediate(messages.next()).await };
            if ready.is_none() && !out.is_empty() {
                yield Frame::data(out.split().freeze());
            }
            let next = match ready {
                Some(next) => next,
                None => messages.next().await,
            };
            match next.map(|message| message.map(|message| message.encode(&mut out))) {
                Some(Ok(None)) => {}
                Some(Ok(Some(payload))) => {
                    yield Frame::data(out.split().freeze());
                    yield Frame::data(payload);
                }
                Some(Err(status)) => break status,
                None => break Status::ok(""),
            }
        };
        if !out.is_empty() {
            yield Frame::data(out.freeze());
        }
        let mut trailers = HeaderMap::new();
        _ = end.add_header(&mut trailers);
        yield Frame::trailers(trailers);
    };
    let body = Body::new(StreamBody::new(frames.map(Ok::<_, Infallible>)));
    let mut response = Response::new(nothing);
    response.extensions_mut().insert(Encoded(Arc::new(body.into())));
    response
}

pub(super) fn swap_in(mut response: http::Response<Body>) -> http::Response<Body> {
    if let Some(Encoded(body)) = response.extensions_mut().remove() {
        *response.body_mut() = std::mem::take(&mut body.lock());
    }
    response
}

impl<M: Message> Outgoing<M> {
    /// Adds the message to `out`, short of a large payload. That is returned, and must follow.
    fn encode(self, out: &mut BytesMut) -> Option<Bytes> {
        let is_compressed = 0;
        out.put_u8(is_compressed);
        match self {
            Self::Whole(message) => {
                out.put_u32(message.encoded_len() as u32);
                message.encode_raw(out);
            }
            Self::Payload(rest, field, bytes) => {
                let len = bytes.len() as u64;
                let before = rest.encoded_len() + key_len(field) + encoded_len_varint(len);
                let is_large = bytes.len() >= WORTH_A_FRAME;
                out.reserve(4 + before + if is_large { 0 } else { bytes.len() });
                out.put_u32((before + bytes.len()) as u32);
                rest.encode_raw(out);
                encode_key(field, WireType::LengthDelimited, out);
                encode_varint(len, out);
                if is_large {
                    return Some(bytes);
                }
                out.put(bytes);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use http_body_util::BodyExt;
    use tokio::{sync::Semaphore, time::timeout};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_client_that_stalls_while_its_reply_waits_in_a_line_does_not_block_that_line() {
        static LINE: Semaphore = Semaphore::const_new(0);
        let messages = async_stream::stream! {
            yield Ok(Outgoing::Whole(1_u32));
            drop(LINE.acquire().await);
            yield Ok(Outgoing::Whole(2));
        };
        let Encoded(body) = response(messages).extensions_mut().remove().unwrap();
        let mut body = std::mem::take(&mut *body.lock());
        body.frame().await.unwrap().unwrap();

        LINE.add_permits(1);
        assert!(timeout(Duration::from_secs(60), LINE.acquire()).await.is_ok());
        assert_eq!(body.collect().await.unwrap().to_bytes()[..], [0, 0, 0, 0, 2, 8, 2]);
    }
}
